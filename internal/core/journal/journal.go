// Package journal decides how writes are answered once other machines hold
// them, and reach the disk later. Owner runs a volume's logs, Replay finishes
// the one that a former owner left, and Copy is a holder's rule for one. None
// does I/O or reads a clock.
//
// A volume has at most one log at a time. A log has fixed holders, each with a
// whole copy, and is named in the catalog. Five rules keep it safe:
//
//  1. A log exists on its holders before the catalog names it, and is freed
//     only after the catalog has stopped. So a holder without it has lost it.
//  2. Batches are numbered, and sent one at a time. A batch is acknowledged,
//     readable and written to the disk only when every holder has it. So any
//     one holder can replay the log, and sealing any one ends it.
//  3. The first failure ends the log; nothing is ever sent again.
//  4. A batch is dropped only after the disk was written and flushed.
//  5. From a log's first change until the catalog drops it, no write goes
//     around it. So a replay never puts older data over newer.
package journal

import (
	"errors"
	"math"
	"time"
)

// Never is the deadline of a machine that waits only for events.
const Never = time.Duration(math.MaxInt64)

const (
	// A volume's dirty data is bounded by its Share of dirtyPool, which is
	// VolumeBudget at most. The rest of NodeBudget is for the least shares.
	VolumeBudget = dirtyPool / 2
	NodeBudget   = 24 << 20
	dirtyPool    = 16 << 20
	// LeastShare is what a log may use however much the others hold.
	LeastShare = 256 << 10

	// maxChange is where large writes are split, and where a batch is full.
	maxChange = 1 << 20
	// minCost makes the budgets bound the number of changes too.
	minCost = 4096
)

// Share is how much one log may hold of a pool in which others hold taken. One
// that waits on a hung disk gives nothing back, so each leaves as much as it takes.
func Share(pool, taken int64) int64 { return max(LeastShare, (pool-taken)/2) }

// Why a volume cannot go on.
var (
	ErrLost       = errors.New("the write-back journal is lost")
	ErrSuperseded = errors.New("a later owner has taken over the journal")
)

// Timing is how long a journal waits for things.
type Timing struct {
	// Holder and Catalog bound one request. The shell enforces them.
	Holder, Catalog time.Duration
	// Start is how long writes wait for a new log before they go to the disk.
	Start time.Duration
	// Gather is how long dirty data waits for neighbours.
	Gather time.Duration
	// Beat is the pause after which an empty batch checks on the holders.
	Beat time.Duration
	// Retry is the pause after a failure.
	Retry time.Duration
	// A log with no writes ends after MinIdle. That doubles, up to MaxIdle,
	// while a volume keeps coming back, to spare the catalog.
	MinIdle, MaxIdle time.Duration
}

// DefaultTiming is the daemon's.
func DefaultTiming() Timing {
	return Timing{
		Holder: 2 * time.Second, Catalog: 5 * time.Second, Start: 2 * time.Second,
		Gather: 50 * time.Millisecond, Beat: 500 * time.Millisecond, Retry: 200 * time.Millisecond,
		MinIdle: 2 * time.Second, MaxIdle: time.Minute,
	}
}

// Batch is the unit in which a log grows. Nobody changes one that has been made.
type Batch struct {
	// Every batch up to Flushed is durable on the disk.
	Number, Flushed uint64
	Changes         []Extent
}
