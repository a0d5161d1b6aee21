//go:build !cardd_sabotage

// Package sabotage takes one safety rule out of a test build, to show that the
// simulation and the fault tests notice. No flag or setting reaches it.
package sabotage

const (
	// NoFence lets a node go on writing after its lease has lapsed.
	NoFence = false
	// NoVersionCheck lets a cached copy of any version match.
	NoVersionCheck = false
	// NoRecall lets a write go ahead while other nodes hold read leases.
	NoRecall = false
	// NoSeal lets a journal's holders go on taking batches after its replay.
	NoSeal = false
	// NoSync lets a flush to the journal be answered before its holders have synced.
	NoSync = false
	// NoLifeline takes a process for dead whose lifeline is not known to be free.
	NoLifeline = false
	// NoRefusal takes a process for dead whose host does not refuse the peer port.
	NoRefusal = false
)
