package layer

import (
	"errors"
	"path/filepath"
	"slices"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/leaf/stall"
)

// copyStep is how much a long copy moves between two checks for cancellation.
const copyStep = 4 << 20

// Absorb copies into the open layer what the depth layers beneath it hold, for
// a few MiB from off, and returns where to go on. The volume reads the same.
func (c *Chain) Absorb(off int64, depth int) (next int64, err error) {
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
	top, _ := c.store.Locate(c.top.record)
	parent, _ = c.store.Locate(parent)
	return c.top.qcow2.Rebase(c.view[1:].orNil(), backingName(top.Backend, parent), parent.Format)
}

// CreateOverlay makes an empty qcow2 file over parent, or over nothing with the zero Layer.
func CreateOverlay(path string, size int64, parent catalog.Layer) error {
	return backend.CreateQcow2(path, backend.ImageInfo{Size: size, BackingFile: backingName(path, parent), BackingFormat: parent.Format})
}

// backingName is relative within one directory, so that a pool can be moved or copied whole.
func backingName(child string, parent catalog.Layer) string {
	if filepath.IsAbs(parent.Backend) && filepath.Dir(parent.Backend) == filepath.Dir(child) {
		return "./" + filepath.Base(parent.Backend) // a bare name with a colon would be a URL to QEMU
	}
	return parent.Backend
}

// WriteMerged writes a Scratch file at path that reads as the sealed layer chain[0]
// does, but lies directly over chain[2]. An error from step ends it.
func (s *Store) WriteMerged(path string, chain []catalog.Layer, step func(done, total int64) error) (err error) {
	source, err := s.acquire(chain)
	if err != nil {
		return err
	}
	defer s.release(source)
	size := source.view.Size()
	parent, _ := s.Locate(chain[2]) // only QEMU goes by this name
	if err := stall.Do(filepath.Dir(path), Patience, func() error { return CreateOverlay(path, size, parent) }); err != nil {
		return err
	}
	// Reading through to the source makes Absorb copy from it.
	merged, err := s.openNew(path, catalog.Qcow2, source.view)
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

// openNew opens a scratch file under watch, so that writing it cannot hang.
func (s *Store) openNew(path, format string, below backend.Disk) (*image, error) {
	record := catalog.Layer{ID: catalog.NewID(), Backend: path, Format: format}
	h, err := s.openHandle(record, opening{limit: openLimit})
	if err != nil {
		return nil, err
	}
	return newImage(record, s.guard(record, h, nil), below, false)
}

// finishNew closes a scratch file, and makes it durable unless writing it failed.
func finishNew(out *image, err error) error {
	if err == nil {
		err = out.view.Flush()
	}
	return errors.Join(err, out.view.Close())
}
