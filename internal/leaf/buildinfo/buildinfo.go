// Package buildinfo tells a program its version.
package buildinfo

import "runtime/debug"

// Version is the one that the linker has set, or else that of Go's build information.
func Version(linked string) string {
	if linked != "" {
		return linked
	}
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" && info.Main.Version != "(devel)" {
		return info.Main.Version
	}
	return "devel"
}
