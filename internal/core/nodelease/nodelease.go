// Package nodelease decides when a node may write, and when the others may
// take it that it no longer does. Holder is a node's side, and Ledger the
// leader's. Lifelines and Witness show that a process has died, which ends its
// lease early. None does I/O or reads a clock.
//
//	asked          Until           kill timer       the leader expires it
//	  |---- Lease ----|---- Grace ----|---- Margin ----|
package nodelease

import (
	"math"
	"time"
)

// Never is the end of a lease that has none, and the deadline of a machine that waits only for events.
const Never = time.Duration(math.MaxInt64)

// DefaultTick is the unit of the daemon's timings.
const DefaultTick = 100 * time.Millisecond

// Timing must be the same on all nodes.
type Timing struct {
	// A lease lasts for Lease and is renewed every Renew. The kill timer fires
	// Grace after its end. The leader waits Margin more, which covers clock
	// rates that differ by 5% and the time that a killed process takes to go.
	Lease, Renew, Grace, Margin time.Duration
	// Call bounds one renewal, and Retry is the pause after one that failed.
	Call, Retry time.Duration
	// A node that is silent for Missed has missed a renewal. Its lifelines get
	// a look every Look, and a sighting of one counts for Trust.
	Missed, Look, Trust time.Duration
}

// NewTiming scales the timings to tick.
func NewTiming(tick time.Duration) Timing {
	return Timing{
		Lease: 80 * tick, Renew: 5 * tick, Grace: 10 * tick, Margin: 5 * tick, Call: 30 * tick, Retry: tick,
		Missed: 7 * tick, Look: 10 * tick, Trust: 50 * tick,
	}
}

// Expiry is the silence after which a node surely writes no more.
func (t Timing) Expiry() time.Duration { return t.Lease + t.Grace + t.Margin }

// Grant is a node's right to write, on its own clock. The zero Grant is none.
type Grant struct {
	Epoch uint64
	Until time.Duration
}

// Valid reports whether the node may write at now.
func (g Grant) Valid(now time.Duration) bool { return g.Epoch != 0 && now < g.Until }
