package store

import (
	"github.com/cardd/cardd/internal/leaf/meter"
)

const (
	// Foreign blocks and fresh duplicates each keep a 16th of a set while they are in
	// use, so that a busy node can still merge misses and notice reuse.
	reserveDivisor = 16
	// foreignGrace is how long an unused foreign block keeps its place in that reserve.
	foreignGrace Time = 60_000
	// ownGrace is how long an unused own block is safe from foreign blocks.
	ownGrace Time = 600_000
	// expectedGrace is how long a block stays expected past its time.
	expectedGrace = 2_000
	// samples is the number of slots compared where a queue is not sorted by value.
	samples = 16
	maxUses = 3
)

// replacement orders the blocks of a pair of queues, small and main.
type replacement interface {
	// admit chooses the queue for a block that joins the pair.
	admit(s *set, w way) queueID
	// reuse notes another use of a block in the pair.
	reuse(s *set, w way)
	// victim chooses a block from the pair, which is not empty.
	victim(s *set) way
}

// queueFor is where a slot's flags say it belongs.
func (s *set) queueFor(w way) queueID {
	switch flags := s.slot(w).Flags; {
	case flags&Expected != 0:
		return expected
	case flags&Foreign != 0 && flags&Duplicate != 0:
		return redundant
	case flags&Foreign != 0:
		return s.foreign.admit(s, w)
	case flags&Duplicate != 0 && flags&frequent == 0:
		return copies
	default:
		return s.own.admit(s, w)
	}
}

// Credits are the bytes of a read from RAM that count for another source. See Entry.Credit.
type Credits [meter.SourceCount]int32

// use notes that this node read or wrote some parts of a block. credits may be nil.
func (s *set) use(w way, sl *slot, parts Mask, credits *Credits) {
	if sl.Flags&(Prefetched|Expected|Foreign) != 0 {
		if sl.Flags&Prefetched != 0 {
			s.store.prefetchUsed.Add(1)
		}
		sl.Flags &^= Prefetched | Expected | Foreign
		sl.Hops, sl.Origin = 0, 0
		s.move(w, s.queueFor(w))
	}
	sl.At = s.store.Now()
	if sl.Credit != meter.RAM {
		if credits != nil {
			credits[sl.Credit] += int32(s.store.Bytes(parts &^ sl.seen))
		}
		if sl.seen&parts != 0 {
			sl.Credit = meter.RAM
		}
	}
	if sl.seen&parts != 0 {
		s.reuse(w, sl)
		sl.seen = 0
	}
	sl.seen |= parts
}

func (s *set) reuse(w way, sl *slot) {
	sl.uses = min(sl.uses+1, maxUses)
	switch sl.queue {
	case ownSmall, ownMain:
		s.own.reuse(s, w)
	case foreignSmall, foreignMain:
		s.foreign.reuse(s, w)
	}
}

func (s *set) ownCount() int     { return s.queues[ownSmall].length + s.queues[ownMain].length }
func (s *set) foreignCount() int { return s.queues[foreignSmall].length + s.queues[foreignMain].length }

// age is the time since the last use of a queue's oldest block.
func (s *set) age(id queueID) Time {
	if w := s.queues[id].oldest; w != 0 {
		return s.slot(w).Age(s.store.Now())
	}
	return 0
}

// victim chooses the least valuable block of a set that is not empty: first
// what another node also has, then foreign blocks, and this node's own blocks last.
func (s *set) victim(forForeign bool) way {
	s.expire()
	if w := s.queues[redundant].oldest; w != 0 {
		return w
	}
	reserve := s.limit / reserveDivisor
	for s.queues[copies].length > reserve {
		w := s.queues[copies].oldest
		sl := s.slot(w)
		if sl.uses == 0 {
			s.ghosts.add(sl.Key)
			return w
		}
		sl.Flags |= frequent
		s.move(w, s.queueFor(w))
	}
	own, foreign := s.ownCount(), s.foreignCount()
	switch {
	case s.queues[expected].length > s.limit/2:
		return s.furthest()
	case forForeign && s.age(ownSmall) > ownGrace:
		return s.queues[ownSmall].oldest
	case forForeign && s.age(ownMain) > ownGrace:
		return s.queues[ownMain].oldest
	case foreign > reserve, foreign > 0 && own == 0,
		!forForeign && max(s.age(foreignSmall), s.age(foreignMain)) > foreignGrace:
		return s.foreign.victim(s)
	case own > 0:
		return s.own.victim(s)
	case s.queues[copies].length > 0:
		return s.queues[copies].oldest
	default:
		return s.furthest()
	}
}

// expire turns expected blocks whose time has long passed into ordinary ones.
func (s *set) expire() {
	now := s.store.Now()
	for range 2 {
		w := s.queues[expected].oldest
		if w == 0 || int32(now-s.slot(w).At) < expectedGrace {
			return
		}
		s.slot(w).Flags &^= Expected
		s.move(w, s.queueFor(w))
	}
}

// furthest chooses the expected block that is needed last, or else one that
// was not read when it should have been.
func (s *set) furthest() way {
	q, now := &s.queues[expected], s.store.Now()
	best := q.oldest
	if int32(now-s.slot(best).At) > 0 {
		return best
	}
	for w, n := q.newest, 0; w != 0 && n < samples; w, n = s.slot(w).older, n+1 {
		if int32(s.slot(w).At-s.slot(best).At) > 0 {
			best = w
		}
	}
	return best
}

// makeRoom frees a slot, and reports false if all are pinned.
func (s *set) makeRoom(forForeign bool) bool {
	if s.used() >= s.limit {
		s.evict(s.victim(forForeign))
	}
	for s.used()+s.queues[retired].length == len(s.slots) {
		if s.used() == 0 {
			return false
		}
		s.evict(s.victim(forForeign))
	}
	return true
}

func (s *set) evict(w way) {
	if sl := s.slot(w); sl.Valid != 0 && s.store.evicted != nil {
		if sl.uses > 0 || sl.Flags&frequent != 0 {
			sl.Flags |= Reused
		}
		s.store.evicted(&sl.Entry, s.data(w))
	}
	s.remove(w)
}
