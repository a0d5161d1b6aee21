package layer

import (
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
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
	if _, err := s.Place(catalog.Layer{Backend: path}); err != nil {
		return err
	}
	dir := filepath.Dir(path)
	err := stall.Do(dir, Patience, func() error {
		if _, err := os.Lstat(path); err == nil {
			return &fs.PathError{Op: "create", Path: path, Err: fs.ErrExist}
		}
		return nil
	})
	if err != nil {
		return err
	}
	partial := path + "." + catalog.NewID()[:8] + ".partial"
	defer s.Scratch(partial)()
	if err := s.writeImage(partial, format, source, step); err != nil {
		return err
	}
	return stall.Do(dir, Patience, func() error {
		if err := renameNew(partial, path); err != nil {
			return err
		}
		return SyncDir(dir)
	})
}

func (s *Store) writeImage(path, format string, source Readable, step func(done, total int64) error) (err error) {
	size := source.Size()
	err = stall.Do(filepath.Dir(path), Patience, func() error {
		if format == catalog.Qcow2 {
			return CreateOverlay(path, size, catalog.Layer{})
		}
		return backend.Create(path, size)
	})
	if err != nil {
		return err
	}
	out, err := s.openNew(path, format, nil)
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
