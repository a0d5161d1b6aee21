package device

import (
	"context"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/extents"
	"github.com/cardd/cardd/internal/leaf/wake"
)

// accountant tells the ledger what has changed on this node. It never waits for the device.
type accountant struct {
	*session
	doomed     extents.Runs
	reportedAt time.Duration
}

func (a *accountant) round(ledger *extents.Ledger, hand *extents.Hand) error {
	if len(ledger.Doomed.Minus(a.doomed)) > 0 {
		a.hope()
	}
	a.doomed = ledger.Doomed
	heeded := a.unwritten(hand.Unheeded)
	due := a.d.now()-a.reportedAt >= a.d.timing.tick || len(hand.Slots.Within(ledger.Doomed)) > 0
	if len(heeded) == 0 && !due {
		return nil
	}
	a.reportedAt = a.d.now()
	return a.report(ledger, hand, heeded)
}

// unwritten leaves out the slots that are open for writing. No doomed one is opened anew.
func (s *session) unwritten(slots extents.Runs) extents.Runs {
	s.mu.Lock()
	defer s.mu.Unlock()
	for f := range s.writers {
		if slots.Has(f.address.Slot) {
			slots = slots.Minus(extents.Of(f.address.Slot))
		}
	}
	return slots
}

func (s *session) report(ledger *extents.Ledger, hand *extents.Hand, heeded extents.Runs) error {
	finished := s.finishedIntents(ledger)
	s.mu.Lock()
	placed := len(s.placed) > 0
	s.mu.Unlock()
	if len(heeded)+len(finished) == 0 && !placed && hand.Spare == s.unusedCount() && hand.Sees == s.sees.Load() && ledger.Noted >= s.noted.Load() {
		return nil
	}
	var slots extents.Runs
	for _, slot := range finished {
		slots = slots.Plus(extents.Of(slot))
	}
	_, err := s.trade(deal{settle: extents.Holding{Slots: slots}, then: func(state *catalog.State, l *extents.Ledger, h *extents.Hand) (extents.Holding, error) {
		doomUnnamed(state, l, s.ID, finished)
		h.Unheeded = h.Unheeded.Minus(heeded)
		return extents.Holding{}, nil
	}})
	return err
}

// doomUnnamed gives up those of some files, by name, that no layer of the catalog is.
func doomUnnamed(state *catalog.State, l *extents.Ledger, pool extents.ID, files map[string]uint32) {
	if len(files) == 0 {
		return
	}
	named := extents.Named(state, pool.String())
	for name, slot := range files {
		if _, entered := named[name]; !entered {
			l.Doom(extents.Of(slot))
		}
	}
}

// Report brings this node's part of the ledger up to date, and gives deleted
// layers a moment to be taken apart.
func (d *Device) Report(ctx context.Context) error {
	s, err := d.current()
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, d.timing.patience)
	defer cancel()
	for {
		changed := d.cluster.Changed()
		ledger, hand, err := s.ledger(d.cluster.State())
		if err != nil {
			return err
		}
		if len(ledger.Doomed) == 0 || !wake.Pause(ctx, changed, d.timing.tick) {
			return s.report(ledger, hand, nil)
		}
	}
}

// Space is the room for layers as the ledger has it. It does no I/O, and fails while the device does.
func (d *Device) Space() (total, free int64, noMoreLayers bool, err error) {
	s, err := d.current()
	if last := d.lastLook.Load(); err == nil && last != nil {
		err = *last
	}
	if err != nil {
		return 0, 0, false, err
	}
	ledger, _, err := s.ledger(d.cluster.State())
	if err != nil {
		return 0, 0, false, err
	}
	total, free = ledger.Space()
	return total, free, int(ledger.Slots())-ledger.TakenSlots().Count() <= ledger.Reserve(), nil
}
