#!/bin/sh
# An upgrade does not restart the node: VMs depend on it, so that is the operator's call.
set -e

getent group cardd >/dev/null || groupadd --system cardd
getent passwd cardd >/dev/null ||
	useradd --system --gid cardd --home-dir /var/lib/cardd --no-create-home --shell /usr/sbin/nologin cardd
[ -d /var/lib/cardd ] || install -d -o cardd -g cardd -m 0700 /var/lib/cardd

if [ -d /run/systemd/system ]; then
	systemctl daemon-reload || true
fi
if [ ! -e /etc/cardd/cardd.yaml ]; then
	echo "To set up this node, run 'cardd init' and then 'systemctl enable --now cardd'."
fi
