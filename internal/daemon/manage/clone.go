package manage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
)

const clonePrefix = "clone-"

// originalOf resolves a VOLUME or VOLUME@SNAPSHOT. For the former, head has the volume's top and size.
func originalOf(state *catalog.State, source string) (original catalog.Volume, head catalog.Snapshot, err error) {
	name, snapshot, _ := strings.Cut(source, "@")
	if snapshot != "" {
		return findSnapshot(state, name, snapshot)
	}
	original, err = volumeIn(state, name)
	return original, catalog.Snapshot{Layer: original.Top, Size: original.Size}, err
}

// sameSource reports whether a volume was made from what from means now, if that means anything.
func sameSource(state *catalog.State, existing catalog.Volume, from string) bool {
	original, _, gone := originalOf(state, from)
	if existing.Source == from {
		return gone != nil || !state.SourceDeleted(existing)
	}
	return strings.HasPrefix(existing.Source, from+"@"+clonePrefix) && (gone != nil || existing.ClonedFrom(original))
}

// planClone points a new volume and its storage at what it is cloned from.
func (s *Service) planClone(ctx context.Context, request api.CreateVolume, record *catalog.Volume, from *source) error {
	state := visible(ctx, s.cluster.State())
	original, head, err := originalOf(state, request.From)
	if err != nil {
		return err
	}
	record.Source, record.SectorSize = request.From, cmp.Or(request.SectorSize, original.SectorSize)
	clone := ""
	if state.Upgraded() {
		record.SourceID, clone = original.ID, record.ID
	}
	// Planned before the snapshot too, so that a refused clone leaves none behind.
	if err := planOver(state, request, record, from); err != nil {
		return err
	}
	record.Settings = inherit(original, request)
	if err := s.foresee(ctx, sized(*record, from.Size), request.Backend != ""); err != nil || head.Name != "" || original.ReadOnly {
		return err
	}
	if _, err := s.at(ctx, from.DiskNode, call{Op: opCheckVacant, Path: from.Backend}, nil); err != nil {
		return err
	}
	for err = errSnapshotTaken; errors.Is(err, errSnapshotTaken); { // by another command, just now
		head, err = s.takeSnapshot(ctx, original.Name, cloneSnapshot(s.cluster.State(), original, request.Name), clone)
	}
	if err != nil {
		return err
	}
	record.Source += "@" + head.Name
	return planOver(visible(ctx, s.cluster.State()), request, record, from)
}

// cloneSnapshot names the snapshot that is taken to clone a writable volume.
// One that exists may be a user's, and holds the volume as it was then.
func cloneSnapshot(state *catalog.State, original catalog.Volume, clone string) string {
	name := clonePrefix + clone
	for n := 2; ; n++ {
		if _, _, taken := state.FindSnapshot(original.Name, name); !taken && conf.ValidateName(name) == nil {
			return name
		}
		if name = fmt.Sprint(clonePrefix, clone, "-", n); conf.ValidateName(name) != nil { // too long
			name = fmt.Sprint(clonePrefix, n)
		}
	}
}

// planOver lays a clone over the head of record.Source.
func planOver(state *catalog.State, request api.CreateVolume, record *catalog.Volume, from *source) error {
	_, head, err := originalOf(state, record.Source)
	if err != nil {
		return err
	}
	record.Base, record.Size = head.Layer, head.Size
	if request.Size != 0 && int64(request.Size) < record.Size {
		return api.Errorf(api.ErrInvalid, "%s has %s; a clone cannot be smaller", request.From, conf.Size(record.Size))
	}
	if len(state.Chain(record.Base)) >= catalog.MaxChain {
		return api.Errorf(api.ErrConflict, "%s has %d layers, the most allowed; flatten it", request.From, catalog.MaxChain)
	}
	if record.ReadOnly {
		record.Top = record.Base
	}
	from.Format, from.Over, from.Size = catalog.Qcow2, state.Layers[record.Base], max(int64(request.Size), record.Size)
	return checkSize(from.Size, record.SectorSize)
}

// undoSnapshot deletes the snapshot that was taken for a clone that was not made.
func (s *Service) undoSnapshot(ctx context.Context, clone catalog.Volume) {
	var err error
	if clone.SourceID != "" {
		err = s.collect(ctx, func(tx *catalog.Tx) error {
			tx.DeleteSnapshotFor(clone.SourceID, clone.ID)
			return nil
		})
	} else if volume, snapshot, taken := strings.Cut(clone.Source, "@"); taken && s.cluster.State().Volumes[clone.Name].Source != clone.Source {
		err = s.DeleteSnapshot(ctx, volume, snapshot, nil) // before the upgrade, only its name says whose it is
	}
	if err != nil {
		s.log.Warn("the snapshot for a clone that failed stays for now", zap.String("snapshot", clone.Source), zap.Error(err))
	}
}

// dropSpentSnapshots deletes the snapshots that were taken for clones that are flattened.
func dropSpentSnapshots(tx *catalog.Tx) {
	spent, _ := tx.SnapshotsForClones()
	for _, snapshot := range spent {
		tx.DeleteSnapshotFor(snapshot.VolumeID, snapshot.Clone)
	}
}

// dropCloneSnapshots deletes the snapshots for clones whose command a crash cut short.
// One that is only slow finds its snapshot gone, and fails.
func (t *tender) dropCloneSnapshots(ctx context.Context) error {
	if t.cluster.Leader() != t.name {
		t.unclaimedSince = nil
		return nil
	}
	state, since, due := t.cluster.State(), map[string]time.Time{}, map[string]bool{}
	spent, unclaimed := state.SnapshotsForClones()
	for _, snapshot := range unclaimed {
		since[snapshot.Clone] = cmp.Or(t.unclaimedSince[snapshot.Clone], time.Now())
		if time.Since(since[snapshot.Clone]) > unusedGrace && !t.layers.Inherited(state.Layers[snapshot.Layer]) {
			due[snapshot.Clone] = true
		}
	}
	if t.unclaimedSince = since; len(spent)+len(due) == 0 {
		return nil
	}
	return t.collect(ctx, func(tx *catalog.Tx) error {
		_, unclaimed := tx.SnapshotsForClones()
		for _, snapshot := range unclaimed {
			if due[snapshot.Clone] {
				tx.DeleteSnapshotFor(snapshot.VolumeID, snapshot.Clone)
			}
		}
		return nil
	})
}
