package volume

import (
	"context"
	"math"
	"sync/atomic"
	"time"

	"github.com/cardd/cardd/internal/leaf/clock"
	"github.com/cardd/cardd/internal/leaf/rangelock"
	"github.com/cardd/cardd/internal/leaf/sabotage"
	"github.com/cardd/cardd/target"
)

const (
	// holdLimit is how long a command waits out a fault that may pass. It outlasts
	// a minute without storage, and the return from it.
	holdLimit = 75 * time.Second
	// startLimit is how long after the last sign of its initiator a write may start. It must
	// end before an initiator gives up on this path and sends the same write down another.
	startLimit = 8 * time.Second
	// pongLimit is how long an initiator gets to show that it still waits.
	pongLimit = 2 * time.Second
	// A held command is tried again after retryPause, and less often as the fault goes on.
	retryPause, longestPause = 50 * time.Millisecond, 400 * time.Millisecond
	// clearPause keeps writes that fail at once from using up an initiator's retries.
	clearPause = time.Second
)

// heldWrites keeps overlapping writes in their order of arrival while any is
// held: an initiator may have timed the older one out without a word.
type heldWrites struct {
	count atomic.Int32
	order rangelock.Table
}

// place is one write's place among the held.
type place struct {
	claim  *rangelock.Claim
	counts bool
}

// join waits for the older writes that c overlaps, unless it has already.
func (h *heldWrites) join(ctx context.Context, p *place, c *target.Command, off, length int64) {
	if p.claim != nil || c.CDB[0] == extendedCopy { // a copy's own writes join
		return
	}
	if op := c.CDB[0]; op == unmap || op == writeSame10 || op == writeSame16 {
		length = math.MaxInt64 - off
	}
	p.claim = new(rangelock.Claim)
	h.order.LockWith(ctx, p.claim, off, off+length)
}

func (h *heldWrites) leave(p *place) {
	if p.claim != nil {
		p.claim.Unlock()
	}
	if p.counts {
		h.count.Add(-1)
	}
}

// rewritable reports whether c is a write that may be executed twice.
func rewritable(kind target.Access, c *target.Command) bool {
	return kind == target.AccessWrite && c.CDB[0] != compareAndWrite && c.CDB[0] != extendedCopy && c.CDB[0] != orWrite
}

// route holds a request until the owner, whichever node that is, has executed it.
func (v *volume) route(ctx context.Context, o op, c *target.Command) verdict {
	r, arrived := request{op: o, command: c}, clock.Now()
	r.epoch, _ = v.m.cluster.Lease()
	kind, off, length := c.Access(v.sectorSize)
	var mine place
	defer v.held.leave(&mine)
	result := deferred
	var changed <-chan struct{}
	for now := arrived; ctx.Err() == nil; now = clock.Now() {
		if kind == target.AccessWrite && v.held.count.Load() > 0 {
			v.held.join(ctx, &mine, c, off, length)
			now = clock.Now()
		}
		var mayWait bool
		if r.deadline, mayWait = v.deadline(r, arrived, now); now < r.deadline {
			if s := v.stack.Load(); s != nil {
				result = v.execute(ctx, s, r, true)
			} else {
				result = v.forward(ctx, r)
			}
		}
		waited := clock.Now() - arrived
		if result == executed || result == unknown || !mayWait || waited > holdLimit || waited > startLimit && (result == offline || o != opCommand) {
			break
		}
		if kind == target.AccessWrite && !mine.counts {
			mine.counts = true
			v.held.count.Add(1)
		}
		// The first failure only subscribes, which the usual case never pays for.
		if changed != nil {
			pause(ctx, changed, min(max(retryPause, waited/8), longestPause))
		}
		changed = v.changed.wait()
	}
	return result
}

// deadline is when an attempt must have started, and mayWait whether a later
// attempt could get a later one.
func (v *volume) deadline(r request, arrived, now time.Duration) (deadline time.Duration, mayWait bool) {
	c := r.command
	deadline, mayWait = now+startLimit, true
	if !repeatable(r, v.sectorSize) {
		seen := arrived
		if !c.Received.IsZero() {
			seen = now - time.Since(c.Received)
		}
		if now-seen > pongLimit && c.Awaited != nil {
			if at := c.Awaited(); !at.IsZero() {
				seen = max(seen, now-time.Since(at))
			}
		}
		deadline = seen + startLimit
		mayWait = now < deadline || now-arrived < pongLimit && c.Awaited != nil
	}
	if v.readOnly || sabotage.NoFence {
		return deadline, mayWait
	}
	epoch, leaseEnd := v.m.cluster.Lease()
	if epoch != r.epoch || leaseEnd <= now {
		return 0, false
	}
	return min(deadline, leaseEnd), mayWait
}

// execute runs a request on the stack that is open here.
func (v *volume) execute(ctx context.Context, s *stack, r request, local bool) verdict {
	c := r.command
	kind, _, length := c.Access(v.sectorSize)
	if r.op == opCommand && s.mustWait(kind, c) {
		return deferred
	}
	if kind == target.AccessRead || kind == target.AccessWrite {
		held, err := v.throttle.wait(ctx, length)
		if err != nil {
			return deferred
		}
		r.deadline += held
	}
	failures, dataIn := s.medium.passing.Load(), c.DataIn
	if result := v.run(ctx, s, r, kind, local); result != executed || s.medium.passing.Load() == failures || !c.WasInterrupted() {
		return result
	}
	// The storage failed it, for now. QEMU would not retry that answer.
	switch {
	case repeatable(r, v.sectorSize) || kind == target.AccessOther && len(dataIn) > 0:
		c.Status, c.Sense, c.DataIn = target.StatusGood, nil, dataIn
		return deferred
	case rewritable(kind, c):
		// Part of it may have landed, so only the initiator may repeat it.
		pause(ctx, s.gate.emptied, clearPause)
		c.Cleared()
	}
	return executed
}

// mustWait reports whether a command would only add to what is stuck. A read may
// still find a cache, and a write the journal.
func (s *stack) mustWait(kind target.Access, c *target.Command) bool {
	switch {
	case kind != target.AccessWrite && kind != target.AccessFlush && c.CDB[0] != testUnitReady, s.chain.Trouble() == nil:
		return false
	case c.CDB[0] == testUnitReady || s.journal == nil:
		return c.CDB[0] == testUnitReady
	}
	return !s.journal.Status().Active
}

func (v *volume) run(ctx context.Context, s *stack, r request, kind target.Access, local bool) verdict {
	c := r.command
	if !s.gate.enter() {
		return deferred
	}
	defer s.gate.exit()
	admit := func() bool {
		return sabotage.NoFence || v.mayServe(s) && clock.Now() < r.deadline && ctx.Err() == nil
	}
	if !admit() {
		return deferred
	}
	if local && isTraffic(kind, c) {
		s.follower.local.Add(1)
	}
	switch r.op {
	case opDetach:
		s.unit.Detach(c.Nexus)
	case opReset:
		if s.unit.Reset(ctx, c.Nexus) != nil {
			return deferred
		}
	default:
		if c.CDB[0] == extendedCopy { // its writes to other volumes inherit the deadline
			c.Received = time.Now().Add(r.deadline - clock.Now() - startLimit)
		}
		c.Admit = admit
		s.unit.Execute(ctx, c)
	}
	return executed
}
