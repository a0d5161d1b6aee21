package layer

import (
	"fmt"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/pool"
	"github.com/cardd/cardd/internal/daemon/transfer"
	"github.com/cardd/cardd/internal/leaf/stall"
)

// Import writes an image durably to a new layer of the pool, for a volume that
// the catalog does not have yet. After done, the layer is collected unless the
// catalog has it. A failure leaves nothing.
func (s *Store) Import(volume catalog.Volume, image transfer.Source, step transfer.Step) (_ catalog.Layer, done func(), err error) {
	if err := s.Pool.Do(s.checkRoom); err != nil {
		return catalog.Layer{}, nil, err
	}
	record, err := s.Pool.Name(volume.Name, catalog.Layer{ID: catalog.NewID(), Format: catalog.Qcow2, Size: volume.Size}, catalog.Layer{})
	if err == nil {
		record, err = s.Dir.Adopt(record)
	}
	if err != nil {
		return record, nil, err
	}
	done = s.Pool.Keep(record)
	if record, err = s.Create(record, catalog.Layer{}); err != nil {
		done()
		return record, nil, err
	}
	filled, err := s.fill(record, volume.ReadOnly, image, step)
	if err != nil {
		_ = stall.Do(pool.Place(record), pool.Patience, func() error { return s.Pool.Remove(record) }) // or else it is collected
		done()
		return record, nil, err
	}
	return filled, done, nil
}

func (s *Store) checkRoom() error {
	if d := s.Pool.Device; d != nil {
		if _, err := d.Attached(); err != nil {
			return err
		}
	}
	space, err := s.Pool.Space()
	if err == nil && space.Total > 0 && (space.Free < leastSpace || space.NoMoreLayers) {
		return fmt.Errorf("%w for a new layer", backend.ErrNoSpace)
	}
	return err
}

func (s *Store) fill(record catalog.Layer, seal bool, image transfer.Source, step transfer.Step) (catalog.Layer, error) {
	out, err := s.openEmpty(record, nil)
	if err != nil {
		return record, err
	}
	if err := finishNew(out, transfer.Fill(out.view, image, step)); err != nil || !seal {
		return record, err
	}
	return s.sealNew(record)
}

// sealNew seals a closed layer that no other node knows of.
func (s *Store) sealNew(record catalog.Layer) (catalog.Layer, error) {
	// A sealed layer is known by what closing it wrote too, and by its modification time.
	_, err := s.openHandle(record, opening{limit: openLimit, then: func(file backend.Disk) error {
		flush := file.Flush
		if syncer, ok := file.(interface{ Sync() error }); ok {
			flush = syncer.Sync
		}
		if err := flush(); err != nil {
			return err
		}
		return file.Close()
	}})
	if err != nil {
		return record, err
	}
	record.Sealed = true
	return s.Accept(record)
}
