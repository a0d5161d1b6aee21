package journal

import "fmt"

// Op is the kind of an Action.
type Op uint8

// What Owner and Replay ask of their shell. These need no answer:
const (
	// Done ends request ID, or the replay, with Err.
	Done Op = iota + 1
	// Shun keeps Holder, which failed with Err, out of new logs for a while.
	Shun
	// Accuse reports that Holder returned wrong bytes.
	Accuse

	// Each of the rest needs a Result, if only that it took too long.

	// WriteThrough applies Change to the disk, for request ID.
	WriteThrough
	// FlushDisk flushes the disk, for request ID or for the end of a round.
	FlushDisk
	// Destage reads some of what View has from offset From on, leaving out
	// batches after Number, and applies it to the disk, for Next and Cost.
	Destage
	// Restore applies Changes, which do not overlap, to the disk and then flushes it.
	Restore
	// Append gives Batch to every holder, for Replies. Request ID, if any, waits for nothing else.
	Append
	// Sync makes all batches so far durable on every holder that Syncs, for Replies. ID is as for Append.
	Sync
	// Seal ends the log for good and syncs it on every holder, for Replies. One
	// that has batch Number drops those up to Flushed.
	Seal
	// Fetch reads Batches from Holder: batch Number, and any that follow it.
	Fetch
	// Mend gives Holder some of the batches from Number on from another holder, for Next.
	// With Anew it first frees what it has.
	Mend
	// Release frees the log on its holders.
	Release
	// LookUp reads the volume's Record from an up-to-date catalog.
	LookUp
	// Enter and MarkLost commit Action.Edit to the volume's record.
	Enter
	MarkLost
)

func (o Op) String() string {
	return [...]string{
		"nothing", "done", "shun", "accuse", "write through", "flush disk", "destage", "restore",
		"append", "sync", "seal", "fetch", "mend", "release", "look up", "enter", "mark lost",
	}[o]
}

// Answered reports whether the machine waits for a Result.
func (o Op) Answered() bool { return o >= WriteThrough }

// Action is work for the shell. Those of one event may run in any order, or at once.
type Action struct {
	Op   Op
	Anew bool
	// Eager asks the holders of an Append to sync it too, if that is quick.
	Eager bool
	// call tells the answer to this action from that to any other.
	call uint64
	ID   uint64
	// Record is the log in question, or for Enter the whole stack. Nobody changes it.
	Record *Record
	// Holder is an index into Record.Holders.
	Holder int
	Batch
	View   View
	From   int64
	Change Extent
	Err    error
	// expected is what Enter must find in the catalog.
	expected *expectation
}

func (a Action) String() string {
	s := a.Op.String()
	switch {
	case a.Op == Enter:
		s += " " + a.Record.String()
	case a.Record != nil:
		s += fmt.Sprintf(" log %x", a.Record.Log)
	}
	switch a.Op {
	case Append:
		s += fmt.Sprintf(" batch %d, flushed %d: %v", a.Number, a.Flushed, a.Changes)
	case Fetch, Mend:
		s += fmt.Sprintf(" batch %d, holder %s", a.Number, a.Record.Holders[a.Holder].Name)
	case Shun, Accuse:
		s += " holder " + a.Record.Holders[a.Holder].Name
	case Destage:
		s += fmt.Sprintf(" after batch %d, from %d", a.View.After, a.From)
	case Restore:
		s += fmt.Sprint(" ", a.Changes)
	case WriteThrough:
		s += fmt.Sprint(" ", a.Change)
	}
	if a.ID != 0 {
		s += fmt.Sprintf(" (request %d)", a.ID)
	}
	if a.Err != nil {
		s += ": " + a.Err.Error()
	}
	return s
}

// End is the Next of a Destage that has reached the end of the volume.
const End = int64(Never)

// Result is what came of an Action.
type Result struct {
	// Err is the failure of any action but those with Replies. For Destage, ErrLost says that no holder answered.
	Err error
	// Replies are in the order of Record.Holders.
	Replies []Reply
	Batches []Batch
	Record  *Record
	// Next is the offset or the batch to go on with, and Cost that of the changes applied.
	Next, Cost int64
}

// Reply is one holder's answer to Append, Sync or Seal.
type Reply struct {
	Err error
	// Leaving took the batch, but wants the log to move.
	Leaving bool
	// Share is how many bytes the log should stay within, or zero if the holder does not say.
	Share int64
	// Summary answers Seal. A holder without an index gives only Last, and an Eager Append only Synced.
	Summary
}
