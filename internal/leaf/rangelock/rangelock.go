// Package rangelock is a reader-writer lock on ranges.
package rangelock

import (
	"context"
	"slices"
	"sync"
)

// Table grants claims that conflict in their order of arrival. It has one claim
// for each running request, so its callers' windows bound it. The zero value is ready.
type Table struct {
	mu     sync.Mutex
	claims []*Claim // oldest first
}

// Claim is a range that is locked, or waited for.
type Claim struct {
	table      *Table
	start, end int64
	exclusive  bool
	blockers   int           // older claims that conflict with this one
	granted    chan struct{} // closed when blockers falls to zero
}

func (c *Claim) conflicts(other *Claim) bool {
	return (c.exclusive || other.exclusive) && c.start < other.end && other.start < c.end
}

// Lock waits until [start, end) is the caller's alone.
func (t *Table) Lock(start, end int64) *Claim {
	c := new(Claim)
	t.LockWith(context.Background(), c, start, end)
	return c
}

// LockWith is Lock in the caller's memory. It reports false if ctx ends first.
// Either way the caller must unlock c.
func (t *Table) LockWith(ctx context.Context, c *Claim, start, end int64) bool {
	*c = Claim{table: t, start: start, end: end, exclusive: true}
	return c.await(ctx)
}

// Share waits until nobody has part of [start, end) alone.
func (t *Table) Share(start, end int64) *Claim {
	c := &Claim{table: t, start: start, end: end}
	c.await(context.Background())
	return c
}

func (c *Claim) await(ctx context.Context) bool {
	t := c.table
	t.mu.Lock()
	for _, older := range t.claims {
		if c.conflicts(older) {
			c.blockers++
		}
	}
	if c.blockers > 0 {
		c.granted = make(chan struct{})
	}
	t.claims = append(t.claims, c)
	t.mu.Unlock()
	if c.granted == nil {
		return true
	}
	select {
	case <-c.granted:
		return true
	case <-ctx.Done():
		return false
	}
}

// Unlock ends the claim.
func (c *Claim) Unlock() {
	t := c.table
	t.mu.Lock()
	defer t.mu.Unlock()
	i := slices.Index(t.claims, c)
	t.claims = slices.Delete(t.claims, i, i+1)
	for _, younger := range t.claims[i:] {
		if younger.conflicts(c) {
			if younger.blockers--; younger.blockers == 0 {
				close(younger.granted)
			}
		}
	}
}

// Len counts the claims, granted or not.
func (t *Table) Len() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.claims)
}
