package disk

import (
	"slices"
	"sync"
)

// RangeLock is a reader-writer lock on ranges. Claims that conflict are
// granted in order of arrival. The zero value is ready.
type RangeLock struct {
	mu     sync.Mutex
	claims []*Claim
}

// Claim is a locked range.
type Claim struct {
	lock       *RangeLock
	start, end int64
	exclusive  bool
	blockers   int
	granted    chan struct{}
}

func (c *Claim) conflicts(other *Claim) bool {
	return (c.exclusive || other.exclusive) && c.start < other.end && other.start < c.end
}

// Lock waits until [start, end) is the caller's alone.
func (l *RangeLock) Lock(start, end int64) *Claim { return l.claim(start, end, true) }

// Share waits until nobody has part of [start, end) alone.
func (l *RangeLock) Share(start, end int64) *Claim { return l.claim(start, end, false) }

func (l *RangeLock) claim(start, end int64, exclusive bool) *Claim {
	c := &Claim{lock: l, start: start, end: end, exclusive: exclusive}
	l.mu.Lock()
	for _, earlier := range l.claims {
		if c.conflicts(earlier) {
			c.blockers++
		}
	}
	if c.blockers > 0 {
		c.granted = make(chan struct{})
	}
	l.claims = append(l.claims, c)
	l.mu.Unlock()
	if c.granted != nil {
		<-c.granted
	}
	return c
}

// Unlock ends the claim.
func (c *Claim) Unlock() {
	l := c.lock
	l.mu.Lock()
	defer l.mu.Unlock()
	i := slices.Index(l.claims, c)
	l.claims = slices.Delete(l.claims, i, i+1)
	for _, later := range l.claims[i:] {
		if later.conflicts(c) {
			if later.blockers--; later.blockers == 0 {
				close(later.granted)
			}
		}
	}
}
