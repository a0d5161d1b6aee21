package tuning

import (
	"sync/atomic"
	"time"
)

// Contention knows whether anyone but a given user has lately needed something.
// Racing calls misjudge that for a moment, which is harmless.
type Contention struct {
	last atomic.Uint64
	// When the last user's need ends, and that of the one before.
	until, otherUntil atomic.Int64
}

// Note says that a user counts as needing it until then.
func (c *Contention) Note(user uint64, until time.Duration) {
	if before := c.until.Swap(int64(until)); c.last.Load() != user {
		c.last.Store(user)
		c.otherUntil.Store(before)
	}
}

// Beside reports whether another user needs it now.
func (c *Contention) Beside(user uint64, now time.Duration) bool {
	if c.last.Load() == user {
		return int64(now) < c.otherUntil.Load()
	}
	return int64(now) < c.until.Load()
}
