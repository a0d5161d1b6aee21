#!/usr/bin/env bash
# Usage: apt-install.sh PACKAGE...
# Installs the Debian packages that are missing. It also makes sure that apt
# has its lists, from which the tests fetch a guest kernel.
set -euo pipefail

if ! command -v apt-get >/dev/null; then
	echo "This system has no apt. Tests are skipped unless you install the like of: $*" >&2
	exit 0
fi

missing=()
for package; do
	[[ $(dpkg-query -W -f '${Status}' "$package" 2>/dev/null) == *"ok installed"* ]] || missing+=("$package")
done
# shellcheck disable=SC2016 # apt expands this, not the shell
lists=$(apt-get indextargets --format '$(FILENAME)' 'Created-By: Packages')
if ((${#missing[@]} == 0)) && [[ -n $lists ]]; then
	exit 0
fi

as_root=()
if ((EUID != 0)); then
	if ! command -v sudo >/dev/null; then
		echo "There is no sudo. As root, run: apt-get update && apt-get install ${missing[*]}" >&2
		exit 1
	fi
	as_root=(sudo)
fi
apt=("${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -q -o DPkg::Lock::Timeout=300)

"${apt[@]}" update || echo "apt-get update failed; going on with the lists that are there." >&2
if ((${#missing[@]} > 0)); then
	echo "Installing ${missing[*]}"
	"${apt[@]}" install -y --no-install-recommends "${missing[@]}"
fi
