package manage

import (
	"context"
	"slices"
	"strings"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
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
	state, record, err := s.find(ctx, volume)
	if err != nil {
		return api.Snapshot{}, err
	}
	s.layers.Describe() // its owner has, unless it failed to open the new top
	snapshot, err := snapshotIn(state, record, name)
	return describeSnapshot(snapshot), err
}

// findSnapshot resolves VOLUME@SNAPSHOT. The record may be that of a deleted volume, which has no owner.
func findSnapshot(state *catalog.State, volume, name string) (catalog.Volume, catalog.Snapshot, error) {
	record, snapshot, exists := state.FindSnapshot(volume, name)
	if exists {
		return record, snapshot, nil
	}
	if len(state.Namesakes(volume)) == 0 {
		_, err := volumeIn(state, volume)
		return record, snapshot, err
	}
	return record, snapshot, api.Errorf(api.ErrNotFound, "volume %s has no snapshot %q; `cardd snapshot list` shows them", volume, name)
}

func snapshotIn(state *catalog.State, record catalog.Volume, name string) (catalog.Snapshot, error) {
	snapshot, exists := state.Snapshot(record, name)
	if !exists {
		return snapshot, api.Errorf(api.ErrNotFound, "volume %s has no snapshot %q; `cardd snapshot list` shows them", record.Name, name)
	}
	return snapshot, nil
}

func checkNoClones(state *catalog.State, source string) error {
	clones := state.Clones(source)
	switch {
	case len(clones) == 0:
		return nil
	case slices.ContainsFunc(clones, func(name string) bool { return strings.Contains(name, "@") }):
		return api.Errorf(api.ErrConflict, "%s has clones, or snapshots of clones, that depend on it (%s); delete those snapshots, and flatten or delete those volumes",
			source, strings.Join(clones, ", "))
	}
	return api.Errorf(api.ErrConflict, "%s has clones that depend on it (%s); flatten or delete them first", source, strings.Join(clones, ", "))
}
