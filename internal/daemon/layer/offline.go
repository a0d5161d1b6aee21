package layer

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/pool"
)

// Offline is a chain that is read with no node and no cache.
type Offline struct {
	images []*image // from the bottom up
	size   int64
}

// OpenOffline opens and checks a chain of a pool's description as a disk of size bytes.
func OpenOffline(from pool.Reader, chain []catalog.Layer, size int64) (*Offline, error) {
	o := &Offline{size: size}
	var below backend.Disk
	for _, record := range slices.Backward(chain) {
		if record.InBackup() {
			return nil, errors.New("it was still being restored, so the pool lacks some of its data; finish that in a cluster that has the backup store, with `cardd pool adopt`")
		}
		file, err := from.Open(record)
		if err == nil {
			if err = checkOffline(from, record, file); err != nil {
				_ = file.Close()
			}
		}
		var opened *image
		if err == nil {
			opened, err = newImage(record, file, below, true)
		}
		if err != nil {
			return nil, errors.Join(err, o.Close())
		}
		o.images, below = append(o.images, opened), opened.view
	}
	if top := chain[0]; !top.Sealed && below.Size() < size {
		return nil, errors.Join(fmt.Errorf("%s has %d bytes but the volume has %d: it was truncated or replaced; put the original back", top.Backend, below.Size(), size), o.Close())
	} else if !top.Sealed && top.Created && below.Size() > top.Size {
		o.size = below.Size() // it has grown since it was described
	}
	return o, nil
}

// checkOffline goes by content where it can, since the pool may be a copy on another host.
func checkOffline(from pool.Reader, record catalog.Layer, file backend.Disk) error {
	if !record.Sealed && !record.Unsettled {
		if newer, covered := pool.Covered(from, record); covered {
			return fmt.Errorf("the pool's description is behind: %s holds only old data of the volume, whose newer data is in %s; "+
				"get it back with `cardd pool adopt` and `cardd volume recover`", record.Backend, newer)
		}
	}
	same, err := true, error(nil)
	switch object, _ := backend.Identity(file); {
	case record.Merging:
	case record.Stamp.Rest.Samples != "":
		same, err = sameSamples(file, record.Stamp)
	case record.Pool != "":
	case pool.IsFile(record.Backend):
		same = !Apart(record, catalog.Layer{Stamp: catalog.Stamp{Object: object, Home: pool.HomeOf(record, record.Backend)}})
	case record.Sealed:
		var fingerprint string
		fingerprint, err = fingerprintOf(record, record.Backend, file)
		same = fingerprint == record.Fingerprint
	default:
		same = !otherObject(record.Stamp.Object, object)
	}
	if err == nil && !same {
		err = fmt.Errorf("%s: %w; put the original back", record.Backend, ErrReplaced)
	}
	return err
}

func (o *Offline) top() backend.Disk { return o.images[len(o.images)-1].view }

// Size may lie past the end of a read-only image, which is padded with zeros.
func (o *Offline) Size() int64 { return o.size }

func (o *Offline) Read(p []byte, off int64) error {
	inside := max(0, min(int64(len(p)), o.top().Size()-off))
	if clear(p[inside:]); inside == 0 {
		return nil
	}
	return o.top().Read(p[:inside], off)
}

// Mapped implements backend.Mapper.
func (o *Offline) Mapped(off, length int64) (run int64, mapped bool, err error) {
	inside := min(length, o.top().Size()-off)
	if mapper, ok := o.top().(backend.Mapper); ok && inside > 0 {
		return mapper.Mapped(off, inside)
	}
	return length, inside > 0, nil
}

// Close closes every layer.
func (o *Offline) Close() (err error) {
	for _, opened := range slices.Backward(o.images) {
		err = errors.Join(err, opened.view.Close())
	}
	return err
}
