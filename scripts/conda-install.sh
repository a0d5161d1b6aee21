#!/usr/bin/env bash
# Usage: conda-install.sh DIRECTORY
# Installs the S3 server and client of the tests into DIRECTORY/bin, from conda-forge.
set -euo pipefail

if PATH=$1/bin:$PATH command -v weed >/dev/null && PATH=$1/bin:$PATH command -v rclone >/dev/null; then
	exit 0
fi
if ! command -v micromamba >/dev/null; then
	echo "There is no micromamba. Tests of S3 are skipped unless you install it, or put weed (SeaweedFS) and rclone on PATH." >&2
	exit 0
fi
echo "Installing seaweedfs rclone"
micromamba create --quiet --yes --prefix "$1" --channel conda-forge seaweedfs=4.18 rclone
