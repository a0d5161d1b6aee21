package layer

import (
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/coop"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/leaf/meter"
)

// Chain is a volume's layers as one Disk.
type Chain struct {
	view
	store  *Store
	sealed *shared // the highest sealed layer, if any
	top    *link   // the open layer, if any
	// own is how many of the highest layers are this chain's alone.
	own      int
	lowering *lowering // nil unless the layer beneath the top is being reclaimed
	commits  commits
	// earlyFlush is nil unless the top is a qcow2 file, whose failed flushes are remembered.
	earlyFlush    func() error
	size          atomic.Int64
	attended, cut atomic.Bool
}

// Writer says how to open a chain's top for writing.
type Writer struct {
	Term  uint64
	Fence bool
	// FenceKey and FormerKey are those of backend.Options.
	FenceKey, FormerKey uint64
	// Arm, if not nil, starts the kill timer. It is held while a write may be on
	// its way, or with StaysArmed for as long as the layer is open.
	Arm        func() (disarm func(), err error)
	StaysArmed bool
	// Contested, if not nil, reports whether a former owner still has a write to
	// a layer on its way. A file then counts as locked, whatever its server has
	// forgotten, and a device keeps its reservation when it is closed.
	Contested func(layer string) bool
	// Reclaim also locks the unsettled layer beneath the top, for BeginLowering.
	Reclaim bool
	// Versions is what EndTerm returned at the end of the term before, if it is known.
	Versions []byte
}

// OpenSealed opens a chain of sealed layers as a read-only disk of size bytes.
func (s *Store) OpenSealed(cache *coop.Cache, layers []catalog.Layer, size int64, options coop.Options) (*Chain, error) {
	sealed, err := s.acquire(layers)
	if err != nil {
		return nil, err
	}
	c := &Chain{store: s, sealed: sealed}
	c.size.Store(size)
	for entry := sealed; entry != nil; entry = entry.parent {
		c.view = append(c.view, link{image: entry.image, cached: cache.Sealed(catalog.IDBytes(entry.record.ID), entry.view, options)})
	}
	if len(c.view) >= minIndexed {
		c.view[0].index = sealed.index()
	}
	return c, nil
}

// OpenWritable opens a chain whose top is an open layer.
func (s *Store) OpenWritable(cache *coop.Cache, layers []catalog.Layer, size int64, options coop.Options, writer Writer) (*Chain, error) {
	own := 1
	for own < len(layers) && layers[own].Unsettled {
		own++
	}
	c, err := s.OpenSealed(cache, layers[own:], size, options)
	if err != nil {
		return nil, err
	}
	for i := own - 1; i > 0; i-- {
		if err := c.stackUnsettled(cache, layers[i], writer.Reclaim && i == 1, writer); err != nil {
			// Not wrapped: only the top's lock is a reason for another top.
			return nil, errors.Join(fmt.Errorf("%w: %s", backend.ErrUnavailable, err.Error()), c.Close())
		}
	}
	top, err := s.openTop(layers[0], c.view, size, writer)
	if err != nil {
		return nil, errors.Join(err, c.Close())
	}
	c.push(link{image: top, cached: cache.Open(catalog.IDBytes(top.record.ID), writer.Term, top.view, options, writer.Versions)})
	if c.top = &c.view[0]; top.qcow2 != nil && !top.guard().inline && mayFlushEarly(top.guard().file) {
		c.earlyFlush = c.top.cached.Flush
	}
	return c, nil
}

func (c *Chain) push(l link) {
	c.view = append(view{l}, c.view...)
	c.own++
}

func (v view) orNil() backend.Disk {
	if len(v) == 0 {
		return nil
	}
	return v
}

// Size is the volume's size, which its layers need not match to the byte.
func (c *Chain) Size() int64 { return c.size.Load() }

// Read is for what ReadCached could not serve.
func (c *Chain) Read(p []byte, off int64) error {
	c.store.demand.Add(1)
	return c.view.Read(p, off)
}

// Write stores p in the open layer.
func (c *Chain) Write(p []byte, off int64) error {
	if c.top == nil {
		return backend.ErrReadOnly
	}
	c.store.demand.Add(1)
	defer c.commits.changed(c.earlyFlush)
	c.top.spending.RLock()
	defer c.top.spending.RUnlock()
	if c.lowering != nil {
		return c.lowering.both(c.top.cached, off, int64(len(p)), func(d backend.Disk) error { return d.Write(p, off) })
	}
	return c.top.cached.Write(p, off)
}

// Trim zeroes a range of the open layer.
func (c *Chain) Trim(off, length int64) error {
	if c.top == nil {
		return backend.ErrReadOnly
	}
	defer c.commits.changed(nil)
	if c.lowering != nil {
		return c.lowering.both(c.top.cached, off, length, func(d backend.Disk) error { return d.Trim(off, length) })
	}
	trim := func() error { return c.top.cached.Trim(off, length) }
	return c.top.withReserve(trim(), trim)
}

// Flush makes the open layer durable.
func (c *Chain) Flush() error {
	if c.top == nil {
		return nil
	}
	return c.top.withReserve(c.commits.flush(c.top.cached.Flush), c.top.cached.Flush)
}

// Reserve makes room for size bytes in the open layer. Size changes with SetSize.
func (c *Chain) Reserve(size int64) error {
	// The volume returns to its unsettled layers, so they must be able to follow.
	if c.own > 1 {
		return fmt.Errorf("%w: it cannot grow until it has returned to %s", backend.ErrFenced, c.view[1].record.Backend)
	}
	return c.top.reserve(size)
}

// SetSize shows room that Reserve made.
func (c *Chain) SetSize(size int64) { c.size.Store(size) }

// Resolve is a coop.Resolver for the chain.
func (c *Chain) Resolve(off, length int64) (*coop.Disk, int64, error) {
	layer, run, err := c.resolve(off, length)
	if err != nil || layer == nil {
		return nil, run, err
	}
	return layer.cached, run, nil
}

// CountIn counts the chain's reads by source. It comes before any read.
func (c *Chain) CountIn(tally *meter.Sources) {
	for _, layer := range c.view {
		layer.cached.CountIn(tally)
	}
}

// SetOptions changes how every layer is cached.
func (c *Chain) SetOptions(options coop.Options) {
	for _, layer := range c.view {
		if !layer.record.Unsettled {
			layer.cached.SetOptions(options)
		}
	}
}

// Close closes the layers and releases the fence. What is cached of an open
// layer waits for EndTerm, Seal or Forget.
func (c *Chain) Close() (err error) {
	c.Attend(false)
	c.commits.wait()
	for i, layer := range c.view {
		if i < c.own {
			err = errors.Join(err, layer.view.Close())
		}
		if i > 0 || c.top == nil {
			_ = layer.cached.Close() // nothing was written through it
		}
	}
	c.store.release(c.sealed)
	return err
}

// EndTerm returns the versions that keep the cache warm for the next term.
func (c *Chain) EndTerm() []byte { return c.top.cached.Handover() }

// Seal keeps the cache warm for an open layer that the catalog now has as sealed.
func (c *Chain) Seal() { c.top.cached.Seal() }

// Forget gives up what is cached of the open layer.
func (c *Chain) Forget() { _ = c.top.cached.Close() }
