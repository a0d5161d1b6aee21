package pool

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/extents"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/pool/device"
)

// Reader reads a pool with no node, config or catalog. It never writes.
type Reader interface {
	// Descriptions is as for Pool.
	Descriptions() ([][]byte, error)
	// Open returns the stored bytes of a layer that a description names, also of
	// one outside the pool. It fails with backend.ErrFenced if it sees a writer.
	Open(layer catalog.Layer) (backend.Disk, error)
	// Audit checks all its metadata. Known may be nil.
	Audit(ctx context.Context, known Known) (api.PoolCheck, error)
	Close() error
}

// Offline opens the pool at target for reading.
func Offline(target string) (Reader, error) {
	if OnDevice(target) {
		d := device.Offline(target)
		if _, err := d.ID(); err != nil {
			return nil, err
		}
		return offlineDevice{d}, nil
	}
	dir, err := filepath.Abs(target)
	if err != nil {
		return nil, err
	}
	if _, err := os.Stat(filepath.Join(dir, notesDir)); Absent(err) {
		return nil, fmt.Errorf("%s is not a pool: it has no %s; name what `pool` named in the config, and mount it first", target, notesDir)
	} else if err != nil {
		return nil, err
	}
	found, err := readLabel(dir)
	if err != nil && !errors.Is(err, ErrDamagedNote) {
		return nil, err
	}
	return offlineDirectory{dir, found.Pool}, nil
}

type offlineDevice struct{ *device.Device }

func (o offlineDevice) Open(layer catalog.Layer) (backend.Disk, error) {
	if a, onDevice := extents.Parse(layer.Backend); onDevice {
		return o.Device.Open(layer.ID, a, backend.Options{ReadOnly: true})
	}
	return OpenOutside(layer)
}

// offlineDirectory has no id if its label is lost.
type offlineDirectory struct{ dir, id string }

func (o offlineDirectory) Descriptions() ([][]byte, error) { return descriptionsIn(o.dir) }

func (o offlineDirectory) Open(layer catalog.Layer) (backend.Disk, error) {
	return OpenOutside(o.locate(layer))
}

func (o offlineDirectory) locate(layer catalog.Layer) catalog.Layer {
	if layer.Pool != "" && layer.Pool == cmp.Or(o.id, layer.Pool) {
		layer.Backend = filepath.Join(o.dir, layer.Name)
	}
	return layer
}

func (offlineDirectory) Close() error { return nil }

// OpenOutside is Reader.Open for a layer that lies where its Backend says.
func OpenOutside(layer catalog.Layer) (backend.Disk, error) {
	return backend.Open(layer.Backend, backend.Options{ReadOnly: true, Frozen: true})
}

// Covered reports whether the claim on a described top knows of a newer layer, and names that.
func Covered(from Reader, top catalog.Layer) (newer string, covered bool) {
	var d Directory
	if dir, ok := from.(offlineDirectory); ok {
		d.SetPath(dir.dir)
		top = dir.locate(top)
	}
	c, _ := d.ReadClaim(top.Backend) // a damaged one says nothing
	if c.Stamp.Cover == "" || c.Stamp.Cover == top.Stamp.Cover {
		return "", false
	}
	newest, _ := d.Newest(c, top.Backend)
	return cmp.Or(newest.Backend, "a layer that is not found"), true
}
