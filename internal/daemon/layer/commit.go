package layer

import (
	"runtime"
	"sync"

	"github.com/cardd/cardd/backend"
)

// commitStreak is how often in a row a flush must follow a single write before the next is foreseen.
const commitStreak = 4

// commits starts a flush early for an initiator that flushes after each write,
// so that the disk works while the reply and the next command travel.
type commits struct {
	mu sync.Mutex
	// changes counts those since the last flush.
	changes, streak int
	// early is a flush that began after the latest change, if there is one.
	early chan error
	// running is held by the early flush.
	running sync.Mutex
}

// mayFlushEarly is false behind a page cache. The kernel reports a failed
// writeback once, and a kill would lose a report that nobody has asked for yet.
func mayFlushEarly(file backend.Disk) bool {
	local, ok := file.(interface{ Coherent() bool })
	return ok && local.Coherent()
}

// changed follows every change, before that returns. A nil flush starts none.
func (c *commits) changed(flush func() error) {
	c.mu.Lock()
	c.changes, c.early = c.changes+1, nil
	if flush == nil || c.changes > 1 || c.streak < commitStreak || !c.running.TryLock() {
		c.mu.Unlock()
		return
	}
	early := make(chan error, 1)
	c.early = early
	c.mu.Unlock()
	go func() {
		// If nobody asks for this result, a failure still sticks to the file.
		err := flush()
		c.running.Unlock()
		early <- err
	}()
	runtime.Gosched() // the disk takes longer than the reply, so it goes first
}

// flush waits for the early flush, or else calls now.
func (c *commits) flush(now func() error) error {
	c.mu.Lock()
	if c.streak++; c.changes != 1 {
		c.streak = 0
	}
	early := c.early
	c.changes, c.early = 0, nil
	c.mu.Unlock()
	if early == nil {
		return now()
	}
	return <-early
}

// wait returns once no early flush runs.
func (c *commits) wait() {
	c.running.Lock()
	defer c.running.Unlock()
}
