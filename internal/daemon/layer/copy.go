package layer

import (
	"errors"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/pool"
	"github.com/cardd/cardd/internal/daemon/transfer"
	"github.com/cardd/cardd/internal/leaf/stall"
)

// WriteCopy writes source to a new, sparse, stand-alone image, which gets the
// name path only once it is whole. An error from step ends it.
func (s *Store) WriteCopy(path, format string, source transfer.Readable, step transfer.Step) error {
	image := catalog.Layer{Backend: path, Format: format}
	if _, err := s.Dir.Adopt(image); err != nil {
		return err
	}
	if err := stall.Do(pool.Place(image), pool.Patience, func() error { return transfer.CheckVacant(path) }); err != nil {
		return err
	}
	draft, discard := s.Dir.DraftExport(image)
	defer discard()
	if err := s.writeImage(draft, transfer.Scan(source), step); err != nil {
		return err
	}
	return stall.Do(pool.Place(image), pool.Patience, func() error { return s.Dir.Publish(image, draft) })
}

func (s *Store) writeImage(draft catalog.Layer, source transfer.Source, step transfer.Step) error {
	out, err := s.openNew(draft, catalog.Layer{}, source.Size(), nil)
	if err != nil {
		return err
	}
	return finishNew(out, transfer.Fill(out.view, source, step))
}

// openNew creates a draft and opens it under watch, so that writing it cannot hang.
func (s *Store) openNew(record, parent catalog.Layer, size int64, below backend.Disk) (*image, error) {
	record.Size = size
	if err := stall.Do(pool.Place(record), pool.Patience, func() error { return s.Pool.Create(record, parent) }); err != nil {
		return nil, err
	}
	return s.openEmpty(record, below)
}

// openEmpty opens for writing a layer that no other node knows of.
func (s *Store) openEmpty(record catalog.Layer, below backend.Disk) (*image, error) {
	h, err := s.openHandle(record, opening{limit: openLimit})
	if err != nil {
		return nil, err
	}
	return newImage(record, s.guard(record, h, nil), below, false)
}

// finishNew closes a draft, and makes it durable unless writing it failed.
func finishNew(out *image, err error) error {
	if err == nil {
		err = out.view.Flush()
	}
	return errors.Join(err, out.view.Close())
}
