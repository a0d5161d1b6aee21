package layer

import (
	"math"
	"sync/atomic"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/coop"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/leaf/rangelock"
)

// A lost owner's lock on a layer may last for minutes, or until its host boots.
// Its successor does not wait: it writes to a new top, so a late write lands
// beneath every newer one. Once the lock is won, the top is copied down, where
// it changes only bytes that it hides, and is dropped.

// lowering copies the open layer into the unsettled one beneath it.
type lowering struct {
	base *image
	// ranges keeps a copy apart from the writes, which go to both layers.
	ranges rangelock.Table
	failed atomic.Pointer[error]
}

// stackUnsettled opens a layer over the chain so far. It is never cached.
func (c *Chain) stackUnsettled(cache *coop.Cache, record catalog.Layer, reclaim bool, writer Writer) (err error) {
	var opened *image
	if reclaim {
		opened, err = c.store.openWriter(record, c.view, writer)
	} else {
		opened, _, err = c.store.openReader(record, c.orNil())
	}
	if err != nil {
		return err
	}
	if reclaim {
		c.lowering = &lowering{base: opened}
	}
	c.push(link{image: opened, cached: cache.Sealed(catalog.IDBytes(catalog.NewID()), opened.view, coop.Options{Policy: "none"})})
	return nil
}

// both applies a change to the open layer, and then to the base, where it is hidden.
func (l *lowering) both(top backend.Disk, off, length int64, change func(backend.Disk) error) error {
	defer l.ranges.Share(off, off+length).Unlock()
	err := change(top)
	if err != nil {
		_ = l.note(err) // part of it may have landed
	} else if l.failed.Load() == nil {
		_ = l.note(change(l.base.view)) // the open layer has it
	}
	return err
}

// note returns the first failure so far.
func (l *lowering) note(err error) error {
	if err != nil {
		l.failed.CompareAndSwap(nil, &err)
	}
	if failed := l.failed.Load(); failed != nil {
		return *failed
	}
	return nil
}

// Lowering reports whether the chain has the lock of the unsettled layer beneath its top.
func (c *Chain) Lowering() bool { return c.lowering != nil }

// BeginLowering starts to copy down what the open layer holds, which makes good
// what failed before. The volume reads the same.
func (c *Chain) BeginLowering() Pass {
	l, top := c.lowering, c.top.image
	defer l.ranges.Lock(0, math.MaxInt64).Unlock()
	l.failed.Store(nil)
	// What is written from now on reaches both layers by itself.
	return Pass{size: c.Size(), find: top.stores, move: func(off, length int64) error {
		defer l.ranges.Lock(off, off+length).Unlock()
		return l.note(l.base.frugally(func() error { return copyDown(top, l.base.view, off, length) }))
	}}
}

// FinishLowering follows that whole pass, when no write runs. If it
// succeeds, the unsettled layer durably reads as the volume does.
func (c *Chain) FinishLowering() error {
	return c.lowering.note(c.lowering.base.view.Flush())
}
