// Package layer opens the layers that the catalog describes, and stacks them
// into chains that read through the cache.
package layer

import (
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
)

// image is one open layer, without the cache.
type image struct {
	record catalog.Layer
	// file is the bytes as stored; view is what a guest sees at this layer.
	file, view backend.Disk
	qcow2      *backend.Qcow2 // nil for a raw layer
	// spending is held alone while the pool's reserve is in use, and shared by writes, which must not get it.
	spending sync.RWMutex
	// borrowed counts the steps of merges that have used that reserve.
	borrowed atomic.Int32
}

// newImage takes over file. A qcow2 layer falls through to below, if not nil.
func newImage(record catalog.Layer, file, below backend.Disk, readOnly bool) (*image, error) {
	if record.Format != catalog.Qcow2 && record.Sealed && readOnly && record.Size > 0 && file.Size() > record.Size {
		return &image{record: record, file: file, view: clipped{file, record.Size}}, nil
	}
	if record.Format != catalog.Qcow2 {
		return &image{record: record, file: file, view: file}, nil
	}
	qcow2, err := backend.OpenQcow2(file, below, readOnly)
	if err != nil {
		_ = file.Close()
		return nil, fmt.Errorf("%s: %w", record.Backend, err)
	}
	return &image{record: record, file: file, view: qcow2, qcow2: qcow2}, nil
}

// clipped is a sealed raw layer without what its device has grown by, which may hold anything.
type clipped struct {
	backend.Disk
	size int64
}

func (c clipped) Size() int64 { return c.size }

func (c clipped) Mapped(off, length int64) (run int64, mapped bool, err error) {
	if mapper, knows := c.Disk.(backend.Mapper); knows {
		return mapper.Mapped(off, length)
	}
	return length, true, nil
}

func (c clipped) Check() error {
	if checker, ok := c.Disk.(backend.Checker); ok {
		return checker.Check()
	}
	return nil
}

// holds says whether this layer decides the first run bytes from off.
func (i *image) holds(off, length int64) (run int64, held bool, err error) {
	if i.qcow2 == nil {
		return length, true, nil
	}
	return i.qcow2.Holds(off, length)
}

// guard is nil for a layer on another node's disk.
func (i *image) guard() *guard {
	g, _ := i.file.(*guard)
	return g
}

// trouble is why the layer does not work now, if it does not. It does no I/O.
func (i *image) trouble() error {
	if g := i.guard(); g != nil && g.trouble() != nil {
		return g.trouble()
	}
	if disk, ok := i.view.(backend.Checker); ok {
		return disk.Check()
	}
	return nil
}

// reserve makes room for size bytes.
func (i *image) reserve(size int64) error {
	if i.view.Size() >= size {
		return nil
	}
	return i.view.(backend.Grower).Grow(size)
}
