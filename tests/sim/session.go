package main

import (
	"cmp"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/extents"
	"github.com/cardd/cardd/internal/leaf/fault"
)

// These are the daemon's, but for intentLife, which is short enough to run out.
const (
	poolTick, readerLease, poolPatience = time.Second, time.Second, 4 * time.Second
	grace, intentLife                   = 15 * time.Second, 25 * time.Second
)

var errDetached = fault.Errorf(fault.ErrUnreachable, "not attached to the pool")

// session is a node's time on the device under one lease, one registration and one
// hand. It and its chores follow package device, mostly by the same names.
type session struct {
	p                *process
	d                *device
	nexus            *nexus
	epoch, hand, key uint64
	err              error
	// busy counts the chores, and the calls that may write.
	busy    int
	changed signal

	trading, fencing mutex
	// held is the part of the hand that is no stray, and placed what a map durably names.
	held    extents.Holding
	placed  extents.Runs
	writers [slots][]*handle
	intents []*intent
	// doubtedAt is when the latest stray came about.
	doubtedAt time.Duration

	// spare are durably zero, and zeroing counts those that will be.
	spare   extents.Runs
	zeroing int
	dry     time.Duration
}

func (p *process) keepAttached() {
	for !p.stopping {
		s := &session{p: p, d: p.w.device, epoch: p.grant.Epoch}
		if !p.grant.Valid(p.clock()) || s.enlist() != nil || s.join() != nil {
			p.sleep(poolTick / 4)
			continue
		}
		s.say("has hand %d", s.hand)
		p.session = s
		s.serve()
		p.session = nil
	}
}

// attached waits a while for a session.
func (p *process) attached() (*session, error) {
	for end := p.clock() + poolPatience; p.clock() < end; p.sleep(poolTick / 10) {
		if s := p.session; s != nil && s.err == nil && s.epoch == p.grant.Epoch {
			return s, nil
		}
	}
	return nil, errDetached
}

// detach gives the session a moment to leave.
func (p *process) detach(then func(error)) {
	s := p.session
	if s == nil {
		then(nil)
		return
	}
	s.end(errClosed)
	p.spawn(func() {
		for end := p.clock() + poolPatience/2; p.session == s && p.clock() < end; {
			p.sleep(poolTick / 10)
		}
		then(nil)
	})
}

func (s *session) say(format string, args ...any) { s.p.w.say(s.p.name, "", format, args...) }

func (s *session) end(why error) {
	if s.err == nil {
		s.say("ends its time on the pool: %v", why)
		s.err = why
		s.changed.fire()
	}
}

func (s *session) enlist() error {
	p := s.p
	if p.nexus == nil {
		p.nexus = new(nexus)
	}
	if s.nexus = p.nexus; !s.d.reserves {
		return nil
	}
	// The kernel keeps a dead process's claim on the device until its writes have ended.
	if s.nexus.writes > 0 && !p.w.lacks(claimRule) {
		return errDetached
	}
	s.key = extents.Key(p.catalog, p.name, s.epoch)
	s.register()
	err := s.fence("")
	if err == nil {
		s.register()
	}
	return err
}

func (s *session) register() {
	s.nexus.writes++
	_ = s.p.ask(false, func() error {
		s.nexus.writes--
		s.d.register(s.nexus, s.key, s.p.name, s.epoch)
		return nil
	})
}

// fence shuts out every lease that has ended, and any node with a write to the layer stuck.
func (s *session) fence(layer string) error {
	p := s.p
	if !s.d.reserves || p.w.lacks(preemptRule) {
		return nil
	}
	return s.fencing.hold(p, func() (err error) {
		var keys []uint64
		_ = p.ask(false, func() error {
			keys = s.d.keys()
			return nil
		})
		if len(extents.Victims(p.catalog, keys, s.key, layer)) == 0 {
			return nil
		}
		if !p.w.lacks(freshVictimsRule) {
			err = s.sync()
		}
		for _, victim := range extents.Victims(p.catalog, keys, s.key, layer) {
			if err == nil {
				err = p.ask(false, func() error { return s.d.preempt(s.nexus, victim, layer) })
			}
		}
		return err
	})
}

func (s *session) join() error {
	return s.p.editLedger(func(_ *catalog.State, l *extents.Ledger) error {
		h, err := l.Join(s.p.name, s.epoch)
		if err == nil {
			s.hand = h.ID
		}
		return err
	})
}

// serve returns once the session has ended, and all its calls have.
func (s *session) serve() {
	for _, chore := range []func(*extents.Ledger, *extents.Hand){s.report, s.restock, s.reap, (&sweeper{session: s}).round, s.review} {
		s.begin(func() { s.repeat(chore) })
	}
	s.changed.waitFor(s.p, func() bool { return s.err != nil && (s.busy == 0 || s.p.w.lacks(claimRule)) })
	s.leave()
}

