package device

import (
	"context"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/conf"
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
	for slot := range slots.All() {
		if s.writers[slot] > 0 {
			slots = slots.Minus(extents.Of(slot))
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

// grow follows a device that has grown on every node, and mends the superblocks.
func (s *session) grow(ledger *extents.Ledger, _ *extents.Hand) error {
	if s.owed.Load() > s.noted.Load() {
		if err := s.writing(nothing); err != nil {
			return err
		}
	}
	seen := s.lastLabel.Swap(nil)
	stale := seen != nil && (seen.flawed || seen.Extents < ledger.Extents)
	if ledger.Grower != s.hand && (ledger.Grower != 0 || ledger.Room(s.d.cluster.State()) <= ledger.Extents && !stale) {
		return nil
	}
	var before, after extents.Geometry
	_, err := s.trade(deal{then: func(state *catalog.State, l *extents.Ledger, _ *extents.Hand) (extents.Holding, error) {
		if before, after = l.Geometry, (extents.Geometry{}); l.Grower == 0 || l.Grower == s.hand {
			l.Grower, after = s.hand, extents.Geometry{ExtentSize: l.ExtentSize, Extents: max(l.Extents, l.Room(state))}
		}
		return extents.Holding{}, nil
	}})
	if err != nil || after.Extents == 0 {
		return err
	}
	err = s.writing(func(m *mount) error {
		if m.Cluster != s.Cluster {
			return s.d.errForeign(m.Cluster)
		}
		if err := eachRun(m.medium, after, after.Tables().Minus(before.Tables()), m.Trim); err != nil {
			return err
		}
		if err := m.Flush(); err != nil {
			return err
		}
		return writeLabel(m.medium, extents.Superblock{Geometry: after, ID: s.ID, Cluster: s.Cluster}, m.at)
	})
	if err != nil {
		return err
	}
	_, err = s.trade(deal{then: func(_ *catalog.State, l *extents.Ledger, _ *extents.Hand) (extents.Holding, error) {
		l.Grow(after.Extents)
		l.Grower = 0
		return extents.Holding{}, nil
	}})
	switch {
	case err == nil && after != before:
		s.d.log.Info("the pool has grown", zap.Stringer("size", conf.Size(after.Offset(after.Extents))))
	case err == nil:
		s.d.log.Warn("wrote the pool's superblocks anew, since one was not as it should be")
	}
	return err
}
