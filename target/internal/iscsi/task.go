package iscsi

import (
	"context"
	"slices"
	"time"

	"github.com/cardd/cardd/internal/leaf/meter"
	"github.com/cardd/cardd/target/internal/scsi"
)

// taskOverhead is charged for a task beside its buffer, for its worker's stack.
const taskOverhead = 12 << 10

// task is a command that left the hit path. It is waiting, then admitted (it
// has its buffer, and a write gathers its data), then ready, then running.
type task struct {
	h        header
	cmd      scsi.Command
	buffer   buffer
	admitted bool
	cancel   context.CancelFunc // set once it runs
	aborted  bool               // gets no reply
	cleared  bool               // by another session: fails instead of running
	ended    bool
	op       meter.Op
	arrived  time.Duration
	transfer
}

// taskSet is a session's tasks. It is guarded by conn.mu, which the methods in
// this file expect to be held unless they take it.
type taskSet struct {
	tasks          map[uint32]*task // by tag; bounded by the window and maxImmediate
	waiting, ready []*task          // oldest first
	admitted       int
	immediates     int
	ordered        int  // tasks with the ORDERED attribute
	barrier        bool // one of them is admitted
	waking         bool // a worker is on its way
	functions      int  // task management functions under way

	lastTransferTag uint32
	transfers       int  // open sequences of Data-Out
	progressed      bool // since dataTimer was set
	dataTimer       *time.Timer
	dataTimerSet    bool
}

func (c *conn) startTask(h *header) error {
	t := &task{h: *h}
	c.mu.Lock()
	if c.tasks[h.get(atTaskTag)] != nil {
		c.mu.Unlock()
		return violationf("task tag %#x is in use", h.get(atTaskTag))
	}
	if h.immediate() && c.immediates == maxImmediate {
		c.push(rejection(h, rejectImmediate))
		c.mu.Unlock()
		return c.in.skip()
	}
	c.tasks[h.get(atTaskTag)] = t
	c.count(t, +1)
	c.metering.begin(t)
	c.waiting = append(c.waiting, t)
	if h.has(flagWrite) {
		return c.startWrite(t)
	}
	c.admit()
	c.mu.Unlock()
	return nil
}

func (c *conn) count(t *task, n int) {
	if t.h.immediate() {
		c.immediates += n
	}
	if t.h.ordered() {
		c.ordered += n
	}
}

// admit gives buffers to waiting tasks, in order. An ORDERED task is admitted
// alone, which keeps it behind all earlier tasks and ahead of all later ones.
func (c *conn) admit() {
	for len(c.waiting) > 0 && !c.closed {
		t := c.waiting[0]
		if c.barrier || t.h.ordered() && c.admitted > 0 {
			return
		}
		size := t.h.transferSize()
		allotment, ok := c.account.take(bufferSize(size) + taskOverhead)
		if !ok {
			return
		}
		c.waiting = slices.Delete(c.waiting, 0, 1)
		t.buffer, t.admitted = newBuffer(size, allotment), true
		c.admitted++
		c.barrier = t.h.ordered()
		c.advance(t)
	}
}

// advance moves a task on, unless it waits for its buffer or for data.
func (c *conn) advance(t *task) {
	if !t.admitted || t.open || t.h.has(flagWrite) && c.solicit(t) {
		return
	}
	c.ready = append(c.ready, t)
}

// dispatch starts the ready tasks and sends the queued replies.
func (c *conn) dispatch() {
	if len(c.ready) > 0 {
		c.kick()
	}
	c.flush()
}

// kick makes sure that a worker will come for the ready tasks and the queue.
func (c *conn) kick() {
	if !c.waking && (len(c.ready) > 0 || len(c.queue) > 0 && !c.sending) {
		c.waking = true
		c.server.workers.run(c)
	}
}

// work runs ready tasks. Any of them may block, so another worker is always on
// its way while anything is left over. If they are quick, one worker runs them
// all and sends their replies together.
func (c *conn) work() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.waking = false
	for c.admit(); len(c.ready) > 0 && !c.closed; c.admit() {
		t := c.ready[0]
		c.ready = slices.Delete(c.ready, 0, 1)
		c.kick()
		c.execute(t)
		if t.aborted {
			c.discard(t)
			continue
		}
		c.metering.end(t, true)
		r := reply{task: t}
		r.answer(&t.h, &t.cmd)
		if r.h.opcode() == opResponse {
			r.h.put(atDataSN, t.r2tSN)
			r.task = nil
			t.buffer.free(c.account)
		}
		c.push(&r)
		c.retire(t)
	}
	c.flush()
}

// execute releases c.mu while the unit has the command.
func (c *conn) execute(t *task) {
	t.cmd = scsi.Command{Nexus: c.session.Nexus, LUN: t.h.lun(), CDB: [16]byte(t.h[atCDB:]), Awaited: c.askAwaited}
	if t.garbled {
		t.cmd.Status, t.cmd.Sense = scsi.StatusCheckCondition, senseGarbled
		return
	}
	if t.cleared {
		t.cmd.Interrupted()
		return
	}
	if t.h.has(flagWrite) {
		t.cmd.DataOut, t.cmd.Received = t.buffer.bytes, t.closedAt
	} else {
		t.cmd.DataIn = t.buffer.bytes
	}
	ctx, cancel := context.WithCancel(context.Background())
	t.cancel = cancel
	c.mu.Unlock()
	c.unit.Execute(ctx, &t.cmd)
	cancel()
	c.mu.Lock()
}

// retire takes a task out of the set.
func (c *conn) retire(t *task) {
	delete(c.tasks, t.h.get(atTaskTag))
	c.count(t, -1)
	if t.admitted {
		c.admitted--
		c.barrier = false
	}
	t.ended = true
	c.changed.Broadcast()
}

// discard ends a task that is not running, with no reply.
func (c *conn) discard(t *task) {
	c.metering.end(t, false)
	if t.open {
		c.transfers--
	}
	t.buffer.free(c.account)
	t.early.free(c.early)
	if !t.h.immediate() {
		c.maxCmdSN++
	}
	c.retire(t)
}

// abortWhere aborts the tasks that match, and returns those still running.
// Only the reading goroutine may call it, as that fills buffers without c.mu.
func (c *conn) abortWhere(match func(*task) bool) (running []*task) {
	for _, t := range c.tasks {
		if !match(t) {
			continue
		}
		t.aborted = true
		if t.cancel != nil {
			t.cancel()
			running = append(running, t)
		} else {
			c.discard(t)
		}
	}
	if len(c.waiting) > 0 && c.waiting[0].aborted {
		c.account.cancel()
	}
	aborted := func(t *task) bool { return t.aborted }
	c.waiting, c.ready = slices.DeleteFunc(c.waiting, aborted), slices.DeleteFunc(c.ready, aborted)
	c.admit()
	return running
}
