//go:build cardd_noversions

package sabotage

// NoVersionCheck lets a cached copy of any version match.
const NoVersionCheck = true
