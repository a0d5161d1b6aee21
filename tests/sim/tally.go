package main

import (
	"fmt"
	"strings"
)

// tally counts what happened, to show that the runs get somewhere.
type tally [tallies]uint64

const (
	faults = iota
	goodWrites
	goodReads
	leasedReads
	cacheHits
	recalledLeases
	terms
	handovers
	takeovers
	earlyTakeovers
	lostLifelines
	covers
	lateWrites
	replays
	lostJournals
	rebootedLogs
	stackedLogs
	bridgingLogs
	mends
	journalsHandedOver
	drainsAhead
	dirtyReads
	spoiltCopies
	fullJournals
	snapshots
	groupSnapshots
	rollbacks
	killTimers
	grantedExtents
	tidiedExtents
	fullPools
	mergedFiles
	unheededDooms
	reapedFiles
	lostReaders
	sweptHands
	sweptStrays
	preemptedKeys
	preemptedStuck
	refusedWrites
	// The rest are sets, with a bit for each member.
	ownershipStates
	journalStates
	replayStates
	faultsInjected
	tallies
)

var tallyNames = [ownershipStates]string{
	"faults", "writes", "reads", "reads under a lease", "cache hits", "recalls", "terms", "handovers", "takeovers",
	"early takeovers", "lost lifelines", "locks stepped over", "late writes", "replays", "lost journals",
	"logs recovered from rebooted copies", "stacked logs", "bridging logs", "mends", "journals handed over", "drains ahead",
	"reads from a journal", "spoilt copies", "full journals", "snapshots", "group snapshots", "rollbacks", "kill timers fired",
	"extents granted", "extents trimmed away", "writes without space", "files merged", "dooms not heeded yet", "files reaped", "readers turned away",
	"hands swept", "sweeps of strays", "ended leases preempted", "stuck nodes preempted", "writes refused",
}

func (t *tally) visit(set int, member uint8) { t[set] |= 1 << member }

func (t *tally) add(other tally) {
	for i, n := range other {
		if i < ownershipStates {
			t[i] += n
		} else {
			t[i] |= n
		}
	}
}

func (t tally) String() string {
	var parts []string
	for i, name := range tallyNames {
		if t[i] > 0 {
			parts = append(parts, fmt.Sprintf("%d %s", t[i], name))
		}
	}
	return strings.Join(parts, ", ")
}
