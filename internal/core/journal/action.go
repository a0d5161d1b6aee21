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
	// Forget undoes Note.
	Forget
	// Bequeath is Note, and has the node commit EraseFinished when it can.
	Bequeath
	// KeepRemains appends RemainsOf(Changes) to Record.Remains(), or frees that log if it cannot.
	KeepRemains

	// Each of the rest needs a Result, if only that it took too long.

	// WriteThrough applies Change to the disk, for request ID.
	WriteThrough
	// FlushDisk flushes the disk, for request ID.
	FlushDisk
	// Destage applies Changes, which do not overlap, to the disk and then flushes it.
	Destage
	// Append gives Batch to every holder, for Replies. Request ID, if any, waits for nothing else.
	Append
	// Seal ends the log for good on every holder, for Replies.
	Seal
	// Fetch reads Batches from Holder: batch Number, and any that follow it.
	Fetch
	// Release frees the log on its holders. Err is why it ended, or was given up.
	Release
	// Note remembers over a restart that the log is finished: the disk has all that it acknowledged.
	Note
	// LookUp reads the volume's Record from an up-to-date catalog, less this node's finished logs.
	LookUp
	// Enter, Erase, EraseReplayed and MarkLost commit Action.Edit to the volume's record.
	Enter
	Erase
	EraseReplayed
	MarkLost
)

func (o Op) String() string {
	return [...]string{
		"nothing", "done", "shun", "accuse", "forget", "bequeath", "keep remains", "write through", "flush disk", "destage",
		"append", "seal", "fetch", "release", "note", "look up", "enter", "erase", "erase replayed", "mark lost",
	}[o]
}

// Answered reports whether the machine waits for a Result.
func (o Op) Answered() bool { return o >= WriteThrough }

// Action is work for the shell. Those of one event may run in any order, or at once.
type Action struct {
	Op Op
	// mustExist says that only a later owner can have removed the record.
	mustExist bool
	// call tells the answer to this action from that to any other.
	call uint64
	ID   uint64
	// Record is the log in question. Nobody changes it.
	Record *Record
	// Holder is an index into Record.Holders.
	Holder int
	Batch
	Change Extent
	Err    error
}

func (a Action) String() string {
	s := a.Op.String()
	if a.Record != nil {
		s += fmt.Sprintf(" log %x", a.Record.Log)
	}
	switch a.Op {
	case Append:
		s += fmt.Sprintf(" batch %d, flushed %d: %v", a.Number, a.Flushed, a.Changes)
	case Fetch:
		s += fmt.Sprintf(" batch %d from %s", a.Number, a.Record.Holders[a.Holder].Name)
	case Shun, Accuse:
		s += " holder " + a.Record.Holders[a.Holder].Name
	case Destage, KeepRemains:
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

// Result is what came of an Action.
type Result struct {
	// Err is the failure of any action but Append and Seal.
	Err error
	// Replies are in the order of Record.Holders.
	Replies []Reply
	Batches []Batch
	Record  *Record
}

// Reply is one holder's answer to Append or Seal.
type Reply struct {
	Err error
	// Leaving took the batch, but wants the log to move.
	Leaving bool
	// Share is how many bytes the log should stay within, or zero if the holder does not say.
	Share int64
	// Last is the last batch of a sealed log.
	Last uint64
}
