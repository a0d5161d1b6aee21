package layer

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/extents"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/pool"
	"github.com/cardd/cardd/internal/leaf/stall"
)

// NewTop makes an empty layer of size bytes over the open layer old of a volume.
func (s *Store) NewTop(volume string, old catalog.Layer, size int64) (catalog.Layer, error) {
	old, err := s.Pool.Locate(old)
	if err != nil {
		return catalog.Layer{}, err
	}
	var near catalog.Layer
	if s.Pool.Location() == "" || old.DiskNode != "" {
		if isFile, err := stall.Call(pool.Place(old), pool.Patience, func() (bool, error) { return pool.IsFile(old.Backend), nil }, nil); err != nil {
			return catalog.Layer{}, err
		} else if isFile || s.Pool.Location() == "" && extents.OnDevice(old.Backend) {
			near = old
		}
	}
	if s.Pool.Location() == "" && near.Backend == "" {
		return catalog.Layer{}, api.Errorf(api.ErrInvalid, "a layer over %s needs a place for a new file; set `pool` in the config", old.Backend)
	}
	top := catalog.Layer{ID: catalog.NewID(), Format: catalog.Qcow2, Parent: old.ID, Size: size, DiskNode: old.DiskNode}
	if top, err = s.Pool.Name(volume, top, near); err != nil {
		return catalog.Layer{}, err
	}
	s.Pool.Intend(top)
	return s.Create(top, old)
}

// Create makes the file of a new, empty layer; a qcow2 one lies over parent, if
// that is not zero. If the file exists, the error is fs.ErrExist.
func (s *Store) Create(record, parent catalog.Layer) (catalog.Layer, error) {
	record, err := s.Dir.Adopt(record)
	if err != nil {
		return record, err
	}
	record.Created = true
	return stall.Call(pool.Place(record), pool.Patience, func() (_ catalog.Layer, err error) {
		made := record
		if err := s.Pool.Create(made, parent); err != nil {
			return made, err
		}
		file, err := s.Pool.Open(made, backend.Options{ReadOnly: true})
		if err == nil {
			made.Stamp, err = s.Stamp(made, file, false)
			err = errors.Join(err, file.Close(), s.Dir.DropClaim(made.Backend, pool.Anyones))
		}
		if err != nil {
			_ = s.Pool.Remove(made) // it is empty, and nothing names it
		}
		return made, err
	}, nil)
}

// Remove deletes the file of a layer that cardd made and nothing uses. It
// leaves a file that has taken the layer's place, and fails with ErrReplaced.
// It also refuses one that the catalog has in use, under whatever ID.
func (s *Store) Remove(record catalog.Layer) error {
	if s.state().UsesFile(record) {
		return fmt.Errorf("%s is in use, and stays", record.Backend)
	}
	if extents.OnDevice(record.Backend) { // nothing can take its place, and a damaged one must go too
		return stall.Do(pool.Place(record), pool.Patience, func() error { return s.Pool.Remove(record) })
	}
	if err := s.Check(record); Mismatch(err) {
		return fmt.Errorf("%s: %w", record.Backend, ErrReplaced)
	} else if err != nil && !pool.Absent(err) {
		return err
	}
	return stall.Do(pool.Place(record), pool.Patience, func() error {
		located, err := s.Pool.Locate(record)
		if err != nil {
			return err
		}
		if err := s.Pool.Remove(located); err != nil {
			return err
		}
		return s.giveUp(record, located.Backend)
	})
}

// Release gives up a user's file that nothing uses any more.
func (s *Store) Release(record catalog.Layer) error {
	return stall.Do(pool.Place(record), pool.Patience, func() error {
		located, err := s.Pool.Locate(record)
		if err != nil {
			return err
		}
		return s.giveUp(record, located.Backend)
	})
}

// giveUp drops a claim, but not at the path that a flattened volume's config still names.
func (s *Store) giveUp(record catalog.Layer, location string) error {
	if c, err := s.Dir.ReadClaim(location); err == nil && c.Stamp.Cover != "" {
		if volume, lives := s.state().VolumeByID(c.VolumeID, c.Volume); lives && volume.Origin == record.Backend {
			return nil
		}
	}
	return s.Dir.DropClaim(location, pool.Ours)
}

// Unadopted has the IDs of the layers that lie in a pool and are not named by it
// yet. One that is missing may lie in what another node has at the same path.
func (s *Store) Unadopted(mount pool.Mount) map[string]bool {
	const layersPerCall = 16
	var inside []catalog.Layer
	for _, record := range s.state().Layers {
		if record.DiskNode == "" && mount.Adopt(record) != record {
			inside = append(inside, record)
		}
	}
	present := map[string]bool{}
	for among := range slices.Chunk(inside, layersPerCall) {
		var found []catalog.Layer
		if s.Dir.Do(func() error { found = s.Dir.List(among); return nil }) != nil {
			break
		}
		for _, record := range found {
			present[record.ID] = true
		}
	}
	return present
}
