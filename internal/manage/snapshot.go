package manage

import (
	"context"
	"slices"
	"strings"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/api"
	"github.com/cardd/cardd/internal/catalog"
)

// Snapshot records a volume as it is now. Asking again returns the same snapshot.
func (s *Service) Snapshot(ctx context.Context, volume, name string) (api.Snapshot, error) {
	if err := conf.ValidateName(name); err != nil {
		return api.Snapshot{}, api.Errorf(api.ErrInvalid, "%w", err)
	}
	if _, _, err := s.findWritable(ctx, volume); err != nil {
		return api.Snapshot{}, err
	}
	if _, err := s.atOwner(ctx, call{Op: opSnapshot, Volume: volume, Snapshot: name, Path: s.places.Load().Pool}, nil); err != nil {
		return api.Snapshot{}, err
	}
	_, record, err := s.find(ctx, volume)
	if err != nil {
		return api.Snapshot{}, err
	}
	snapshot, err := snapshotIn(record, name)
	return describeSnapshot(snapshot), err
}

func snapshotIn(record catalog.Volume, name string) (catalog.Snapshot, error) {
	snapshot, exists := record.Snapshot(name)
	if !exists {
		return snapshot, api.Errorf(api.ErrNotFound, "volume %s has no snapshot %q; `cardd snapshot list` shows them", record.Name, name)
	}
	return snapshot, nil
}

// DeleteSnapshot forgets a snapshot, and merges its layer into the next. Asking
// again finishes a merge that was cut short.
func (s *Service) DeleteSnapshot(ctx context.Context, volume, name string, progress api.Progress) error {
	err := s.collect(ctx, func(tx *catalog.Tx) error {
		record, err := volumeIn(tx.State, volume)
		if err != nil {
			return err
		}
		if _, err := snapshotIn(record, name); err != nil {
			if _, unfinished := tx.Mergeable(record); unfinished {
				return nil
			}
			return err
		}
		if err := checkNoClones(tx.State, volume+"@"+name); err != nil {
			return err
		}
		record.Snapshots = slices.DeleteFunc(slices.Clone(record.Snapshots), func(s catalog.Snapshot) bool { return s.Name == name })
		tx.PutVolume(record)
		return nil
	})
	if err != nil {
		return err
	}
	if _, err := s.atOwner(ctx, call{Op: opMerge, Volume: volume}, progress); err != nil {
		return err
	}
	return s.collect(ctx, nil)
}

func checkNoClones(state *catalog.State, source string) error {
	if clones := state.Clones(source); len(clones) > 0 {
		return api.Errorf(api.ErrConflict, "%s has clones that depend on it (%s); flatten or delete them first", source, strings.Join(clones, ", "))
	}
	return nil
}
