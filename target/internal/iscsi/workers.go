package iscsi

import "sync/atomic"

const maxIdleWorkers = 64

// workers reuses goroutines, whose stacks have already grown to fit a unit's
// calls. The task budget bounds how many are busy.
type workers struct {
	next chan *conn
	idle atomic.Int32
	quit <-chan struct{}
}

// run calls c.work on another goroutine. It never blocks.
func (w *workers) run(c *conn) {
	select {
	case w.next <- c:
	default:
		go w.loop(c)
	}
}

func (w *workers) loop(c *conn) {
	for c != nil {
		c.work()
		c = w.wait()
	}
}

func (w *workers) wait() *conn {
	defer w.idle.Add(-1)
	if w.idle.Add(1) > maxIdleWorkers {
		return nil
	}
	select {
	case c := <-w.next:
		return c
	case <-w.quit:
		return nil
	}
}
