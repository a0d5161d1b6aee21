package iscsi

import "errors"

// The functions here are called with c.mu held.

// push queues a reply. A flush or a kick must follow.
func (c *conn) push(r *reply) {
	c.queue = append(c.queue, *r)
	c.queuedBytes += len(r.data)
	c.backlog += r.backlog()
}

// backlog is the memory of a reply that no budget or arena accounts for.
func (r *reply) backlog() int {
	if r.task != nil || r.arena != nil {
		return 0
	}
	return headerSize + len(r.data)
}

// flush sends the queue, unless another goroutine is at it. It releases c.mu
// meanwhile, and never waits for the socket.
func (c *conn) flush() {
	c.metering.countHits()
	if !c.sending && len(c.queue) > 0 {
		c.sending = true
		c.send(false)
	}
}

// send runs in the one goroutine that has set c.sending.
func (c *conn) send(mayBlock bool) {
	w := c.out
	for !w.idle() || len(c.queue) > 0 {
		if w.idle() {
			for i := range c.queue {
				if c.queue[i].slot {
					c.maxCmdSN++
				}
			}
			if w.expCmdSN, w.params = c.expCmdSN, c.params; !c.suspending.Load() || before(w.maxCmdSN+1, c.expCmdSN) {
				w.maxCmdSN = c.maxCmdSN
			}
			c.queue, c.queuedBytes = w.load(c.queue), 0
		}
		c.mu.Unlock()
		done, err := w.write(mayBlock)
		full := errors.Is(err, errWouldBlock)
		if err != nil && !full {
			c.close(err)
		}
		c.mu.Lock()
		if full {
			go c.sendBlocking()
			return
		}
		for i := range done {
			c.sent(&done[i])
		}
		c.changed.Broadcast()
	}
	c.sending = false
}

func (c *conn) sendBlocking() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.send(true)
}

func (c *conn) sent(r *reply) {
	c.backlog -= r.backlog()
	if r.task != nil {
		r.task.buffer.free(c.account)
	}
	returnLoan(r.loan)
	c.releaseArena(r.arena)
	*r = reply{}
}

// reserveArena finds room for the data of a cache hit.
func (c *conn) reserveArena(n int) ([]byte, *arena) {
	if b, ok := c.own.reserve(n); ok {
		return b, &c.own
	}
	if c.borrowed == nil {
		c.borrowed = c.server.arenas.get()
	}
	if b, ok := c.borrowed.reserve(n); ok {
		return b, c.borrowed
	}
	return nil, nil
}

func (c *conn) releaseArena(a *arena) {
	if a != nil && a.release() && a == c.borrowed {
		c.server.arenas.put(a)
		c.borrowed = nil
	}
}
