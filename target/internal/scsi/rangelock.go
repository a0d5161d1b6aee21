package scsi

import (
	"context"
	"slices"
	"sync"
)

// rangeLock lets overlapping writes run one at a time, in order of arrival.
// It has one claim for each running write, so the transport's command windows
// bound it.
type rangeLock struct {
	mu     sync.Mutex
	claims []*claim // oldest first
}

type claim struct {
	start, end int64
	blockers   int           // older claims that overlap this one
	ready      chan struct{} // closed when blockers falls to zero
}

func (c *claim) overlaps(o *claim) bool { return c.start < o.end && o.start < c.end }

// acquire waits for c's turn, and reports false if ctx ends first. Either way
// the caller must release c.
func (l *rangeLock) acquire(ctx context.Context, c *claim, start, end int64) bool {
	*c = claim{start: start, end: end}
	l.mu.Lock()
	for _, older := range l.claims {
		if older.overlaps(c) {
			c.blockers++
		}
	}
	if c.blockers > 0 {
		c.ready = make(chan struct{})
	}
	l.claims = append(l.claims, c)
	l.mu.Unlock()
	if c.ready == nil {
		return true
	}
	select {
	case <-c.ready:
		return true
	case <-ctx.Done():
		return false
	}
}

func (l *rangeLock) release(c *claim) {
	l.mu.Lock()
	defer l.mu.Unlock()
	i := slices.Index(l.claims, c)
	l.claims = slices.Delete(l.claims, i, i+1)
	for _, younger := range l.claims[i:] {
		if younger.overlaps(c) {
			if younger.blockers--; younger.blockers == 0 {
				close(younger.ready)
			}
		}
	}
}
