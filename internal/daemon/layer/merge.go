package layer

import (
	"errors"
	"sync"
	"time"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/coop"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/pool"
	"github.com/cardd/cardd/internal/leaf/stall"
)

// tidyLimit is for how long the end of a merge gives back the extents that it has emptied.
const tidyLimit = time.Minute

// Absorbing copies into the open layer what it reads from the depth layers
// beneath it. The volume reads the same.
func (c *Chain) Absorbing(depth int) Pass {
	return Pass{size: c.Size(), find: shown(c.top.image, c.view[1:1+depth], c.view[1+depth:]), move: func(off, length int64) error {
		defer c.commits.changed(nil)
		return c.top.frugally(func() error { return c.top.qcow2.Absorb(off, length) })
	}}
}

// Rebase names parent, or with the zero Layer nothing, in the open layer's
// header. Only QEMU goes by that name; cardd follows the catalog.
func (c *Chain) Rebase(parent catalog.Layer) error {
	return c.store.rebase(c.top.image, c.view[1:], parent)
}

func (s *Store) rebase(child *image, below view, parent catalog.Layer) error {
	located, _ := s.Pool.Locate(child.record)
	parent, _ = s.Pool.Locate(parent)
	return child.qcow2.Rebase(below.orNil(), pool.BackingName(located, parent), parent.Format)
}

// Rework is a sealed layer that is open for writing while others read it. So it
// keeps no log, and nothing that they may read moves or changes.
type Rework struct {
	*image
	store *Store
	below *Chain
	// announce comes before the first change of where the file's bytes lie.
	announce func() error
}

// OpenRework locks chain[0], which the catalog has as Merging. What lies beneath is read with options.
func (s *Store) OpenRework(cache *coop.Cache, chain []catalog.Layer, options coop.Options, writer Writer) (*Rework, error) {
	s.closeOutdated() // their locks are in the way
	below, err := s.OpenSealed(cache, chain[1:], 0, options)
	if err != nil {
		return nil, err
	}
	opened, err := s.openWriter(chain[0], below.view, writer)
	if err != nil {
		return nil, errors.Join(err, below.Close())
	}
	return &Rework{image: opened, store: s, below: below, announce: sync.OnceValue(opened.guard().beginMerge)}, nil
}

// Grow makes room for size bytes. What it adds reads as zeros.
func (r *Rework) Grow(size int64) error {
	// A device may have grown already. What the merge has copied there stays.
	if from, to := max(r.record.Size, r.record.Stamp.Merged), min(size, r.view.Size()); r.qcow2 == nil && r.record.Size > 0 && from < to {
		if err := r.view.Trim(from, to-from); err != nil {
			return err
		}
	}
	if r.view.Size() >= size {
		return nil
	}
	if err := r.announce(); err != nil {
		return err
	}
	return r.frugally(func() error { return r.reserve(size) })
}

// Absorbing copies into the layer what it reads from its parent.
func (r *Rework) Absorbing() Pass {
	return Pass{size: r.view.Size(), find: shown(r.image, r.below.view[:1], r.below.view[1:]), before: r.announce, move: func(off, length int64) error {
		return r.frugally(func() error { return r.qcow2.Absorb(off, length) })
	}}
}

// Filling copies into the layer, which is the pair's lower, what the upper one holds.
func (r *Rework) Filling(p Pair) Pass {
	return Pass{size: p.size, find: p.upper.stores, before: r.announce, move: func(off, length int64) error {
		return r.frugally(func() error { return copyDown(p.upper, r.view, off, length) })
	}}
}

// Thinning frees in the layer, which is the pair's lower, what the upper one hides.
func (r *Rework) Thinning(p Pair) Pass {
	p.lower = r.image
	before := func() error {
		// Or else a crash could take away what hides the holes.
		if p.flush != nil {
			if err := p.flush(); err != nil {
				return err
			}
		}
		return r.announce()
	}
	return Pass{size: p.size, find: p.spare, before: before, move: func(off, length int64) error {
		return r.frugally(func() error { return r.view.Trim(off, length) })
	}}
}

// Flush makes the steps so far durable.
func (r *Rework) Flush() error { return r.view.Flush() }

// Rebase is as for a Chain.
func (r *Rework) Rebase(parent catalog.Layer) error {
	if r.qcow2 == nil || !r.record.Created {
		return nil
	}
	return r.store.rebase(r.image, r.below.view, parent)
}

// Finish closes the layer, and returns its record with the fingerprint and the stamp of what it is now.
func (r *Rework) Finish() (catalog.Layer, error) {
	err := r.Flush()
	if err == nil {
		r.guard().tidy(tidyLimit)
		err = r.guard().endMerge()
	}
	if err := errors.Join(err, r.Close()); err != nil {
		return r.record, err
	}
	// Another file may have taken the path, behind the open handle.
	if err := r.store.Check(r.record); err != nil {
		return r.record, err
	}
	closed, err := r.store.Accept(r.record)
	closed.Stamp.Mark, closed.Stamp.Cover = r.record.Stamp.Mark, r.record.Stamp.Cover
	if err == nil && closed.Stamp.Cover != "" {
		r.store.renewClaim(closed)
	}
	return closed, err
}

// Close gives the layer up, for the merge to go on later. It may follow Finish.
func (r *Rework) Close() (err error) {
	if r.below != nil {
		err = errors.Join(r.view.Close(), r.below.Close())
		r.below = nil
	}
	return err
}

// renewClaim keeps the claim beside a former top true to its content, so that a copy of both is still known.
func (s *Store) renewClaim(record catalog.Layer) {
	_ = stall.Do(pool.Place(record), pool.Patience, func() error { // the old one holds for the file itself
		located, err := s.Pool.Locate(record)
		if err != nil || !pool.IsFile(located.Backend) {
			return err
		}
		c, err := s.Dir.ReadClaim(located.Backend)
		if err != nil || c.Cluster == "" {
			return err
		}
		c.Backend, c.Stamp = located.Backend, record.Stamp
		return s.Dir.WriteClaim(c)
	})
}

// announced is a file whose readers must hear that a merge writes it.
type announced interface {
	// BeginMerge returns how long they take to notice.
	BeginMerge() (time.Duration, error)
	EndMerge() error
}

func (g *guard) beginMerge() error {
	file, ok := g.file.(announced)
	if !ok {
		return nil
	}
	notice := make(chan time.Duration, 1)
	err := g.do(reshaping, func() error {
		wait, err := file.BeginMerge()
		if err == nil {
			notice <- wait
		}
		return err
	})
	if err == nil {
		time.Sleep(<-notice)
	}
	return err
}

func (g *guard) endMerge() error {
	if file, ok := g.file.(announced); ok {
		return g.do(reshaping, file.EndMerge)
	}
	return nil
}

// Shared tells a qcow2 image that one handle writes its file while others read it.
func (g *guard) Shared() bool { return g.merging }

// Copied reports whether a layer that a merge has begun in may be a copy from before its last progress.
func (s *Store) Copied(record catalog.Layer) bool {
	if record.Stamp.Merged == 0 {
		return false
	}
	found, err := withHandle(s, record, func(location string, file backend.Disk) (catalog.Stamp, error) {
		return s.identify(record, location, file)
	})
	return err != nil || found.Home != record.Stamp.Home
}
