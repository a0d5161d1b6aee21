package main

import (
	"cmp"
	"slices"
	"time"

	"github.com/cardd/cardd/internal/leaf/fault"
	"github.com/cardd/cardd/internal/leaf/sabotage"
)

var (
	errNoLease = fault.Errorf(fault.ErrUnreachable, "no lease")
	errClosed  = fault.Errorf(fault.ErrUnreachable, "the layers were closed")
)

// guard stands for a stack's open handles, and does what the daemon's guard does:
// it keeps the kill timer running while a write is on its way, notices calls
// that hang, and can cut them loose.
type guard struct {
	locked []*layer
	// handles has those of a device, from the top down. Unfenced says that they were cut with a write exposed.
	handles  []*handle
	unfenced bool
	// forgotten says that the server has dropped the locks, and still takes the writes.
	forgotten bool
	waiting   []*guardedCall
	// writes counts those that need the kill timer.
	writes int
	// lost is why no more calls are taken, and lockLostAt when the server took a lock away.
	lost       error
	lockLostAt time.Duration
	// attended says that the ownership machine decides when to give up.
	attended bool
	// released runs once the handles have closed.
	closing  bool
	released func()
}

type guardedCall struct {
	began  time.Duration
	writes bool
	// then is nil once the call is cut loose.
	then func(error)
}

func (s *stack) lock(l *layer) error {
	state := s.p.catalog
	if (l.lock != nil || s.p.stuck(l.id) || state.StuckOn(state.Volumes[s.name], l.id) != "") && !sabotage.NoFence {
		return fault.Errorf(fault.ErrHeldByCluster, "%s is locked", l.id)
	}
	l.lock, s.locked = s, append(s.locked, l)
	return nil
}

func (p *process) stuck(id string) bool {
	return slices.ContainsFunc(p.stacks, func(s *stack) bool {
		return s.lost != nil && slices.ContainsFunc(s.locked, func(l *layer) bool { return l.id == id })
	})
}

func (s *stack) arm() error {
	if s.lost == nil && s.writes == 0 {
		actions, ok := s.p.holder.Arm(s.p.clock(), s.epoch)
		if s.p.lease(actions); !ok {
			return errNoLease
		}
	}
	if s.lost == nil {
		s.writes++
	}
	return s.lost
}

func (s *stack) disarm() {
	if s.writes--; s.writes == 0 {
		s.p.lease(s.p.holder.Disarm(s.p.clock()))
	}
}

// io makes a call, which does work when it reaches the storage.
func (s *stack) io(writes bool, work func() error, then func(error)) {
	s.guarded(writes, func(ended func(error)) { s.p.submit(writes, func() { ended(work()) }) }, then)
}

func (s *stack) guarded(writes bool, start func(ended func(error)), then func(error)) {
	p, err := s.p, s.lost
	if writes {
		err = s.arm()
	}
	if err != nil {
		p.soon(func() { then(err) })
		return
	}
	c := &guardedCall{p.w.now, writes, then}
	s.waiting = append(s.waiting, c)
	start(func(err error) {
		i := slices.Index(s.waiting, c)
		s.waiting = slices.Delete(s.waiting, i, i+1)
		s.closeIfIdle()
		p.soon(func() {
			if writes {
				s.disarm()
			}
			// Without its kill timer a node may answer for a write that a successor hides.
			// That is a known limit, so here the lapse always wins the race.
			if p.shielded && !s.leased() {
				err = errNoLease
			}
			if c.then != nil {
				c.then(cmp.Or(s.lost, err))
			}
		})
	})
}

func (s *stack) trouble() error {
	now, path := s.p.w.now, &s.p.path
	switch {
	case s.lost != nil:
		return s.lost
	case path.hung > 0 && now-path.hungAt > 5*time.Second, len(s.waiting) > 0 && now-s.waiting[0].began > 12*time.Second:
		return fault.ErrStalled
	case s.lockLostAt != 0 && now-s.lockLostAt > time.Second:
		return errLockLost
	}
	for _, f := range s.handles {
		if err := f.trouble(); err != nil {
			return err
		}
	}
	return nil
}

// cut ends all calls with why. The locks stay until the storage has answered them.
func (s *stack) cut(why error) {
	if s.lost != nil {
		return
	}
	s.lost, s.unfenced = why, s.exposing()
	for _, c := range s.waiting {
		then := c.then
		c.then = nil
		s.p.soon(func() { then(why) })
	}
	s.letGo()
}

func (s *stack) letGo() {
	if !s.closing {
		s.closing = true
		s.closeIfIdle()
	}
}

func (s *stack) closeIfIdle() {
	p := s.p
	if !s.closing || len(s.waiting) > 0 || p.dead && p.off {
		return
	}
	p.submit(false, func() {
		for _, l := range s.locked {
			if l.lock == s {
				l.lock = nil
			}
		}
		p.soon(func() {
			closeAll(s.handles)
			p.stacks = slices.DeleteFunc(p.stacks, func(other *stack) bool { return other == s })
			if s.released != nil {
				s.released()
			}
		})
	})
}

// closeHandles waits a while for the locks to go.
func (s *stack) closeHandles(limit time.Duration, then func(error)) {
	s.cut(errClosed)
	if !slices.Contains(s.p.stacks, s) {
		then(nil)
		return
	}
	s.released = func() {
		s.released = nil
		then(nil)
	}
	s.p.after(limit, func() {
		if s.released != nil {
			s.released = nil
			then(fault.ErrStalled)
		}
	})
}
