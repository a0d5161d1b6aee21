package layer

import (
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