func (s *session) begin(chore func()) {
	s.busy++
	s.p.spawn(func() {
		chore()
		s.busy--
		s.changed.fire()
	})
}

func (s *session) repeat(chore func(*extents.Ledger, *extents.Hand)) {
	for ; s.err == nil; s.p.sleep(s.p.w.between(0, 2*poolTick) >> s.p.w.rand.IntN(2)) {
		l := s.d.ledgerAt(s.p.catalog)
		if s.p.grant.Epoch != s.epoch {
			s.end(errNoLease)
		} else if h := s.handIn(s.p.catalog, l); h != nil {
			chore(l, h)
		}
	}
}

// review notices a preemption that no write has.
func (s *session) review(*extents.Ledger, *extents.Hand) {
	if s.d.reserves && s.nexus.key == 0 && s.p.path.hung == 0 {
		s.end(errConflict)
	}
}

// handIn ends the session, and returns nil, if its hand has ended.
func (s *session) handIn(state *catalog.State, l *extents.Ledger) *extents.Hand {
	h := l.Hand(s.hand)
	if h == nil || h.Ended(state) {
		s.end(errDetached)
		return nil
	}
	return h
}

func (s *session) leave() {
	_ = s.trading.hold(s.p, func() error {
		spare, placed := s.spare, s.placed
		s.spare, s.placed = nil, nil
		return s.p.editLedger(func(state *catalog.State, l *extents.Ledger) error {
			h := s.handIn(state, l)
			if h == nil {
				return s.err
			}
			l.Settle(h, extents.Holding{Extents: placed})
			l.Release(h, extents.Holding{Extents: spare})
			h.Closed, h.Spare = true, 0
			return nil
		})
	})
}

// change is update for a task. Its failure is one that a write may outlast.
func (p *process) change(edit func(*catalog.Tx) error) error {
	var verdict error
	err := p.await(func(then func(error)) {
		p.update(poolPatience, func(tx *catalog.Tx) error {
			verdict = edit(tx)
			return verdict
		}, then)
	})
	if err != nil && verdict == nil {
		return fault.Errorf(fault.ErrUnreachable, "%w", err)
	}
	return err
}

func (p *process) editLedger(edit func(*catalog.State, *extents.Ledger) error) error {
	return p.change(func(tx *catalog.Tx) error {
		l, err := extents.Load(tx.State, poolID)
		if err == nil {
			err = edit(tx.State, l)
		}
		if err != nil {
			return err
		}
		return l.Save(tx)
	})
}

func (s *session) sync() error { return s.p.change(func(*catalog.Tx) error { return s.err }) }

// deal is one change of the hand.
type deal struct {
	settle, release extents.Holding
	// then, if not nil, returns what the caller is to keep track of. It may run many times.
	then func(*catalog.State, *extents.Ledger, *extents.Hand) extents.Holding
}

// trade makes a deal. Whatever a failure leaves in the hand is a stray.
func (s *session) trade(d deal) (gained extents.Holding, err error) {
	err = s.trading.hold(s.p, func() error {
		d.settle.Extents, s.placed = d.settle.Extents.Plus(s.placed), nil
		s.held = s.held.Minus(d.settle.Plus(d.release))
		err := s.p.editLedger(func(state *catalog.State, l *extents.Ledger) error {
			h := s.handIn(state, l)
			if s.err != nil {
				return s.err
			}
			l.Settle(h, d.settle)
			l.Release(h, d.release)
			if h.Spare = s.unused(); d.then != nil {
				gained = d.then(state, l, h)
			}
			return nil
		})
		if err != nil {
			gained = extents.Holding{}
		}
		s.held = s.held.Plus(gained)
		return err
	})
	return gained, err
}

func (s *session) seize(some extents.Holding) (extents.Holding, error) {
	return s.trade(deal{then: func(_ *catalog.State, l *extents.Ledger, h *extents.Hand) extents.Holding { return l.Seize(h, some) }})
}

// forget makes strays of what a failed write has left in doubt.
func (s *session) forget(some extents.Holding) {
	if !some.Empty() {
		s.held, s.doubtedAt = s.held.Minus(some), s.p.clock()
	}
}

// within runs a call that may write.
func (s *session) within(call func() error) error {
	if s.err != nil {
		return s.err
	}
	s.busy++
	err := call()
	if s.busy--; s.err != nil {
		s.changed.fire()
	}
	return err
}

