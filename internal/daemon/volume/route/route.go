package route

import (
	"context"
	"math"
	"sync/atomic"
	"time"

	"github.com/cardd/cardd/internal/core/routing"
	"github.com/cardd/cardd/internal/daemon/volume/owner"
	"github.com/cardd/cardd/internal/leaf/clock"
	"github.com/cardd/cardd/internal/leaf/rangelock"
	"github.com/cardd/cardd/internal/leaf/wake"
	"github.com/cardd/cardd/target"
)

// clearPause keeps writes that fail at once from using up an initiator's retries.
const clearPause = time.Second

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
func (u *unit) route(ctx context.Context, r request) routing.Verdict {
	c := r.command
	r.epoch = u.Lease().Epoch
	waiting := routing.Command{Arrived: clock.Now(), Epoch: r.epoch, Repeatable: repeatable(r, u.sectorSize), Pinged: c.Awaited != nil, Impatient: r.op != opCommand}
	kind, off, length := c.Access(u.sectorSize)
	var mine place
	defer u.held.leave(&mine)
	result := routing.Deferred
	var changed <-chan struct{}
	for now := waiting.Arrived; ctx.Err() == nil; now = clock.Now() {
		if kind == target.AccessWrite && u.held.count.Load() > 0 {
			u.held.join(ctx, &mine, c, off, length)
			now = clock.Now()
		}
		if !waiting.Repeatable {
			waiting.Seen = lastSeen(c, waiting.Arrived, now)
		}
		var mayWait bool
		if r.deadline, mayWait = waiting.Deadline(now, u.Lease()); now < r.deadline {
			if s := u.Stack(); s == nil {
				result = u.forward(ctx, r)
			} else if r.borrower.lentFor(s.Term) {
				result = u.execute(ctx, s, r, true)
			}
		}
		pause, again := waiting.Retry(clock.Now(), result)
		if !again || !mayWait || r.borrower.recalled() {
			break
		}
		if kind == target.AccessWrite && !mine.counts {
			mine.counts = true
			u.held.count.Add(1)
		}
		// The first failure only subscribes, which the usual case never pays for.
		if changed != nil {
			wake.Pause(ctx, changed, pause)
		}
		changed = u.Changed()
	}
	return result
}

// lastSeen is the last sign that c's initiator still waits. If that is long ago, it pings.
func lastSeen(c *target.Command, arrived, now time.Duration) time.Duration {
	seen := arrived
	if !c.Received.IsZero() {
		seen = now - time.Since(c.Received)
	}
	if now-seen > routing.PongLimit && c.Awaited != nil {
		if at := c.Awaited(); !at.IsZero() {
			seen = max(seen, now-time.Since(at))
		}
	}
	return seen
}

// execute runs a request on the stack that is open here.
func (u *unit) execute(ctx context.Context, s *owner.Stack, r request, local bool) routing.Verdict {
	c := r.command
	kind, _, length := c.Access(u.sectorSize)
	if r.op == opCommand && u.mustWait(s, kind, c) {
		return routing.Deferred
	}
	if kind == target.AccessRead || kind == target.AccessWrite {
		held, err := u.awaitLimits(ctx, c, length)
		if err != nil {
			return routing.Deferred
		}
		r.deadline += held
	}
	failures, dataIn := s.Passing(), c.DataIn
	if result := u.run(ctx, s, r, kind, local); result != routing.Executed || s.Passing() == failures || !c.WasInterrupted() {
		return result
	}
	// The storage failed it, for now. QEMU would not retry that answer.
	switch {
	case repeatable(r, u.sectorSize) || kind == target.AccessOther && len(dataIn) > 0:
		c.Status, c.Sense, c.DataIn = target.StatusGood, nil, dataIn
		return routing.Deferred
	case rewritable(kind, c):
		// Part of it may have landed, so only the initiator may repeat it.
		wake.Pause(ctx, s.Emptied(), clearPause)
		c.Cleared()
	}
	return routing.Executed
}

// mustWait reports whether a command would only add to what is stuck. A read may
// still find a cache, and a write the journal.
func (u *unit) mustWait(s *owner.Stack, kind target.Access, c *target.Command) bool {
	switch {
	case kind != target.AccessWrite && kind != target.AccessFlush && c.CDB[0] != testUnitReady, s.Chain.PoolTrouble() == nil:
		return false
	case c.CDB[0] == testUnitReady || u.ReadOnly:
		return c.CDB[0] == testUnitReady
	}
	return !s.Journaling()
}

func (u *unit) run(ctx context.Context, s *owner.Stack, r request, kind target.Access, local bool) routing.Verdict {
	c := r.command
	if !s.Enter() {
		return routing.Deferred
	}
	defer s.Exit()
	admit := func() bool {
		return u.Lease().MayStart(clock.Now(), s.Epoch, r.deadline) && ctx.Err() == nil
	}
	if !admit() || !u.serves(r) {
		return routing.Deferred
	}
	if local && isTraffic(kind, c) {
		s.Local.Add(1)
	}
	switch r.op {
	case opDetach:
		s.Unit.Detach(c.Nexus)
	case opReset:
		if s.Unit.Reset(ctx, c.Nexus) != nil {
			return routing.Deferred
		}
	default:
		if c.CDB[0] == extendedCopy { // its writes to other volumes inherit the deadline
			c.Received = time.Now().Add(r.deadline - clock.Now() - routing.StartLimit)
		}
		c.Admit = admit
		s.Unit.Execute(ctx, c)
	}
	return routing.Executed
}
