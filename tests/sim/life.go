package main

import (
	"errors"
	"slices"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/extents"
	"github.com/cardd/cardd/internal/leaf/fault"
)

// intent is a slot that stays in the hand until the catalog names its layer, or never will.
type intent struct {
	extents.Address
	until time.Duration
	users int
}

// giveUp ends one use, and has the layer collected unless the catalog names it.
func (i *intent) giveUp() { i.users, i.until = i.users-1, 0 }

// distrust leaves the slot to the sweep, since a write to it has failed.
func (s *session) distrust(i *intent) {
	s.intents = slices.DeleteFunc(s.intents, func(other *intent) bool { return other == i })
	s.forget(extents.Holding{Slots: extents.Of(i.Slot)})
}

func (s *session) grantSlot(layer string) (uint32, error) {
	granted, err := s.trade(deal{then: func(_ *catalog.State, l *extents.Ledger, h *extents.Hand) (granted extents.Holding) {
		if slot, ok := l.GrantSlot(h, false); ok {
			granted.Slots = extents.Of(slot)
			h.Make(slot, layer)
		}
		return granted
	}})
	if granted.Empty() {
		return 0, errors.Join(err, fault.ErrNoSpace)
	}
	return granted.Slots[0].Start, nil
}

// create names a layer and makes its empty file.
func (p *process) create(volume, parent string) (record catalog.Layer, i *intent, err error) {
	s, err := p.attached()
	if err != nil {
		return record, nil, err
	}
	record = p.w.newLayer(volume, parent)
	slot, err := s.grantSlot(record.ID)
	if err != nil {
		return record, nil, err
	}
	record = extents.Place(record, poolID, volume, slot)
	i = &intent{Address: addressOf(record), until: p.clock() + intentLife, users: 1}
	s.intents = append(s.intents, i)
	head, err := s.take()
	if err != nil {
		i.giveUp()
		return record, nil, err
	}
	file := p.w.layers[record.ID]
	err = s.writing(func() error {
		err := s.send(toData, false, func() { s.d.extents[head][0].put(page{file: file, isMap: true}) })
		if err == nil {
			err = s.flush()
		}
		if err != nil {
			return err
		}
		return s.writeSlot(toSlot, slot, slotPage{name: record.Name, file: file, head: head})
	})
	if i.users--; err != nil {
		s.forget(extents.Holding{Extents: extents.Of(head)})
		s.distrust(i)
		return record, nil, err
	}
	s.say("creates %s", record.Name)
	s.placed = s.placed.Plus(extents.Of(head))
	return record, i, nil
}

// remove dooms a layer's file, if it exists.
func (p *process) remove(a extents.Address) error {
	errVacated := errors.New("a slot has changed hands")
	for {
		seen := p.w.device.ledgerAt(p.catalog).Vacated
		if _, err := p.find(a); err != nil {
			return nil
		}
		err := p.editLedger(func(_ *catalog.State, l *extents.Ledger) error {
			if l.Vacated != seen {
				return errVacated
			}
			l.Doom(extents.Of(a.Slot))
			return nil
		})
		if !errors.Is(err, errVacated) {
			return err
		}
	}
}
