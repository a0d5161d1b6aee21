package manage

import (
	"context"
	"fmt"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
)

// DeleteSnapshot merges a snapshot's layer into the next, and forgets the
// snapshot in the merge's last step. So if this fails, the snapshot is still there.
func (s *Service) DeleteSnapshot(ctx context.Context, volume, name string, progress api.Progress) error {
	state, record, err := s.find(ctx, volume)
	if err != nil {
		return err
	}
	_, missing := snapshotIn(state, record, name)
	without := state.Without(volume, name)
	_, merges := without.Mergeable(without.Volumes[volume])
	if missing != nil && !merges {
		return missing
	}
	if err := checkNoClones(state, volume+"@"+name); err != nil {
		return err
	}
	if merges {
		_, err := s.atOwner(ctx, call{Op: opMerge, Volume: volume, Snapshot: name}, progress)
		if err != nil {
			if after, now, failure := s.find(context.WithoutCancel(ctx), volume); failure != nil || missing != nil {
				return err
			} else if _, kept := after.Snapshot(now, name); kept {
				return fmt.Errorf("snapshot %s@%s stays, since its layer cannot be merged: %w", volume, name, err)
			}
		}
	}
	err = s.collect(ctx, func(tx *catalog.Tx) error {
		now := tx.Volumes[volume]
		if _, kept := tx.Snapshot(now, name); !kept || now.ID != record.ID {
			return nil
		}
		tx.DeleteSnapshot(now, name)
		return checkNoClones(tx.State, volume+"@"+name)
	})
	state = s.cluster.State()
	if _, merges = state.Mergeable(state.Volumes[volume]); err != nil || !merges {
		return err
	}
	// An owner of the first release merges only what nothing names.
	if _, err := s.atOwner(ctx, call{Op: opMerge, Volume: volume}, progress); err != nil {
		s.log.Warn("a deleted snapshot's layer stays until the next snapshot is deleted", zap.String("volume", volume), zap.Error(err))
	}
	return s.collect(ctx, nil)
}
