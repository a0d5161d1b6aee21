package device

import (
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/extents"
)

// deal is one change of the hand.
type deal struct {
	settle, release extents.Holding
	// then, if not nil, returns what the caller is to keep track of. It may run many times.
	then func(*catalog.State, *extents.Ledger, *extents.Hand) (extents.Holding, error)
}

// trade makes a deal. Whatever a failure leaves in the hand is a stray.
func (s *session) trade(d deal) (gained extents.Holding, err error) {
	s.trading.Lock()
	defer s.trading.Unlock()
	d.settle.Extents = d.settle.Extents.Plus(s.takePlaced())
	s.track(func() { s.held = s.held.Minus(d.settle.Plus(d.release)) })
	var owed uint64
	err = s.update(func(tx *catalog.Tx) error {
		ledger, hand, err := s.ledger(tx.State)
		if err != nil {
			return err
		}
		before := ledger.Serial
		ledger.Settle(hand, d.settle)
		ledger.Release(hand, d.release)
		hand.Spare, hand.Sees, ledger.Noted = s.unusedCount(), s.sees.Load(), max(ledger.Noted, s.noted.Load())
		if d.then != nil {
			if gained, err = d.then(tx.State, ledger, hand); err != nil {
				return err
			}
		}
		if owed = 0; ledger.Serial > before {
			owed = ledger.Serial
		}
		return ledger.Save(tx)
	})
	if err != nil {
		return extents.Holding{}, err
	}
	s.owed.Store(max(s.owed.Load(), owed))
	s.track(func() { s.held = s.held.Plus(gained) })
	return gained, nil
}

func (s *session) track(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
}

// seize takes into the hand the part of some that no other has.
func (s *session) seize(some extents.Holding) (extents.Holding, error) {
	return s.trade(deal{then: func(_ *catalog.State, l *extents.Ledger, h *extents.Hand) (extents.Holding, error) {
		return l.Seize(h, some), nil
	}})
}

// forget makes strays of what a failed write has left in doubt.
func (s *session) forget(some extents.Holding) {
	if !some.Empty() {
		s.track(func() { s.held, s.doubtedAt = s.held.Minus(some), s.d.now() })
	}
}

// place notes that a map durably names these extents. The next trade settles them.
func (s *session) place(set extents.Runs) {
	if len(set) > 0 {
		s.track(func() { s.placed = s.placed.Plus(set) })
	}
}

func (s *session) takePlaced() (placed extents.Runs) {
	s.mu.Lock()
	defer s.mu.Unlock()
	placed, s.placed = s.placed, nil
	return placed
}
