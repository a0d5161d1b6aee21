//go:build cardd_nofence

package sabotage

// NoFence lets a node go on writing after its lease has lapsed.
const NoFence = true
