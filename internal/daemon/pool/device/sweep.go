package device

import (
	"errors"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/extents"
)

// sweeper finds out what became of the extents and slots that a lost node, or a
// failed call, left in doubt.
type sweeper struct {
	*session
	// endedAt is when each hand was first seen to have ended.
	endedAt map[uint64]time.Duration
}

func (w *sweeper) round(ledger *extents.Ledger, _ *extents.Hand) error {
	return errors.Join(w.inherit(ledger), w.sweepStrays())
}

// inherit takes over the hands that no write can come from any more.
func (w *sweeper) inherit(ledger *extents.Ledger) error {
	var due []uint64
	endedAt := map[uint64]time.Duration{}
	for _, h := range ledger.EndedHands(w.d.cluster.State()) {
		since, known := w.endedAt[h.ID]
		if !known {
			since = w.d.now()
		}
		// A hand that closed with nothing in doubt has no write on its way.
		certain := h.Closed && h.Minus(extents.Holding{Slots: ledger.Descriptions}).Empty()
		if endedAt[h.ID] = since; certain || w.d.now()-since >= w.d.timing.grace {
			due = append(due, h.ID)
		}
	}
	if w.endedAt = endedAt; len(due) == 0 {
		return nil
	}
	if err := w.fence(""); err != nil {
		return err
	}
	inherited, err := w.trade(deal{then: func(_ *catalog.State, l *extents.Ledger, h *extents.Hand) (all extents.Holding, _ error) {
		for _, id := range due {
			if ended := l.Hand(id); ended != nil {
				all = all.Plus(l.Inherit(h, ended))
			}
		}
		return all, nil
	}})
	if err != nil {
		return err
	}
	if err := w.sweep(inherited); err != nil || inherited.Empty() {
		return err
	}
	w.d.log.Info("sorted out the extents that a lost node had in hand", zap.Int("extents", inherited.Extents.Count()))
	return nil
}

// strays is empty while a write that failed may still land.
func (s *session) strays(hand *extents.Hand) extents.Holding {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.doubtedAt != 0 && s.d.now()-s.doubtedAt < s.d.timing.grace {
		return extents.Holding{}
	}
	return hand.Minus(s.held)
}

func (w *sweeper) sweepStrays() error {
	// Only between two trades is it certain what nothing here keeps track of.
	w.trading.Lock()
	_, hand, err := w.ledger(w.d.cluster.State())
	none, inOrder := err != nil || w.strays(hand).Empty(), false
	w.track(func() { inOrder = err == nil && hand.Minus(w.held).Empty() })
	if w.trading.Unlock(); inOrder {
		w.swept()
	}
	if none {
		return err
	}
	claimed, err := w.trade(deal{then: func(_ *catalog.State, _ *extents.Ledger, h *extents.Hand) (extents.Holding, error) {
		return w.strays(h), nil
	}})
	if err != nil {
		return err
	}
	return w.sweep(claimed)
}

// sweep settles what the device names, and frees the rest. No other node can
// change that meanwhile, since all of it is in this hand.
func (s *session) sweep(doubtful extents.Holding) error {
	if doubtful.Empty() {
		return nil
	}
	used, files, err := s.examine(doubtful)
	if err != nil {
		s.forget(doubtful)
		return err
	}
	_, err = s.trade(deal{settle: used, then: func(state *catalog.State, l *extents.Ledger, _ *extents.Hand) (extents.Holding, error) {
		doomUnnamed(state, l, s.ID, files.layers)
		l.Doom(files.leftovers)
		return extents.Holding{}, nil
	}})
	return errors.Join(err, s.free(doubtful.Minus(used)))
}

// unfinished are the files in doubtful slots.
type unfinished struct {
	layers map[string]uint32
	// leftovers are those that no catalog can name.
	leftovers extents.Runs
}

func (s *session) examine(doubtful extents.Holding) (used extents.Holding, files unfinished, err error) {
	m, err := s.d.mounted()
	if err != nil {
		return used, files, err
	}
	if m.ID != s.ID {
		return used, files, s.d.errOtherPool(m.ID, s.ID.String())
	}
	files.layers = map[string]uint32{}
	for n := range doubtful.Slots.All() {
		slot, err := m.readSlot(n)
		switch {
		case errors.Is(err, extents.ErrDamaged):
		case err != nil:
			return used, files, err
		case slot.Kind == extents.Vacant:
			continue
		case slot.Removed:
			files.leftovers = files.leftovers.Plus(extents.Of(n))
		case slot.Kind == extents.Layer:
			files.layers[slot.Name] = n
		}
		used.Slots = used.Slots.Plus(extents.Of(n))
	}
	if len(doubtful.Extents) > 0 {
		found, err := s.survey(m)
		if err != nil {
			return used, files, err
		}
		if used.Extents = doubtful.Extents.Within(found.extents()); len(found.damage) > 0 {
			s.d.log.Error("unused extents stay taken, since the pool is damaged; run `cardd pool check`", zap.Error(found.damage[0]))
			used.Extents = doubtful.Extents
		}
	}
	// What was read may not be durable yet.
	return used, files, s.writing(nothing)
}

// survey reads the maps of all files while other nodes work. A file changes its
// slot at most twice, as a draft and when it is replaced, so one of three passes meets it.
func (s *session) survey(m *mount) (*survey, error) {
	found := newSurvey(m)
	for range 3 {
		state, err := s.sync()
		if err != nil {
			return nil, err
		}
		ledger, _, err := s.ledger(state)
		if err != nil {
			return nil, err
		}
		if err := found.add(s.ctx, ledger.TakenSlots()); err != nil {
			return nil, err
		}
	}
	return found, nil
}
