package device

import (
	"context"
	"crypto/rand"
	"errors"
	"io/fs"
	"time"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/extents"
	"github.com/cardd/cardd/internal/leaf/fault"
	"github.com/cardd/cardd/internal/leaf/wake"
)

// intentLife outlasts every command that enters a new layer into the catalog.
const intentLife = 10 * time.Minute

// intent is a slot that stays in the hand until the catalog names its layer, or never will.
type intent struct {
	slot  uint32
	until time.Duration
	// users counts the calls that are working on the file.
	users int
}

// finishedIntents takes out those that are entered, doomed or given up, by name.
func (s *session) finishedIntents(ledger *extents.Ledger) map[string]uint32 {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.intents) == 0 {
		return nil
	}
	finished, named := map[string]uint32{}, extents.Named(s.d.cluster.State(), s.ID.String())
	for name, i := range s.intents {
		if _, entered := named[name]; i.users == 0 && (entered || ledger.Doomed.Has(i.slot) || s.d.now() >= i.until) {
			finished[name] = i.slot
			delete(s.intents, name)
		}
	}
	return finished
}

// use keeps a new layer from being collected. After done it is given up, or with
// keep has a while to enter the catalog.
func (s *session) use(name string) (done func(keep bool), ok bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	i := s.intents[name]
	if i == nil {
		return func(bool) {}, false
	}
	i.users++
	return func(keep bool) {
		s.mu.Lock()
		defer s.mu.Unlock()
		if i.users--; !keep {
			i.until = 0
		}
	}, true
}

// distrust leaves a new layer's slot to the sweep, since a write to it may be on its way.
func (s *session) distrust(a extents.Address) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.intents[a.Name] != nil {
		delete(s.intents, a.Name)
		s.held.Slots, s.doubtedAt = s.held.Slots.Minus(extents.Of(a.Slot)), s.d.now()
	}
}

func (s *session) grantSlot(urgent bool, kind extents.Kind) (uint32, error) {
	granted, err := s.trade(deal{then: func(_ *catalog.State, l *extents.Ledger, h *extents.Hand) (extents.Holding, error) {
		slot, ok := l.GrantSlot(h, urgent)
		if !ok {
			return extents.Holding{}, fault.Errorf(backend.ErrNoSpace, "the pool %s is full: it has room for no more layers; delete volumes or snapshots", s.d.location)
		}
		if kind == extents.Description {
			l.Descriptions = l.Descriptions.Plus(extents.Of(slot))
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
	slot, err := s.grantSlot(false, extents.Layer)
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

// Create makes the empty image of a layer from Name.
func (d *Device) Create(a extents.Address, image backend.ImageInfo) (err error) {
	s, err := d.attached()
	if err != nil {
		return err
	}
	done, ok := s.use(a.Name)
	if !ok {
		return d.errLapsed(a)
	}
	defer func() { done(err == nil) }()
	if err = s.createFile(a, extents.Layer); err != nil {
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

func (s *session) createFile(a extents.Address, kind extents.Kind) error {
	head, err := s.take(1, kind == extents.Description)
	if err != nil {
		return err
	}
	t := tree{Geometry: s.Geometry, head: head[0].Start}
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
	spare, err := s.grantSlot(true, extents.Layer)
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
