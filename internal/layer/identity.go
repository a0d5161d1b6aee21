package layer

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/api"
	"github.com/cardd/cardd/internal/catalog"
)

// ErrReplaced means that a layer is not the one that was recorded.
var ErrReplaced = errors.New("the image was replaced or modified outside cardd")

// whereabouts is what a Store knows of where its layers lie.
type whereabouts struct{ pool atomic.Pointer[string] }

// SetPool names this node's pool; empty is none.
func (s *Store) SetPool(path string) { s.pool.Store(&path) }

// Faults lists what is wrong with the pool. It does no I/O.
func (s *Store) Faults() []error { return nil }

// locate says where a layer lies on this node.
func (s *Store) locate(record catalog.Layer) (string, error) { return record.Backend, nil }

// NewTop makes an empty layer of size bytes over the open layer old of a volume.
func (s *Store) NewTop(volume string, old catalog.Layer, size int64) (catalog.Layer, error) {
	var dir string
	if pool := s.pool.Load(); pool != nil {
		dir = *pool
	}
	if (dir == "" || old.DiskNode != "") && IsFile(old.Backend) {
		dir = filepath.Dir(old.Backend)
	}
	if dir == "" {
		return catalog.Layer{}, api.Errorf(api.ErrInvalid, "a layer over %s needs a place for a new file; set `pool` in the config", old.Backend)
	}
	top := catalog.Layer{ID: catalog.NewID(), Format: catalog.Qcow2, Parent: old.ID, Size: size, DiskNode: old.DiskNode, Created: true}
	top.Backend = NewPath(dir, volume, top)
	return top, CreateOverlay(top.Backend, top.Size, old)
}

// Remove deletes a layer that NewTop made and that the catalog does not name.
func (s *Store) Remove(record catalog.Layer) error { return os.Remove(record.Backend) }

// Fingerprint identifies what is stored at location now.
func Fingerprint(location string) (string, error) {
	file, err := backend.Open(location, backend.Options{ReadOnly: true})
	if err != nil {
		return "", err
	}
	defer file.Close()
	return backend.Fingerprint(file)
}

// IsFile reports whether location is a regular file. Only a file's fingerprint
// changes with every write; a device's or an export's is a sample.
func IsFile(location string) bool {
	info, err := os.Stat(location)
	return err == nil && info.Mode().IsRegular()
}

// verify checks file against its record, and returns a hash of its fingerprint.
func (s *Store) verify(record catalog.Layer, file backend.Disk) (identity uint64, err error) {
	if !record.Sealed {
		return 0, nil
	}
	found, err := backend.Fingerprint(file)
	if err != nil {
		return 0, err
	}
	if found != record.Fingerprint && !record.Merging {
		return 0, fmt.Errorf("%s: %w; put the original back, or accept it with `cardd volume recover --accept-loss`", record.Backend, ErrReplaced)
	}
	sum := sha256.Sum256([]byte(found))
	return be.Uint64(sum[:]), nil
}
