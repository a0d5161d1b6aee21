#!/usr/bin/env bash
# Usage: fuzz.sh TIME
# Runs every Fuzz target in turn, each for TIME, and lists those that failed.
set -euo pipefail

failed=()
while read -r package dir; do
	for target in $(grep -hos '^func Fuzz[A-Za-z0-9_]*' "$dir"/*_test.go | cut -c6-); do
		echo "== $package $target"
		go test "$package" -run '^$' -fuzz "^$target\$" -fuzztime "$1" </dev/null | tail -n 20 || failed+=("$package.$target")
	done
done < <(go list -f '{{.ImportPath}} {{.Dir}}' ./...)

if ((${#failed[@]} > 0)); then
	echo "Failed: ${failed[*]}" >&2
	exit 1
fi
