package journal

import (
	"errors"
	"time"

	"github.com/cardd/cardd/internal/leaf/sabotage"
)

// Why a holder's reply is of no use.
var (
	ErrMissing  = errors.New("it no longer has the journal")
	ErrLoading  = errors.New("it is still reading its journal after a restart")
	ErrSealed   = errors.New("a new owner has closed the journal")
	ErrSequence = errors.New("the batch is out of sequence")
	ErrForged   = errors.New("it returned bytes that were never written")
)

// CopyState is where a Copy stands.
type CopyState uint8

// The states of a Copy.
const (
	// Absent is a log that the holder never had, has freed or has lost.
	Absent CopyState = iota
	// Open takes the next batch.
	Open
	// Restored was written by an earlier process, and takes no more.
	Restored
	// Sealed takes no more, and tells the owner that it has been replaced.
	Sealed
)

func (s CopyState) String() string { return [...]string{"absent", "open", "restored", "sealed"}[s] }

// Copy is one holder's part in a log: batches First to Last, with no gap. The
// shell keeps their bytes. The zero Copy is Absent.
//
//	Absent --batch 1--> Open --Restart--> Restored
//	                      '--Seal--> Sealed <--Seal--'
type Copy struct {
	State       CopyState
	First, Last uint64
}

// Append returns the copy with batch number, and without those up to flushed.
// Drop them only once this one is held: the last batch says which a replay needs.
func (c Copy) Append(number, flushed uint64) (next Copy, dropped int, err error) {
	switch {
	case flushed >= number:
		return c, 0, ErrSequence
	case c.State == Sealed && !sabotage.NoSeal:
		return c, 0, ErrSealed
	// Only batch 1 begins a log, so a holder that restarted can never pass for
	// one that has seen everything.
	case c.State == Restored, c.State == Absent && number != 1:
		return c, 0, ErrMissing
	case c.State == Absent:
		return Copy{Open, 1, 1}, 0, nil
	case number != c.Last+1:
		return c, 0, ErrSequence
	}
	next = Copy{c.State, max(c.First, flushed+1), number}
	return next, int(next.First - c.First), nil
}

// Seal ends the log for good.
func (c *Copy) Seal() (last uint64, err error) {
	if c.State == Absent {
		return 0, ErrMissing
	}
	c.State = Sealed
	return c.Last, nil
}

// Fetch returns how many of the batches held come before batch number.
func (c Copy) Fetch(number uint64) (skip int, err error) {
	if c.State == Absent || number < c.First || number > c.Last {
		return 0, ErrMissing
	}
	return int(number - c.First), nil
}

// Restart says that the copy has been read back by a new process.
func (c *Copy) Restart() {
	if c.State == Open {
		c.State = Restored
	}
}

// Condition is how far a copy can be trusted to have every batch that it acknowledged.
type Condition uint8

// The conditions, best first.
const (
	Whole Condition = iota
	// Rebooted has at least those that it synced.
	Rebooted
	// Partial was damaged, or was made from another copy.
	Partial
)

// Summary describes a sealed copy.
type Summary struct {
	Last, Flushed uint64
	// Dirty is about the cost of the batches after Flushed, and is zero only if they have no change.
	Dirty int64
	// Age is that of the oldest of them.
	Age       time.Duration
	Condition Condition
	Synced    bool
}

// supplies reports whether the copy reads as a log whose last batch is last.
// A holder shows no batch before it hears that all have it, so one more does no harm.
func (r Reply) supplies(last uint64) bool {
	return r.Err == nil && (r.Last == last || r.Last == last+1)
}
