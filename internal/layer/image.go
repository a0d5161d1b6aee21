// Package layer opens the layers that the catalog describes, and stacks them
// into chains that read through the cache.
package layer

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"os"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/catalog"
)

// ErrReplaced means that a sealed layer is not the one that was recorded.
var ErrReplaced = errors.New("the image was replaced or modified outside cardd")

// image is one open layer, without the cache.
type image struct {
	record catalog.Layer
	// file is the bytes as stored; view is what a guest sees at this layer.
	file, view backend.Disk
	qcow2      *backend.Qcow2 // nil for a raw layer
}

// newImage takes over file. A qcow2 layer falls through to below, if not nil.
func newImage(record catalog.Layer, file, below backend.Disk, readOnly bool) (*image, error) {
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

// holds says whether this layer decides the first run bytes from off.
func (i *image) holds(off, length int64) (run int64, held bool, err error) {
	if i.qcow2 == nil {
		return length, true, nil
	}
	return i.qcow2.Holds(off, length)
}

func (i *image) check() error {
	if disk, ok := i.view.(backend.Checker); ok {
		return disk.Check()
	}
	return nil
}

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
func verify(record catalog.Layer, file backend.Disk) (identity uint64, err error) {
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
