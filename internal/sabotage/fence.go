//go:build !cardd_nofence

// Package sabotage turns safety rules off in test builds, to show that the
// fault test notices. No flag or setting reaches it.
package sabotage

// NoFence lets a node go on writing after its lease has lapsed.
const NoFence = false
