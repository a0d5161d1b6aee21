package layer

import (
	"errors"
	"slices"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/pool"
	"github.com/cardd/cardd/internal/leaf/stall"
)

// copyStep is how much a long copy moves between two checks for cancellation.
const copyStep = 4 << 20

// Absorb copies into the open layer what the depth layers beneath it hold, for
// a few MiB from off, and returns where to go on. The volume reads the same.
func (c *Chain) Absorb(off int64, depth int) (next int64, err error) {
	defer c.commits.changed(nil)
	c.top.spending.RLock()
	defer c.top.spending.RUnlock()
	return absorb(c.top.qcow2, c.view[1:1+depth], c.view[1+depth:], off, c.Size())
}

func absorb(into *backend.Qcow2, from, rest view, off, size int64) (next int64, err error) {
	layer, run, err := from.resolve(off, size-off)
	// Past its end, a layer hides what a larger one beneath it holds.
	hides := len(rest) > 0 && off < rest.Size() && slices.ContainsFunc(from, func(l link) bool { return off >= l.view.Size() })
	if err != nil || layer == nil && !hides {
		return off + run, err
	}
	run = min(run, copyStep)
	return off + run, into.Absorb(off, run)
}

// Rebase names parent, or with the zero Layer nothing, in the open layer's
// header. Only QEMU goes by that name; cardd follows the catalog.
func (c *Chain) Rebase(parent catalog.Layer) error {
	top, _ := c.store.Pool.Locate(c.top.record)
	parent, _ = c.store.Pool.Locate(parent)
	return c.top.qcow2.Rebase(c.view[1:].orNil(), pool.BackingName(top, parent), parent.Format)
}

// Draft is a merged layer that has not taken the place of the original yet.
type Draft struct {
	store           *Store
	layer, replaces catalog.Layer
	// Discard removes what is left of the draft. It follows Replace too.
	Discard func()
}

// Replace durably puts the draft in the original's place.
func (d *Draft) Replace() error {
	d.store.Describe() // so that it takes either file
	return stall.Do(pool.Place(d.replaces), pool.Patience, func() error { return d.store.Pool.Replace(d.replaces, d.layer) })
}

// WriteMerged drafts a layer of a volume that reads as the sealed layer chain[0]
// does, but lies directly over chain[2]. An error from step ends it.
func (s *Store) WriteMerged(volume string, chain []catalog.Layer, step func(done, total int64) error) (*Draft, error) {
	child, err := s.Pool.Locate(chain[0])
	if err != nil {
		return nil, err
	}
	draft, discard, err := s.Pool.Draft(volume, child)
	if err != nil {
		return nil, err
	}
	if err := s.merge(draft, chain, step); err != nil {
		discard()
		return nil, err
	}
	return &Draft{store: s, layer: draft, replaces: child, Discard: discard}, nil
}

func (s *Store) merge(draft catalog.Layer, chain []catalog.Layer, step func(done, total int64) error) (err error) {
	source, err := s.acquire(chain)
	if err != nil {
		return err
	}
	defer s.release(source)
	size := source.view.Size()
	parent, _ := s.Pool.Locate(chain[2]) // only QEMU goes by this name
	// Reading through to the source makes Absorb copy from it.
	merged, err := s.openNew(draft, parent, size, source.view)
	if err != nil {
		return err
	}
	defer func() { err = finishNew(merged, err) }()
	pair, rest := view{{image: source.image}, {image: source.parent.image}}, view{{image: source.parent.parent.image}}
	for off := int64(0); off < size; {
		if off, err = absorb(merged.qcow2, pair, rest, off, size); err != nil {
			return err
		}
		if err := step(off, size); err != nil {
			return err
		}
	}
	return nil
}

// openNew creates a draft and opens it under watch, so that writing it cannot hang.
func (s *Store) openNew(record, parent catalog.Layer, size int64, below backend.Disk) (*image, error) {
	record.Size = size
	if err := stall.Do(pool.Place(record), pool.Patience, func() error { return s.Pool.Create(record, parent) }); err != nil {
		return nil, err
	}
	return s.openEmpty(record, below)
}

// openEmpty opens for writing a layer that no other node knows of.
func (s *Store) openEmpty(record catalog.Layer, below backend.Disk) (*image, error) {
	h, err := s.openHandle(record, opening{limit: openLimit})
	if err != nil {
		return nil, err
	}
	return newImage(record, s.guard(record, h, nil), below, false)
}

// finishNew closes a draft, and makes it durable unless writing it failed.
func finishNew(out *image, err error) error {
	if err == nil {
		err = out.view.Flush()
	}
	return errors.Join(err, out.view.Close())
}
