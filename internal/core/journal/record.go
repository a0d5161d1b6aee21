package journal

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"
	"strings"
)

// ErrNotLost refuses to accept a loss in advance, which would make a later one silent.
var ErrNotLost = errors.New("the volume's journal is not lost")

// Holder is a node or volunteer that keeps logs.
type Holder struct {
	Name      string `json:"name"`
	Volunteer bool   `json:"volunteer,omitempty"`
	Domain    string `json:"domain"`
}

// Indexing says which holders of a log can look up a range in it. The others
// keep its batches as they come, and can only give them all back.
type Indexing uint8

const (
	// NoIndex is a log of release f751552.
	NoIndex Indexing = iota
	// OwnerIndexes is a log that such a node could replay.
	OwnerIndexes
	// NodesIndex leaves out only volunteers.
	NodesIndex
)

// Record names a log in the catalog. A volume's record is that of its newest
// log. An edit returns the record to store, or nil for none, and never changes
// the one that it is given.
type Record struct {
	Term     uint64   `json:"term"`
	Log      uint64   `json:"log"`
	Key      []byte   `json:"key"`
	Holders  []Holder `json:"holders"`
	Owner    string   `json:"owner,omitempty"`
	Indexing Indexing `json:"indexing,omitempty"`
	Flush    Mode     `json:"flush,omitempty"`
	// Last, unless it is zero, pins the log's last batch.
	Last uint64 `json:"last,omitempty"`

	// Older has the logs beneath this one, oldest first.
	Older []*Record `json:"older,omitempty"`
	// Lost says that a replay failed; Accepted, that an operator then gave up the data.
	Lost     bool `json:"lost,omitempty"`
	Accepted bool `json:"accepted,omitempty"`
}

// Indexes reports whether h can look up a range in the log.
func (r *Record) Indexes(h Holder) bool {
	return !h.Volunteer && (r.Indexing == NodesIndex || r.Indexing == OwnerIndexes && h.Name == r.Owner)
}

// Syncs reports whether a flush of the open log waits for h. The owner's own
// copy is there to be read, and counts only if there are not two others.
func (r *Record) Syncs(h Holder) bool { return h.Name != r.Owner || len(r.Holders) < 3 }

// Logs lists the logs of a volume's record, which may be nil, oldest first.
func (r *Record) Logs() []*Record {
	if r == nil {
		return nil
	}
	newest := *r
	newest.Older, newest.Lost, newest.Accepted = nil, false, false
	return append(slices.DeleteFunc(slices.Clone(r.Older), func(l *Record) bool { return l == nil }), &newest)
}

// stack is the inverse of Logs.
func stack(term uint64, logs []*Record) *Record {
	if len(logs) == 0 {
		return nil
	}
	r := *logs[len(logs)-1]
	r.Term, r.Older = term, logs[:len(logs)-1]
	return &r
}

// Names reports whether log is among those of r, which may be nil.
func (r *Record) Names(log uint64) bool {
	return slices.ContainsFunc(r.Logs(), func(l *Record) bool { return l.Log == log })
}

func (r *Record) pinned(last uint64) *Record {
	next := *r
	next.Last = last
	return &next
}

// String leaves out the keys.
func (r *Record) String() string {
	var logs []string
	for _, l := range r.Logs() {
		s := fmt.Sprintf("log %x", l.Log)
		if l.Last != 0 {
			s += fmt.Sprintf(" to batch %d", l.Last)
		}
		logs = append(logs, s)
	}
	if logs == nil {
		return "no log"
	}
	return strings.Join(logs, ", ")
}

// expectation keeps an owner from changing a record that is no longer as it knows it.
type expectation struct {
	term uint64
	// kept logs must be there: only a later owner can have removed them.
	kept []uint64
	// seen, if not nil, has every log that may be there.
	seen *Record
}

// Edit is the change that an action makes to the catalog. It may run more than once.
func (a *Action) Edit(old *Record) (*Record, error) {
	if a.Op == MarkLost {
		if old == nil || old.Log != a.Record.Log {
			return old, nil
		}
		next := *old
		next.Lost = true
		return &next, nil
	}
	x := a.expected
	if old != nil && (old.Term > x.term || x.seen != nil && !x.seen.Names(old.Log)) ||
		slices.ContainsFunc(x.kept, func(log uint64) bool { return !old.Names(log) }) {
		return nil, ErrSuperseded
	}
	return a.Record, nil
}

// AcceptLoss is the edit that lets the next owner go on with what is left of the logs.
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

// Remains describes a second log, in which an owner of release f751552 that
// stopped leaves its dirty data. Its last batch is empty, to show that all are there.
func (r *Record) Remains() *Record {
	key := sha256.Sum256(slices.Concat([]byte("remains"), r.Key))
	return &Record{Log: ^r.Log, Key: key[:], Holders: []Holder{{Name: r.Owner}}}
}
