package layer

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/stall"
)

// NewPath names the file of a new layer of a volume.
func NewPath(dir, volume string, record catalog.Layer) string {
	extension := ".img"
	if record.Format == catalog.Qcow2 {
		extension = ".qcow2"
	}
	return filepath.Join(dir, volume+"-"+record.ID[:8]+extension)
}

// NewTop makes an empty layer of size bytes over the open layer old of a volume.
func (s *Store) NewTop(volume string, old catalog.Layer, size int64) (catalog.Layer, error) {
	old, err := s.Locate(old)
	if err != nil {
		return catalog.Layer{}, err
	}
	dir := s.configuredPool()
	if dir == "" || old.DiskNode != "" {
		if isFile, err := stall.Call(placeOf(old.Backend), Patience, func() (bool, error) { return IsFile(old.Backend), nil }, nil); err != nil {
			return catalog.Layer{}, err
		} else if isFile {
			dir = filepath.Dir(old.Backend)
		}
	}
	if dir == "" {
		return catalog.Layer{}, api.Errorf(api.ErrInvalid, "a layer over %s needs a place for a new file; set `pool` in the config", old.Backend)
	}
	top := catalog.Layer{ID: catalog.NewID(), Format: catalog.Qcow2, Parent: old.ID, Size: size, DiskNode: old.DiskNode}
	top.Backend = NewPath(dir, volume, top)
	s.Intend(top.Backend)
	return s.Create(top, old)
}

// Create makes the file of a new, empty layer; a qcow2 one lies over parent, if
// that is not zero. If the file exists, the error is fs.ErrExist.
func (s *Store) Create(record, parent catalog.Layer) (catalog.Layer, error) {
	record, err := s.Place(record)
	if err != nil {
		return record, err
	}
	record.Created = true
	return stall.Call(placeOf(record.Backend), Patience, func() (_ catalog.Layer, err error) {
		made := record
		if made.Format == catalog.Qcow2 {
			err = CreateOverlay(made.Backend, made.Size, parent)
		} else {
			err = backend.Create(made.Backend, made.Size)
		}
		if err != nil {
			return made, err
		}
		file, err := backend.Open(made.Backend, backend.Options{ReadOnly: true})
		if err == nil {
			made.Stamp, err = s.Stamp(made, file, false)
			err = errors.Join(err, file.Close(), s.dropClaim(made.Backend, anyones))
		}
		if err != nil {
			_ = os.Remove(made.Backend) // it is empty, and nothing names it
		}
		return made, err
	}, nil)
}

// Remove deletes the file of a layer that cardd made and nothing uses. It
// leaves a file that has taken the layer's place, and fails with ErrReplaced.
func (s *Store) Remove(record catalog.Layer) error {
	if err := s.Check(record); Mismatch(err) {
		return fmt.Errorf("%s: %w", record.Backend, ErrReplaced)
	} else if err != nil && !absent(err) {
		return err
	}
	return stall.Do(placeOf(record.Backend), Patience, func() error {
		location, err := s.locate(record)
		if err != nil {
			return err
		}
		if err := os.Remove(location); err != nil && !absent(err) {
			return err
		}
		return s.giveUp(record, location)
	})
}

// Release gives up a user's file that nothing uses any more.
func (s *Store) Release(record catalog.Layer) error {
	return stall.Do(placeOf(record.Backend), Patience, func() error {
		location, err := s.locate(record)
		if err != nil {
			return err
		}
		return s.giveUp(record, location)
	})
}

// giveUp drops a claim, but not at the path that a flattened volume's config still names.
func (s *Store) giveUp(record catalog.Layer, location string) error {
	if c, err := s.readClaim(location); err == nil && c.Stamp.Cover != "" {
		if volume := s.state().Volumes[c.Volume]; volume.ID == c.VolumeID && volume.Origin == record.Backend {
			return nil
		}
	}
	return s.dropClaim(location, ours)
}

// Replace durably renames the file from over the file to.
func Replace(from, to string) error {
	return stall.Do(filepath.Dir(to), Patience, func() error {
		if err := os.Rename(from, to); err != nil {
			return err
		}
		return SyncDir(filepath.Dir(to))
	})
}

// renameNew fails with fs.ErrExist if to exists.
func renameNew(from, to string) error {
	err := unix.Renameat2(unix.AT_FDCWD, from, unix.AT_FDCWD, to, unix.RENAME_NOREPLACE)
	if errors.Is(err, unix.EINVAL) || errors.Is(err, errors.ErrUnsupported) { // NFS has no such rename
		if err = unix.Link(from, to); err == nil {
			err = unix.Unlink(from)
		}
	}
	if err != nil {
		return &os.PathError{Op: "create", Path: to, Err: err}
	}
	return nil
}

// SyncDir makes the names in a directory durable.
func SyncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	defer dir.Close()
	if err := dir.Sync(); err != nil && !errors.Is(err, unix.EINVAL) { // some file systems cannot
		return fmt.Errorf("sync %s: %w", path, err)
	}
	return nil
}
