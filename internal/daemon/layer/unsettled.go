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

// lowerStep is how much is copied down while writes to it wait.
const lowerStep = 1 << 20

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

// BeginLowering starts a pass of Lower, which makes good what failed before.
func (c *Chain) BeginLowering() {
	defer c.lowering.ranges.Lock(0, math.MaxInt64).Unlock()
	c.lowering.failed.Store(nil)
}

// Lower copies down what the open layer holds, for up to a MiB of data from off,
// and returns where to go on. The volume reads the same.
func (c *Chain) Lower(off int64) (next int64, err error) {
	l, top := c.lowering, c.top.image
	// What is written from now on reaches both layers by itself.
	run, held, err := top.holds(off, c.Size()-off)
	if err != nil || !held {
		return off + run, err
	}
	run = min(run, lowerStep)
	defer l.ranges.Lock(off, off+run).Unlock()
	run, mapped, err := top.qcow2.Mapped(off, run)
	switch {
	case err != nil:
	case mapped:
		data := make([]byte, run)
		if err = top.view.Read(data, off); err == nil {
			err = l.base.view.Write(data, off)
		}
	default:
		err = l.base.view.Trim(off, run)
	}
	return off + run, l.note(err)
}

// FinishLowering follows a whole pass of Lower, when no write runs. If it
// succeeds, the unsettled layer durably reads as the volume does.
func (c *Chain) FinishLowering() error {
	return c.lowering.note(c.lowering.base.view.Flush())
}
