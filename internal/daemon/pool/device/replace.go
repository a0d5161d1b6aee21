package device

import (
	"context"
	"errors"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/extents"
	"github.com/cardd/cardd/internal/leaf/wake"
)

// Replace gives a layer the file of a draft, with one sector. Until then the
// old file and the new one each have a second slot, so that a crash loses track of neither.
func (d *Device) Replace(layer, draft extents.Address) error {
	s, err := d.attached()
	if err != nil {
		return err
	}
	done, ok := s.use(draft.Name)
	if !ok {
		return d.errLapsed(draft)
	}
	defer done(false)
	locked, err := s.lockSlot(layer)
	if err != nil {
		return err
	}
	spare, err := s.grantSlot(true, nil)
	if err != nil {
		_, failure := s.trade(deal{settle: locked})
		return errors.Join(err, failure)
	}
	locked.Slots = locked.Slots.Plus(extents.Of(spare))
	if err := s.writing(func(m *mount) error { return d.swap(m, layer, draft, spare) }); err != nil {
		s.forget(locked)
		s.distrust(draft)
		return err
	}
	// The swap stands even if this fails. The sweep then finds the old file.
	_, _ = s.trade(deal{settle: locked, then: func(_ *catalog.State, l *extents.Ledger, _ *extents.Hand) (extents.Holding, error) {
		l.Doom(extents.Of(spare))
		return extents.Holding{}, nil
	}})
	return nil
}

// lockSlot seizes a layer's slot, which its maker may not have settled yet.
func (s *session) lockSlot(a extents.Address) (extents.Holding, error) {
	ctx, cancel := context.WithTimeout(s.ctx, s.d.timing.patience)
	defer cancel()
	for {
		changed := s.d.cluster.Changed()
		seized, err := s.seize(extents.Holding{Slots: extents.Of(a.Slot)})
		if err != nil || !seized.Empty() {
			return seized, err
		}
		if !wake.Pause(ctx, changed, s.d.timing.tick) {
			return seized, unavailable("another node still has the layer %s in hand; try again", a.Name)
		}
	}
}

func (d *Device) swap(m *mount, layer, draft extents.Address, spare uint32) error {
	_, old, err := d.find(layer)
	if err != nil {
		return err
	}
	_, next, err := d.find(draft)
	if err != nil {
		return err
	}
	swapped := extents.Slot{Kind: extents.Layer, Head: next.Head, File: next.File, Name: old.Name}
	old.HasTwin, old.Twin, old.Removed = true, layer.Slot, true
	next.HasTwin, next.Twin = true, layer.Slot
	if err := errors.Join(m.writeSlot(spare, old), m.writeSlot(draft.Slot, next)); err != nil {
		return err
	}
	if err := m.Flush(); err != nil {
		return err
	}
	return m.writeSlot(layer.Slot, swapped)
}
