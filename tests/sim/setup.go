package main

import (
	"fmt"
	"slices"
	"strings"
)

// poolKind is where a world's layers lie.
type poolKind string

const (
	// bySeed takes the others in turn.
	bySeed     poolKind = ""
	inFiles    poolKind = "files"
	reserved   poolKind = "device"
	unreserved poolKind = "unreserved"
)

var poolKinds = []poolKind{inFiles, reserved, unreserved}

// poolRule is a precaution of the device's shell. A run can do without one, to show that the checks notice.
type poolRule string

const (
	zeroingRule      poolRule = "zeroing"       // a grant is zeroed before use
	settleRule       poolRule = "settle"        // an extent is settled only after a flush
	doubtRule        poolRule = "doubt"         // after a failed write of a map, its extent is swept only once the map is written or closed
	preemptRule      poolRule = "preempt"       // a takeover first preempts
	freshVictimsRule poolRule = "fresh-victims" // by a catalog that is no older than the list of keys
	claimRule        poolRule = "claim"         // a host registers again only once its writes have ended
	graceRule        poolRule = "grace"         // an ended hand rests before it is inherited
	heedRule         poolRule = "heed"          // a file is reaped only once all have heeded its doom
	readersRule      poolRule = "readers"       // and its readers' leases are over
	confirmRule      poolRule = "confirm"       // a reader whose lease is over looks at its slot
	ownersLeaseRule  poolRule = "owners-lease"  // an owner's read counts only if the node's lease outlasts it
	checkNewRule     poolRule = "check-new"     // a layer that was given up does not enter the catalog
	shiftRule        poolRule = "shift"         // a reader of a file that a merge writes looks at its map again
)

var poolRules = []poolRule{
	zeroingRule, settleRule, doubtRule, preemptRule, freshVictimsRule, claimRule,
	graceRule, heedRule, readersRule, confirmRule, ownersLeaseRule, checkNewRule, shiftRule,
}

// setup is what a run fixes beside its seed.
type setup struct {
	pool    poolKind
	without poolRule
}

func (s setup) poolFor(seed uint64) poolKind {
	if s.pool == bySeed {
		return poolKinds[seed%uint64(len(poolKinds))]
	}
	return s.pool
}

// String gives the arguments of make.
func (s setup) String() (words string) {
	if s.pool != bySeed {
		words += " POOL=" + string(s.pool)
	}
	if s.without != "" {
		words += " WITHOUT=" + string(s.without)
	}
	return words
}

func (w *world) lacks(rule poolRule) bool { return w.without == rule }

// oneOf parses a flag.
func oneOf[T ~string](chosen *T, choices []T) func(string) error {
	return func(name string) error {
		if *chosen = T(name); !slices.Contains(choices, *chosen) {
			return fmt.Errorf("choose one of %s", strings.Trim(fmt.Sprint(choices), "[]"))
		}
		return nil
	}
}
