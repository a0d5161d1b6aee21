package layer

import (
	"errors"
	"fmt"
	"sync/atomic"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/coop"
	"github.com/cardd/cardd/internal/catalog"
)

// Chain is a volume's layers as one Disk.
type Chain struct {
	view
	store  *Store
	sealed *shared // the highest sealed layer, if any
	top    *link   // the open layer, if any
	size   atomic.Int64
}

// Writer says how to open a chain's top for writing.
type Writer struct {
	Term     uint64
	Fence    bool
	FenceKey uint64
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
		c.view = append(c.view, link{entry.image, cache.Sealed(catalog.IDBytes(entry.record.ID), entry.view, options)})
	}
	return c, nil
}

// OpenWritable opens a chain whose top is an open layer.
func (s *Store) OpenWritable(cache *coop.Cache, layers []catalog.Layer, size int64, options coop.Options, writer Writer) (*Chain, error) {
	c, err := s.OpenSealed(cache, layers[1:], size, options)
	if err != nil {
		return nil, err
	}
	top, err := s.openTop(layers[0], c.view, size, writer)
	if err != nil {
		return nil, errors.Join(err, c.Close())
	}
	cached := cache.Open(catalog.IDBytes(top.record.ID), writer.Term, top.view, options, writer.Versions)
	c.view = append(view{{top, cached}}, c.view...)
	c.top = &c.view[0]
	return c, nil
}

func (s *Store) openTop(record catalog.Layer, below view, size int64, writer Writer) (*image, error) {
	location, err := s.locate(record)
	if err != nil {
		return nil, err
	}
	file, err := backend.Open(location, backend.Options{Fence: writer.Fence, FenceKey: writer.FenceKey, Logger: s.log})
	if err != nil {
		return nil, err
	}
	if _, err := s.verify(record, file); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	top, err := newImage(record, file, below.orNil(), false)
	if err != nil {
		return nil, err
	}
	if found := top.view.Size(); found < size {
		err := fmt.Errorf("%s has %d bytes but the volume has %d: it was truncated or replaced; put the original back", record.Backend, found, size)
		return nil, errors.Join(err, top.view.Close())
	}
	return top, nil
}

func (v view) orNil() backend.Disk {
	if len(v) == 0 {
		return nil
	}
	return v
}

// Size is the volume's size, which its layers need not match to the byte.
func (c *Chain) Size() int64 { return c.size.Load() }

// Write stores p in the open layer.
func (c *Chain) Write(p []byte, off int64) error {
	if c.top == nil {
		return backend.ErrReadOnly
	}
	return c.top.cached.Write(p, off)
}

// Trim zeroes a range of the open layer.
func (c *Chain) Trim(off, length int64) error {
	if c.top == nil {
		return backend.ErrReadOnly
	}
	return c.top.cached.Trim(off, length)
}

// Flush makes the open layer durable.
func (c *Chain) Flush() error {
	if c.top == nil {
		return nil
	}
	return c.top.cached.Flush()
}

// Reserve makes room for size bytes in the open layer. Size changes with SetSize.
func (c *Chain) Reserve(size int64) error {
	if c.top.view.Size() >= size {
		return nil
	}
	grower, ok := c.top.view.(backend.Grower)
	if !ok {
		return fmt.Errorf("%s cannot grow", c.top.record.Backend)
	}
	return grower.Grow(size)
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

// SetOptions changes how every layer is cached.
func (c *Chain) SetOptions(options coop.Options) {
	for _, layer := range c.view {
		layer.cached.SetOptions(options)
	}
}

// Check reports whether every layer can be reached now.
func (c *Chain) Check() error {
	for _, layer := range c.view {
		if err := layer.check(); err != nil {
			return err
		}
	}
	return nil
}

// Unsettled reports whether the open layer's handle holds writes that another
// handle could not finish, as an NBD client does until a flush.
func (c *Chain) Unsettled() bool {
	if c.top == nil {
		return false
	}
	handle, ok := c.top.file.(interface{ Unsettled() bool })
	return ok && handle.Unsettled()
}

// Distrust makes the next chain open these sealed layers anew, since a handle
// that has failed may never work again.
func (c *Chain) Distrust() {
	for entry := c.sealed; entry != nil; entry = entry.parent {
		c.store.retire(entry)
	}
}

// Close closes the layers and releases the fence. What is cached of an open
// layer waits for EndTerm, Seal or Forget.
func (c *Chain) Close() (err error) {
	sealed := c.view
	if c.top != nil {
		sealed = sealed[1:]
		err = c.top.view.Close()
	}
	for _, layer := range sealed {
		_ = layer.cached.Close() // nothing was written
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
