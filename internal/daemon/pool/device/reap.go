package device

import (
	"errors"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/extents"
	"github.com/cardd/cardd/internal/leaf/wake"
)

// Each of up to maxRounds takes up to maxReaped files apart, by pagesPerStep of their maps at a time.
const maxRounds, maxReaped, pagesPerStep = 4, 256, 16

var errInHand = errors.New("some extents of a deleted layer are still in a node's hand")

// reap takes apart the doomed files that nobody writes. Any node may go on with one that another began.
func (s *session) reap(ledger *extents.Ledger, _ *extents.Hand) error {
	if len(ledger.Reapable()) == 0 || s.reaping.Load() >= maxRounds {
		return nil
	}
	seized, err := s.trade(deal{then: func(_ *catalog.State, l *extents.Ledger, h *extents.Hand) (extents.Holding, error) {
		return l.Seize(h, extents.Holding{Slots: l.Reapable().First(maxReaped)}), nil
	}})
	if err != nil || seized.Empty() {
		return err
	}
	s.reaping.Add(1)
	// Most of the work is a wait, which the next deletion need not sit out.
	s.chores.Go(func() {
		defer s.reaping.Add(-1)
		if err := s.reapSeized(seized); err != nil {
			s.d.log.Debug("cannot take deleted layers apart now", zap.Error(err))
		}
	})
	return nil
}

func (s *session) reapSeized(seized extents.Holding) (err error) {
	files := map[uint32]extents.Slot{}
	err = s.writing(func(m *mount) error {
		for n := range seized.Slots.All() {
			if files[n], err = markRemoved(m, n); err != nil {
				return err
			}
		}
		return nil
	})
	// Readers take no lock. Each looks at its slot again once its lease is over.
	if err != nil || !wake.Pause(s.ctx, nil, s.d.timing.readerLease*5/4) {
		s.forget(seized)
		return err
	}
	for n := range seized.Slots.All() {
		slot := extents.Holding{Slots: extents.Of(n)}
		failure := s.dismantle(n, files[n])
		if errors.Is(failure, errInHand) {
			_, _ = s.trade(deal{settle: slot}) // or else it is a stray
		} else if failure != nil {
			s.forget(slot)
		}
		err = errors.Join(err, failure)
	}
	return err
}

// markRemoved returns the file that goes with the slot, or the zero Slot if none does.
func markRemoved(m *mount, n uint32) (extents.Slot, error) {
	slot, err := m.readSlot(n)
	if errors.Is(err, extents.ErrDamaged) || err == nil && slot.Kind == extents.Vacant {
		return extents.Slot{}, nil
	}
	if err != nil || slot.Removed {
		return slot, err
	}
	slot.Removed = true
	return slot, m.writeSlot(n, slot)
}

// seizeAll is seize, but fails with errInHand too if it left something in a hand.
func (s *session) seizeAll(set extents.Runs) (extents.Holding, error) {
	var left bool
	seized, err := s.trade(deal{then: func(_ *catalog.State, l *extents.Ledger, h *extents.Hand) (extents.Holding, error) {
		left = len(set.Within(l.InHands().Extents)) > 0
		return l.Seize(h, extents.Holding{Extents: set}), nil
	}})
	if err == nil && left {
		err = errInHand
	}
	return seized, err
}

// dismantle frees a file's extents and then its slot. Extents that only a damaged map lists stay taken.
func (s *session) dismantle(n uint32, slot extents.Slot) error {
	var own extents.Holding
	if slot.Kind != extents.Vacant {
		var err error
		if own, err = s.empty(slot); err != nil {
			return err
		}
	}
	if err := s.writing(func(m *mount) error { return m.writeSlot(n, extents.Slot{}) }); err != nil {
		s.forget(own)
		return err
	}
	own.Slots = extents.Of(n)
	return s.free(own)
}

// empty frees a file's data, and returns the extents of its map, seized.
func (s *session) empty(slot extents.Slot) (own extents.Holding, err error) {
	// The head is the lock on the file, which a twin may name too.
	if own, err = s.seizeAll(extents.Of(slot.Head)); err != nil || own.Empty() {
		return own, err
	}
	var t tree
	if err = s.writing(func(m *mount) (err error) { t, err = readTree(m, slot); return err }); err == nil {
		if err = s.freeData(&t); err == nil && len(t.root) > 0 {
			var rest extents.Holding
			rest, err = s.seizeAll(extents.Of(t.root...))
			own = own.Plus(rest)
		}
	}
	if err == nil {
		return own, nil
	}
	if errors.Is(err, extents.ErrDamaged) { // the head may be another file's by now
		err = nil
	}
	_, failure := s.trade(deal{settle: own})
	return extents.Holding{}, errors.Join(err, failure)
}

func (s *session) freeData(t *tree) (err error) {
	for first, end := int64(extents.FirstMapPage), t.MapPages(t.Size); first < end; first += pagesPerStep {
		switch failure := s.freePages(t, first, min(first+pagesPerStep, end)); {
		case errors.Is(failure, errInHand):
			err = failure
		case failure != nil:
			return failure
		}
	}
	return err
}

func (s *session) freePages(t *tree, first, end int64) error {
	var seized extents.Holding
	var inHand error
	err := s.writing(func(m *mount) (err error) {
		pages := map[int64]*extents.Map{}
		var listed extents.Runs
		for n := first; n < end; n++ {
			if entries, err := t.readPage(m.medium, n); err == nil {
				pages[n], listed = entries, listed.Plus(entries.Extents())
			} else if !errors.Is(err, extents.ErrDamaged) {
				return err
			}
		}
		if len(listed) == 0 {
			return nil
		}
		if seized, inHand = s.seizeAll(listed); inHand != nil && !errors.Is(inHand, errInHand) {
			return inHand
		}
		for n, entries := range pages {
			before := *entries
			for i, extent := range entries {
				if seized.Extents.Has(extent) {
					entries[i] = 0
				}
			}
			if *entries != before {
				err = errors.Join(err, t.writePage(m.medium, n, entries))
			}
		}
		return err
	})
	if err != nil {
		s.forget(seized)
		return err
	}
	if seized.Empty() {
		return inHand
	}
	if err := s.free(seized); err != nil {
		return err
	}
	return inHand
}
