package manage

import (
	"context"
	"errors"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/layering"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/fault"
)

// Snapshot records a volume as it is now. Asking again returns the same snapshot.
func (s *Service) Snapshot(ctx context.Context, volume, name string) (api.Snapshot, error) {
	snapshot, err := s.takeSnapshot(ctx, volume, name, "")
	return describeSnapshot(snapshot), err
}

// errSnapshotTaken means that a snapshot of the name exists, and serves another purpose.
var errSnapshotTaken = errors.New("choose another name")

// takeSnapshot takes a user's snapshot, or one for the clone of that ID.
func (s *Service) takeSnapshot(ctx context.Context, volume, name, clone string) (snapshot catalog.Snapshot, _ error) {
	if err := conf.ValidateName(name); err != nil {
		return snapshot, api.Errorf(api.ErrInvalid, "%w", err)
	}
	state, record, err := s.findWritable(ctx, volume)
	if err == nil {
		err = layering.CheckSnapshotName(state, record, name)
	}
	if err == nil {
		_, err = s.atOwner(ctx, call{Op: opSnapshot, Volume: volume, Snapshot: name, Clone: clone, Path: s.places.Load().Pool}, nil)
	}
	if err == nil {
		state, err = s.state(ctx)
	}
	if err != nil {
		return snapshot, err
	}
	s.layers.Describe() // its owner has, unless it failed to open the new top
	if _, snapshot, err = findSnapshot(visible(ctx, state), volume, name); err == nil && snapshot.Clone != clone {
		err = api.Errorf(fault.ErrExists, "%s@%s exists, and was taken for a clone, with which it will go; %w", volume, name, errSnapshotTaken)
	}
	return snapshot, err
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
