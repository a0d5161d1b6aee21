#!/usr/bin/env bash
# Usage: package.sh NFPM VERSION ARCH...
# Writes a static binary, a .deb and an .rpm for each architecture to dist/.
set -euo pipefail

nfpm=$1
# With no tag, the time of the commit makes each package an upgrade of the last.
commit_time=$(git log -1 --format=%ct 2>/dev/null || date +%s)
export VERSION=${2:-0.0.$(date -u -d "@$commit_time" +%Y%m%d%H%M%S)}
export SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$commit_time}
shift 2

stage=dist/stage
rm -rf dist
mkdir -p "$stage"
trap 'rm -rf "$stage"' EXIT

build() {
	CGO_ENABLED=0 GOOS=linux GOARCH=$1 go build -trimpath -ldflags "-s -w -X main.version=$VERSION" -o "$2" ./cmd/cardd
}

build "$(go env GOHOSTARCH)" "$stage/host-cardd"
"$stage/host-cardd" manual "$stage/man"
gzip -9n "$stage"/man/*.1
for shell in bash zsh fish; do
	"$stage/host-cardd" completion "$shell" >"$stage/cardd.$shell"
done

for arch; do
	build "$arch" "dist/cardd-linux-$arch"
	cp "dist/cardd-linux-$arch" "$stage/cardd"
	for format in deb rpm; do
		ARCH=$arch "$nfpm" package --config packaging/nfpm.yaml --packager "$format" --target dist/
	done
done
(cd dist && sha256sum cardd* >SHA256SUMS)
