// Package journal decides how writes are answered once their holders have
// them, and reach the disk later. Owner runs a volume's logs, Replay takes over
// those that a former owner left, and Copy is a holder's rule for one. None
// does I/O or reads a clock.
//
// A volume has a stack of logs over its disk, which the catalog names. Only the
// newest takes batches, and each holder has a whole copy. The owner keeps no
// data: it asks a holder, which is usually its own node. Six rules keep it safe:
//
//  1. A log exists on its holders before the catalog names it, and is freed
//     only after the catalog has stopped. So a holder without it has lost it.
//  2. Batches are numbered, and sent one at a time. A batch is acknowledged,
//     readable and written to the disk only when every holder has it. So any
//     one holder can supply the log, and sealing any one ends it.
//  3. The first failure ends the log. Before another lies over it, or a new
//     owner reads it, the catalog pins its last batch, so that copies that
//     differ by the batch in flight read alike.
//  4. A batch is dropped only after the disk was written and flushed, and the
//     batches that overwrote it are durable on that holder.
//  5. From a log's first change until the catalog drops it, no write goes
//     around it, nor does a newer log reach the disk. So a log never puts older
//     data over newer.
//  6. A flush of a ToJournal log is answered only once every holder that Syncs
//     has, or it is pinned. So what any of those keeps over a power loss will do.
package journal

import (
	"errors"
	"math"
	"time"
)

// Never is the deadline of a machine that waits only for events.
const Never = time.Duration(math.MaxInt64)

const (
	// LeastShare is what a log may use however much the others hold.
	LeastShare = 256 << 10
	// MemoryShare bounds a log that a holder keeps in RAM, which a new owner writes to the disk before it serves.
	MemoryShare = 8 << 20
	// MinCost is the least that a change counts for, so that a bound on bytes is one on changes too.
	MinCost = 4096

	// maxChange is where large writes are split, and where a batch is full.
	maxChange = 1 << 20
	// maxLogs bounds a volume's stack, and maxHolders the nodes that a record lists for one log.
	maxLogs, maxHolders = 16, 6
	// maxBatches ends a log before its holders' positions overflow.
	maxBatches = 1 << 26
)

// Share is how much one log may hold of memory in which others hold taken. One
// that waits on a hung disk gives nothing back, so each leaves as much as it takes.
func Share(pool, taken int64) int64 { return max(LeastShare, (pool-taken)/2) }

// Why a volume cannot go on.
var (
	ErrLost       = errors.New("the write-back journal is lost")
	ErrSuperseded = errors.New("a later owner has taken over the journal")
	ErrBlocked    = errors.New("writes wait until the journal has drained, since no holder can take a new log")
)

// Mode is what a flush waits for.
type Mode string

// The modes.
const (
	ToDisk    Mode = ""
	ToPeers   Mode = "peers"
	ToJournal Mode = "journal"
)

// Timing is how long a journal waits for things.
type Timing struct {
	// Holder, Sync and Catalog bound one request. The shell enforces them.
	Holder, Sync, Catalog time.Duration
	// Start is how long writes wait for a new log before they go to the disk.
	Start time.Duration
	// Gather is how long dirty data waits for neighbours, and Linger that of a ToJournal log.
	Gather, Linger time.Duration
	// Beat is the pause after which the holders are checked on.
	Beat time.Duration
	// Retry is the pause after a failure.
	Retry time.Duration
	// A drain that would take over Long is not waited for: writes go on in a new log.
	Long time.Duration
	// A log with no writes ends after MinIdle. That doubles, up to MaxIdle,
	// while a volume keeps coming back, to spare the catalog.
	MinIdle, MaxIdle time.Duration
}

// DefaultTiming is the daemon's.
func DefaultTiming() Timing {
	return Timing{
		Holder: 2 * time.Second, Sync: 10 * time.Second, Catalog: 5 * time.Second, Start: 2 * time.Second,
		Gather: 50 * time.Millisecond, Linger: time.Second, Beat: 500 * time.Millisecond, Retry: 200 * time.Millisecond,
		Long: 2 * time.Second, MinIdle: 2 * time.Second, MaxIdle: time.Minute,
	}
}

// Batch is the unit in which a log grows. Nobody changes one that has been made.
type Batch struct {
	// No batch up to Flushed is needed any more.
	Number, Flushed uint64
	Changes         []Extent
}

// View says which batches of a log count: those after After, up to Through. A
// holder may add later ones that were acknowledged since, unless the log is Pinned.
type View struct {
	After, Through uint64
	Pinned         bool
}
