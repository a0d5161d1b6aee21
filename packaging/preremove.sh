#!/bin/sh
# Stops the node on removal ("remove" from dpkg, 0 from rpm). Its data and its user stay.
set -e

if [ -d /run/systemd/system ] && { [ "$1" = remove ] || [ "$1" = 0 ]; }; then
	systemctl disable --now cardd.service || true
fi
