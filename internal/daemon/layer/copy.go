package layer

import (
	"io/fs"
	"slices"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/pool"
	"github.com/cardd/cardd/internal/leaf/stall"
)

// Readable is a disk that can be exported.
type Readable interface {
	backend.Mapper
	Size() int64
	Read(p []byte, off int64) error
}

// WriteCopy writes source to a new, sparse, stand-alone image, which gets the
// name path only once it is whole. An error from step ends it.
func (s *Store) WriteCopy(path, format string, source Readable, step func(done, total int64) error) error {
	image := catalog.Layer{Backend: path, Format: format}
	if _, err := s.Dir.Adopt(image); err != nil {
		return err
	}
	err := stall.Do(pool.Place(image), pool.Patience, func() error {
		if s.Dir.Exists(image) {
			return &fs.PathError{Op: "create", Path: path, Err: fs.ErrExist}
		}
		return nil
	})
	if err != nil {
		return err
	}
	draft, discard := s.Dir.DraftExport(image)
	defer discard()
	if err := s.writeImage(draft, source, step); err != nil {
		return err
	}
	return stall.Do(pool.Place(image), pool.Patience, func() error { return s.Dir.Publish(image, draft) })
}

func (s *Store) writeImage(draft catalog.Layer, source Readable, step func(done, total int64) error) (err error) {
	size := source.Size()
	out, err := s.openNew(draft, catalog.Layer{}, size, nil)
	if err != nil {
		return err
	}
	defer func() { err = finishNew(out, err) }()
	buffer := make([]byte, 1<<20)
	for off := int64(0); off < size; {
		run, mapped, err := source.Mapped(off, min(size-off, 1<<30))
		if err != nil {
			return err
		}
		for end := off + run; off < end; {
			part := buffer[:min(end-off, int64(len(buffer)))]
			if !mapped {
				off = end
			} else if err := copyPart(out.view, source, part, off); err != nil {
				return err
			} else {
				off += int64(len(part))
			}
			if err := step(off, size); err != nil {
				return err
			}
		}
	}
	return nil
}

func copyPart(out backend.Disk, source Readable, part []byte, off int64) error {
	if err := source.Read(part, off); err != nil {
		return err
	}
	if !slices.ContainsFunc(part, func(b byte) bool { return b != 0 }) {
		return nil
	}
	return out.Write(part, off)
}
