package events

import (
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/cardd/cardd/internal/daemon/api"
)

const (
	// A condition that begins for the flaps-th time, each within flapMemory of the last, ends only after flapCalm without it.
	flaps                = 3
	flapMemory, flapCalm = 10 * time.Minute, 2 * time.Minute
)

// Condition is a state that has a beginning and an end, such as a fault.
type Condition struct {
	api.Occurrence
	// Patience is how long it must last to be worth an event.
	Patience time.Duration
}

// Watch records the conditions of one scope as they begin and end. It compares
// them with the history, so another process or node can carry on for it.
type Watch struct {
	log   *Log
	scope string
	// ending gives the text for the end of a condition.
	ending   func(subject string, began api.Occurrence) string
	subjects map[string]*course
}

// course is what a Watch has lately seen of a subject.
type course struct {
	// since is zero while the condition does not hold.
	since, seen time.Time
	beginnings  int
}

// Watch returns the watch over a scope, which holds no slash.
func (l *Log) Watch(scope string, ending func(subject string, began api.Occurrence) string) *Watch {
	return &Watch{log: l, scope: scope + "/", ending: ending, subjects: map[string]*course{}}
}

// Observe takes all conditions that hold now, by subject.
func (w *Watch) Observe(now time.Time, holding map[string]Condition) {
	open := w.log.lasting(w.scope)
	for subject, c := range w.subjects {
		if _, holds := holding[subject]; !holds {
			c.since = time.Time{}
		}
		if now.Sub(c.seen) > flapMemory {
			delete(w.subjects, subject)
		}
	}
	for _, subject := range slices.Sorted(maps.Keys(holding)) {
		c := w.subjects[subject]
		if c == nil {
			c = new(course)
			w.subjects[subject] = c
		}
		if c.seen = now; c.since.IsZero() {
			c.since = now
		}
		if _, begun := open[subject]; !begun && now.Sub(c.since) >= holding[subject].Patience {
			o := holding[subject].Occurrence
			if c.beginnings++; c.beginnings >= flaps {
				o.Text += " (it comes and goes)"
			}
			w.log.record(o, w.scope+subject)
		}
	}
	for _, subject := range slices.Sorted(maps.Keys(open)) {
		c, began := w.subjects[subject], open[subject]
		if c == nil || c.since.IsZero() && (c.beginnings < flaps || now.Sub(c.seen) >= flapCalm) {
			w.log.record(api.Occurrence{Kind: began.Kind, Volume: began.Volume, Labels: began.Labels, Text: w.ending(subject, began), Ended: true}, w.scope+subject)
		}
	}
}

// lasting has the beginnings that lack an end, by their subject within a scope.
func (l *Log) lasting(scope string) map[string]api.Occurrence {
	l.mu.Lock()
	defer l.mu.Unlock()
	open := map[string]api.Occurrence{}
	for subject, e := range l.latest {
		if subject, within := strings.CutPrefix(subject, scope); within && !e.Ended {
			open[subject] = e.Occurrence
		}
	}
	return open
}
