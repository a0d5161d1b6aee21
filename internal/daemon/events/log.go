// Package events keeps the cluster's history. Each node has a copy, adds to it
// alone, and fetches what the others have, so it needs no quorum. Every copy
// sorts and drops events by one rule, so copies that have met are equal.
package events

import (
	"cmp"
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/wake"
)

const (
	// A shelf drops its oldest events beyond either of these.
	shelfEvents, shelfBytes = 2000, 1 << 20
	maxText                 = 1000
	// loadPatience is how long a reader waits for a file on a disk that hangs.
	loadPatience = 3 * time.Second
)

// record is an event as it is stored and sent.
type record struct {
	api.Occurrence
	// Order is the time in nanoseconds, raised above that of all that its node knew. A wrong clock so puts no effect before its cause.
	Order int64 `json:"order"`
	// Subject names the condition that begins or ends.
	Subject string `json:"subject,omitempty"`
}

// shelfName keeps a flood of one sort of event from pushing out the others.
func (r *record) shelfName() string {
	switch {
	case r.From != "" && r.Outcome == api.OutcomeOK:
		return "request"
	case r.From != "":
		return "failed request"
	case slices.Contains(api.OccurrenceKinds, r.Kind):
		return r.Kind
	}
	return "of a later release"
}

// entry is a record in one process. It never changes.
type entry struct {
	record
	encoded []byte
	arrival uint64
}

func inOrder(a, b *entry) int { return cmp.Or(cmp.Compare(a.Order, b.Order), cmp.Compare(a.ID, b.ID)) }

type shelf struct {
	entries []*entry
	bytes   int
	// dropped is the newest that had to go. No other node brings that back, or an older one.
	dropped *entry
}

// Log is one node's copy of the history.
type Log struct {
	node string
	// run tells this process's events and cursors from all others.
	run    string
	loaded chan struct{}
	grown  wake.Signal

	mu       sync.Mutex
	shelves  map[string]*shelf
	arrived  []*entry
	known    map[string]bool
	arrivals uint64
	order    int64
	// latest has each subject's last event. A condition that lasts outlives its place on a shelf.
	latest map[string]*entry
}

// NewLog returns a log that is empty until Keep has read its file.
func NewLog(node string) *Log {
	return &Log{
		node: node, run: strings.ToLower(rand.Text()[:12]), loaded: make(chan struct{}),
		shelves: map[string]*shelf{}, known: map[string]bool{}, latest: map[string]*entry{},
	}
}

// Record adds an event of this node. It does no I/O.
func (l *Log) Record(o api.Occurrence) { l.record(o, "") }

func (l *Log) record(o api.Occurrence, subject string) {
	o.Time, o.Node, o.Text, o.Error = time.Now().UTC(), l.node, clip(withoutPasswords(o.Text), maxText), clip(o.Error, maxText)
	l.mu.Lock()
	defer l.mu.Unlock()
	r := record{Occurrence: o, Order: max(o.Time.UnixNano(), l.order+1), Subject: subject}
	r.ID = l.cursor(l.arrivals + 1)
	if encoded, err := json.Marshal(r); err == nil {
		l.add(&entry{record: r, encoded: encoded})
	}
}

func clip(text string, most int) string {
	if len(text) > most {
		text = text[:most] + "..."
	}
	return strings.ToValidUTF8(text, "\ufffd")
}

// merge adds an event from a file or another node, unless it is known or too old. It keeps encoded.
func (l *Log) merge(encoded []byte) error {
	e := &entry{encoded: encoded}
	if err := json.Unmarshal(encoded, &e.record); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.add(e)
	return nil
}

func (l *Log) add(e *entry) {
	s := l.shelves[e.shelfName()]
	if s == nil {
		s = new(shelf)
		l.shelves[e.shelfName()] = s
	}
	if l.known[e.ID] || s.dropped != nil && inOrder(e, s.dropped) <= 0 {
		return
	}
	l.arrivals++
	e.arrival, l.order, l.known[e.ID] = l.arrivals, max(l.order, e.Order), true
	at, _ := slices.BinarySearchFunc(s.entries, e, inOrder)
	s.entries, s.bytes, l.arrived = slices.Insert(s.entries, at, e), s.bytes+len(e.encoded), append(l.arrived, e)
	if last := l.latest[e.Subject]; e.Subject != "" && (last == nil || inOrder(last, e) < 0) {
		l.latest[e.Subject] = e
	}
	for len(s.entries) > shelfEvents || s.bytes > shelfBytes {
		l.dropOldest(s)
	}
	l.grown.Fire()
}

func (l *Log) dropOldest(s *shelf) {
	e := s.entries[0]
	s.entries, s.bytes, s.dropped = s.entries[1:], s.bytes-len(e.encoded), e
	delete(l.known, e.ID)
	at := l.indexAfter(e.arrival - 1)
	l.arrived = slices.Delete(l.arrived, at, at+1)
	if e.Ended && l.latest[e.Subject] == e {
		delete(l.latest, e.Subject)
	}
}

func (l *Log) indexAfter(arrival uint64) int {
	at, _ := slices.BinarySearchFunc(l.arrived, arrival+1, func(e *entry, n uint64) int { return cmp.Compare(e.arrival, n) })
	return at
}

// after lists entries as they arrived, and gives the number of the last arrival.
func (l *Log) after(arrival uint64) (_ []*entry, last uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.arrived[l.indexAfter(arrival):]), l.arrivals
}

func (l *Log) cursor(arrival uint64) string { return fmt.Sprint(l.run, "-", arrival) }

// arrivalAt is the inverse of cursor. That of another process stands for the beginning.
func (l *Log) arrivalAt(cursor string) uint64 {
	number, own := strings.CutPrefix(cursor, l.run+"-")
	arrival, err := strconv.ParseUint(number, 10, 63)
	if !own || err != nil {
		return 0
	}
	return arrival
}

// await is after for the wanted entries, and waits for a while if there are none.
func (l *Log) await(ctx context.Context, cursor string, wait time.Duration, wanted func(api.Occurrence) bool) (found []*entry, last uint64, _ error) {
	wake.Pause(ctx, l.loaded, loadPatience)
	last = l.arrivalAt(cursor)
	for end := time.Now().Add(wait); ctx.Err() == nil; {
		grown := l.grown.Next()
		found, last = l.after(last)
		found = slices.DeleteFunc(found, func(e *entry) bool { return !wanted(e.Occurrence) })
		if len(found) > 0 || !time.Now().Before(end) {
			return found, last, nil
		}
		wake.Pause(ctx, grown, time.Until(end))
	}
	return nil, 0, ctx.Err()
}

// History is that of api.Historian.
func (l *Log) History(ctx context.Context, cursor string, wait time.Duration, wanted func(api.Occurrence) bool) (api.History, error) {
	found, last, err := l.await(ctx, cursor, wait, wanted)
	history := api.History{Events: make([]api.Occurrence, len(found)), Cursor: l.cursor(last)}
	slices.SortFunc(found, inOrder)
	for i, e := range found {
		history.Events[i] = e.Occurrence
	}
	return history, err
}
