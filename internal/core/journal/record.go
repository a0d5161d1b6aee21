package journal

import (
	"crypto/sha256"
	"errors"
	"slices"
)

// ErrNotLost refuses to accept a loss in advance, which would make a later one silent.
var ErrNotLost = errors.New("the volume's journal is not lost")

// Holder is a node or volunteer that keeps logs.
type Holder struct {
	Name      string `json:"name"`
	Volunteer bool   `json:"volunteer,omitempty"`
	Domain    string `json:"domain"`
	// Anyhow lets this node take a batch that it cannot put in a file.
	Anyhow bool `json:"-"`
}

// Record names a volume's log in the catalog. An edit returns the record to
// store, or nil for none, and never changes the one that it is given.
type Record struct {
	Term    uint64   `json:"term"`
	Log     uint64   `json:"log"`
	Key     []byte   `json:"key"`
	Holders []Holder `json:"holders"`
	// Owner is the node that may have the log's remains.
	Owner string `json:"owner,omitempty"`
	// Lost says that a replay failed; Accepted, that an operator then gave up the data.
	Lost     bool `json:"lost,omitempty"`
	Accepted bool `json:"accepted,omitempty"`
}

// Names reports whether r, which may be nil, is the record of log.
func (r *Record) Names(log uint64) bool { return r != nil && r.Log == log }

// Edit is the change that an action makes to the catalog. It may run more than
// once. It notes in a what it has seen, so answer with that same a.
func (a *Action) Edit(old *Record) (*Record, error) {
	same, later := old.Names(a.Record.Log), old != nil && old.Term > a.Record.Term
	switch {
	case a.Op == Enter && !later:
		return a.Record, nil
	case a.Op == Erase && same:
		a.mustExist = false // this attempt may succeed and not know it
		return nil, nil
	case a.Op == EraseReplayed && (same || old == nil):
		return nil, nil
	case a.Op == MarkLost && same:
		next := *old
		next.Lost = true
		return &next, nil
	case a.Op == MarkLost, a.Op == Erase && !a.mustExist && !later:
		return old, nil
	}
	return nil, ErrSuperseded
}

// EraseFinished is the edit for a log that was bequeathed. Without it, a volume
// whose quorum went with its holders would wait for a log that nobody needs.
func EraseFinished(old *Record, log uint64) *Record {
	if old.Names(log) {
		return nil
	}
	return old
}

// AcceptLoss is the edit that lets the next owner go on without a log that is lost.
func AcceptLoss(old *Record) (*Record, error) {
	if old == nil {
		return nil, nil
	}
	if !old.Lost {
		return nil, ErrNotLost
	}
	next := *old
	next.Accepted = true
	return &next, nil
}

// Remains describes a second log, on the owner's own node. An owner that stops
// with dirty data leaves it there, since it may have outlived the holders, as
// when its disk fails for long. Batch numbers start again, hence another key.
func (r *Record) Remains() *Record {
	key := sha256.Sum256(slices.Concat([]byte("remains"), r.Key))
	return &Record{Log: ^r.Log, Key: key[:], Holders: []Holder{{Name: r.Owner, Anyhow: true}}}
}

// RemainsOf cuts dirty data into batches. The last is empty, to show that they are all there.
func RemainsOf(dirty []Extent) (batches []Batch) {
	for {
		n := 0
		for size := int64(0); size < maxChange && n < len(dirty); n++ {
			size += dirty[n].cost()
		}
		batches = append(batches, Batch{Number: uint64(len(batches) + 1), Changes: dirty[:n]})
		if dirty = dirty[n:]; n == 0 {
			return batches
		}
	}
}
