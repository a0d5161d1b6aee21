package device

import (
	"context"
	"crypto/rand"
	"errors"
	"io/fs"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/extents"
	"github.com/cardd/cardd/internal/leaf/fault"
)

// grantSlot calls note, if it is not nil, within the same trade.
func (s *session) grantSlot(urgent bool, note func(l *extents.Ledger, h *extents.Hand, slot uint32)) (uint32, error) {
	granted, err := s.trade(deal{then: func(_ *catalog.State, l *extents.Ledger, h *extents.Hand) (extents.Holding, error) {
		slot, ok := l.GrantSlot(h, urgent)
		if !ok {
			return extents.Holding{}, fault.Errorf(backend.ErrNoSpace, "the pool %s is full: it has room for no more layers; delete volumes or snapshots", s.d.location)
		}
		if note != nil {
			note(l, h, slot)
		}
		return extents.Holding{Slots: extents.Of(slot)}, nil
	}})
	if err != nil {
		return 0, err
	}
	return granted.Slots[0].Start, nil
}

// Name finds a place for a new layer of a volume. Unless the catalog has the layer soon, it is collected.
func (d *Device) Name(volume string, layer catalog.Layer) (catalog.Layer, error) {
	s, err := d.attached()
	if err != nil {
		return layer, err
	}
	slot, err := s.grantSlot(false, func(_ *extents.Ledger, h *extents.Hand, slot uint32) { h.Make(slot, layer.ID) })
	if err != nil {
		return layer, err
	}
	layer = extents.Place(layer, s.ID.String(), volume, slot)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.intents[layer.Name] = &intent{slot: slot, until: d.now() + intentLife}
	return layer, nil
}

// Keep holds a layer from Name until done. It is then collected, unless the catalog has it.
func (d *Device) Keep(a extents.Address) (done func()) {
	s, err := d.current()
	if err != nil {
		return func() {} // it goes with the hand
	}
	end, _ := s.use(a.Name)
	return func() { end(false) }
}

func (d *Device) errLapsed(a extents.Address) error {
	return unavailable("the new layer %s was given up, since this node lost touch with the pool %s; try again", a.Name, d.location)
}

// Create makes the empty image of a layer from Name. With forMerge, its first merge need not wait for readers.
func (d *Device) Create(a extents.Address, image backend.ImageInfo, forMerge bool) (err error) {
	s, err := d.attached()
	if err != nil {
		return err
	}
	done, ok := s.use(a.Name)
	if !ok {
		return d.errLapsed(a)
	}
	defer func() { done(err == nil) }()
	var header extents.Header
	if forMerge {
		header.Merges = bornMerging
	}
	if err = s.createFile(a, extents.Layer, header); err != nil {
		if !errors.Is(err, backend.ErrNoSpace) {
			s.distrust(a)
		}
		return err
	}
	f, err := s.openArmed(a)
	if err != nil {
		return err
	}
	return errors.Join(backend.FormatQcow2(f, image), f.Close())
}

func (s *session) createFile(a extents.Address, kind extents.Kind, header extents.Header) error {
	head, err := s.take(1, kind == extents.Description)
	if err != nil {
		return err
	}
	t := tree{Geometry: s.Geometry, head: head[0].Start, Header: header}
	rand.Read(t.file[:])
	err = s.writing(func(m *mount) error {
		if err := errors.Join(t.writeHeader(m.medium), t.writeRoot(m.medium)); err != nil {
			return err
		}
		if err := m.Flush(); err != nil {
			return err
		}
		return m.writeSlot(a.Slot, extents.Slot{Kind: kind, Head: t.head, File: t.file, Name: a.Name})
	})
	if err != nil {
		s.forget(extents.Holding{Extents: head})
		return err
	}
	s.place(head)
	return nil
}

// openArmed opens a file for a writer that does not run the kill timer itself.
func (s *session) openArmed(a extents.Address) (*file, error) {
	f, err := s.d.openFile(a, s)
	if err != nil {
		return nil, err
	}
	if f.disarm, err = s.arm(); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

// Open opens a layer. With o.Fence it first shuts out former owners, and the
// caller runs the kill timer; the catalog keeps two owners apart.
func (d *Device) Open(layer string, a extents.Address, o backend.Options) (backend.Disk, error) {
	f, err := d.openLayer(layer, a, o)
	if err != nil {
		return nil, err
	}
	return f.asDisk()
}

func (d *Device) openLayer(layer string, a extents.Address, o backend.Options) (*file, error) {
	if o.ReadOnly {
		return d.openFile(a, nil)
	}
	s, err := d.attached()
	if err != nil {
		return nil, err
	}
	if !o.Fence {
		return s.openArmed(a)
	}
	if err := s.fence(layer); err != nil {
		return nil, err
	}
	return d.openFile(a, s)
}

// Exists reports whether the layer is known to exist.
func (d *Device) Exists(a extents.Address) bool {
	_, _, err := d.find(a)
	return err == nil
}

// Remove gives a layer up. Its extents are free once no node can use them any more.
func (d *Device) Remove(a extents.Address) error {
	ctx, cancel := context.WithTimeout(context.Background(), d.timing.patience)
	defer cancel()
	errVacated := errors.New("a slot has changed hands")
	for {
		seen, err := extents.Load(d.cluster.State(), a.Pool)
		if err != nil {
			return err
		}
		if _, _, err := d.find(a); errors.Is(err, fs.ErrNotExist) {
			d.Keep(a)()
			return nil
		} else if err != nil && !errors.Is(err, extents.ErrDamaged) { // a damaged slot is of use to no layer
			return err
		}
		err = d.cluster.Update(ctx, func(tx *catalog.Tx) error {
			ledger, err := extents.Load(tx.State, a.Pool)
			switch {
			case err != nil:
				return err
			case ledger.Vacated != seen.Vacated: // perhaps this one, to another file
				return errVacated
			}
			ledger.Doom(extents.Of(a.Slot))
			return ledger.Save(tx)
		})
		if !errors.Is(err, errVacated) {
			return err
		}
	}
}