// armed keeps the kill timer running during a call.
func (s *session) armed(call func() error) error {
	p := s.p
	actions, ok := p.holder.Arm(p.clock(), s.epoch)
	if p.lease(actions); !ok {
		return errNoLease
	}
	err := call()
	p.lease(p.holder.Disarm(p.clock()))
	return err
}

// writing does durable work of the pool's own.
func (s *session) writing(work func() error) error {
	return s.within(func() error {
		return s.armed(func() error {
			if err := work(); err != nil {
				return err
			}
			return s.flush()
		})
	})
}

// send makes one write. One that fails may have landed.
func (s *session) send(r risk, toVolume bool, land func()) error {
	w, mishap := s.p.w, s.d.strike(s.p, r)
	s.nexus.writes++
	return s.noted(s.p.ask(true, func() error {
		s.nexus.writes--
		if !s.d.admits(s.nexus, s.epoch, toVolume) {
			if s.d.reserves {
				w.tally[refusedWrites]++
				w.say("storage", "", "refuses a write of %s", s.p.name)
			}
			return errConflict
		}
		if mishap == blackout {
			w.after(w.between(0, ms), func() { w.cutAllPower(nil) })
		}
		fails := s.p.path.failing > 0 || mishap == failure
		if !fails || w.chance(50) {
			land()
			s.d.checkHand(s)
			s.d.changed = true
		}
		if fails {
			return errMedium
		}
		return nil
	}))
}

func (s *session) flush() error {
	return s.noted(s.p.ask(false, func() error {
		if s.d.reserves && s.nexus.key == 0 {
			return errConflict
		}
		s.d.flush()
		return nil
	}))
}

func (s *session) noted(err error) error {
	if err == errConflict { //nolint:errorlint // nothing has wrapped it yet
		s.end(err)
	}
	return err
}

func (s *session) writeSlot(r risk, n uint32, slot slotPage) error {
	return s.send(r, false, func() { s.d.slots[n].put(slot) })
}

// free gives back what the device durably does not name.
func (s *session) free(some extents.Holding) error {
	err := s.writing(func() error {
		if len(some.Extents) == 0 {
			return nil
		}
		return s.send(toData, false, func() {
			if s.d.unmaps {
				s.d.zero(some.Extents)
			}
		})
	})
	if err != nil {
		s.forget(some)
		return err
	}
	_, err = s.trade(deal{release: some})
	return err
}

func (s *session) unused() int { return s.spare.Count() + s.zeroing }

// take returns an extent of zeros.
func (s *session) take() (extent uint32, err error) {
	p := s.p
	for len(s.spare) == 0 {
		l := s.d.ledgerAt(p.catalog)
		if s.handIn(p.catalog, l); s.err != nil {
			return 0, s.err
		}
		if l.Grantable(false) > 0 {
			if err := s.fetch(1); err != nil {
				return 0, err
			}
			continue
		}
		coming := len(l.Doomed) > 0 || s.zeroing > 0
		for _, h := range l.Hands {
			coming = coming || h.ID != s.hand && h.Spare > 0
		}
		if s.dry = cmp.Or(s.dry, p.clock()); !coming || p.clock()-s.dry >= poolPatience {
			p.w.tally[fullPools]++
			return 0, fault.Errorf(fault.ErrNoSpace, "the pool is full")
		}
		p.sleep(poolTick / 4)
	}
	extent = s.spare[0].Start
	s.spare, s.dry = s.spare.Minus(extents.Of(extent)), 0
	return extent, nil
}

// fetch gets up to n extents granted, and zeroes them before any map can name them.
func (s *session) fetch(n int) error {
	granted, err := s.trade(deal{then: func(_ *catalog.State, l *extents.Ledger, h *extents.Hand) extents.Holding {
		set := l.Grant(h, n, false)
		h.Spare += set.Count()
		return extents.Holding{Extents: set}
	}})
	if granted.Empty() {
		return err
	}
	s.zeroing += granted.Extents.Count()
	if !s.p.w.lacks(zeroingRule) {
		err = s.writing(func() error { return s.send(toData, false, func() { s.d.zero(granted.Extents) }) })
	}
	if s.zeroing -= granted.Extents.Count(); err != nil {
		s.forget(granted)
		return err
	}
	s.p.w.tally[grantedExtents] += uint64(granted.Extents.Count())
	s.spare = s.spare.Plus(granted.Extents)
	return nil
}

func (s *session) restock(l *extents.Ledger, _ *extents.Hand) {
	switch have, target := s.spare.Count(), min(s.d.stock, l.Share()); {
	case have > 2*l.Share():
		surplus := s.spare.First(have - target)
		s.spare = s.spare.Minus(surplus)
		_, _ = s.trade(deal{release: extents.Holding{Extents: surplus}})
	case have < target:
		_ = s.fetch(target - have)
	}
}
