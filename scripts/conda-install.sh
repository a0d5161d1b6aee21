#!/usr/bin/env bash
# Usage: conda-install.sh DIRECTORY
# Installs the servers and clients of the tests into DIRECTORY/bin, from conda-forge.
set -euo pipefail

prefix=$1
packages=()
absent=()

# A program on PATH may be of any version, so it serves only where there is no micromamba.
need() {
	if [ ! -x "$prefix/bin/$1" ]; then
		packages+=("$2")
		command -v "$1" >/dev/null || absent+=("$1")
	fi
}

need weed seaweedfs=4.18
need rclone rclone
need etcd etcd=3.4.16
need kube-apiserver kubernetes-server=1.34.3
need kubectl kubernetes-client=1.34.3
need helm kubernetes-helm=4.2.0

if [ ${#packages[@]} -eq 0 ]; then
	exit 0
fi
if ! command -v micromamba >/dev/null; then
	if [ ${#absent[@]} -gt 0 ]; then
		echo "There is no micromamba. Tests of S3 or of the Helm chart are skipped unless you install it, or put these on PATH: ${absent[*]}" >&2
	fi
	exit 0
fi
verb=create
if [ -d "$prefix/conda-meta" ]; then
	verb=install
fi
echo "Installing ${packages[*]}"
micromamba "$verb" --quiet --yes --prefix "$prefix" --channel conda-forge "${packages[@]}"
