package manage

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/extents"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/layer"
	"github.com/cardd/cardd/internal/leaf/fault"
)

// Delete removes a volume, its snapshots unless they are kept, and the files that cardd made for them.
func (s *Service) Delete(ctx context.Context, name string, keepSnapshots bool) error {
	caller := api.CallerOf(ctx)
	state, record, err := s.find(ctx, name)
	if err == nil {
		err = s.checkDetached(ctx, name, opReport)
	}
	if err == nil && checkUnmixed(state, record) != nil {
		s.awaitMergesBriefly(ctx, name)
		state, record, err = s.find(ctx, name)
	}
	if err != nil {
		return err
	}
	if err := checkUnmixed(state, record); err != nil {
		return err
	}
	if err := errors.Join(checkDeletable(caller, state, record, keepSnapshots), s.completeUsersFile(ctx, state, record)); err != nil {
		return err
	}
	err = s.collect(ctx, func(tx *catalog.Tx) error {
		switch now, exists := tx.VolumeByID(record.ID, name); {
		case !exists:
			return nil
		case !caller.Sees(now.Settings.Labels):
			return api.Errorf(api.ErrConflict, "volume %s has left the token's scope meanwhile, and stays", name)
		case now.Name != name:
			return api.Errorf(api.ErrConflict, "volume %s was renamed to %s meanwhile, and stays", name, now.Name)
		}
		if err := cmp.Or(checkDeletable(caller, tx.State, record, keepSnapshots), checkUnmixed(tx.State, record)); err != nil {
			return err
		}
		if keepSnapshots {
			tx.DeleteVolumeOnly(name)
		} else {
			tx.DeleteVolume(name)
		}
		return nil
	})
	if err != nil {
		return err
	}
	// A flattened volume has left its claim on the file that it began with.
	if origin := (catalog.Layer{Backend: record.Origin}); !record.ReadOnly && !state.HasFile(origin) && !s.cluster.State().HasFile(origin) {
		_ = s.layers.Release(origin) // `--take-over` gets past it
	}
	// Or else clones that come and go could outrun the merges of their snapshots.
	if source, _, taken := strings.Cut(record.Source, "@"); taken {
		defer s.awaitMergesBriefly(ctx, source)
	}
	return Classify(s.bank.DropJournal(ctx, record.ID))
}

func checkDeletable(caller api.Caller, state *catalog.State, record catalog.Volume, keepSnapshots bool) error {
	if keepSnapshots && !state.Upgraded() {
		return errUpgrade(api.ErrConflict, "snapshots cannot outlive their volume")
	}
	switch clones := nameVisible(caller, state, state.ClonesOf(record)); {
	case keepSnapshots || clones == "":
		return nil
	case strings.Contains(clones, "@"):
		return api.Errorf(fault.ErrInUse, "%s has clones, or snapshots of clones, that depend on it (%s); delete those snapshots, and flatten or delete those volumes, "+
			"or add --keep-snapshots", record.Name, clones)
	default:
		return api.Errorf(fault.ErrInUse, "%s has clones that depend on it (%s); flatten or delete them first, or add --keep-snapshots", record.Name, clones)
	}
}

// completeUsersFile gives a backend that outlives its volume every acknowledged write.
func (s *Service) completeUsersFile(ctx context.Context, state *catalog.State, record catalog.Volume) error {
	name, chain := record.Name, state.Chain(record.Top)
	i := slices.IndexFunc(chain, func(l catalog.Layer) bool { return !l.Sealed && !l.Created })
	switch {
	case i > 0:
		return api.Errorf(api.ErrConflict, "%s lacks the newest writes of volume %s until a lost owner's lock on it ends; wait for that, "+
			"or give up on that file with `cardd volume flatten %[2]s`", chain[i].Backend, record.Name)
	case i < 0:
		return nil
	}
	// A move to its own owner drains the journal, unless the owner changes meanwhile.
	var err error
	for tries := 0; err == nil && s.bank.Unfinished(record.ID); tries++ {
		if tries == 3 {
			err = errors.New("it does not end")
		} else if _, err = s.atOwner(ctx, call{Op: opMove, Volume: record.Name, Node: record.Owner, Pin: record.Pinned}, nil); err == nil {
			_, record, err = s.find(ctx, record.Name)
		}
	}
	if err != nil {
		return api.Errorf(api.ErrConflict, "the journal of volume %s holds writes that %s lacks, and they cannot be stored now (%w); "+
			"mend that, or if the journal is lost, run `cardd volume recover %[1]s --accept-loss`", name, chain[0].Backend, err)
	}
	return nil
}

// collect makes a change, if any, and removes the layers that are then unused.
// They stay in the catalog until their files are gone, so a crash loses track of none.
func (s *Service) collect(ctx context.Context, change func(*catalog.Tx) error) error {
	var unused []catalog.Layer
	err := s.update(ctx, func(tx *catalog.Tx) error {
		if change != nil {
			if err := change(tx); err != nil {
				return err
			}
		}
		dropSpentSnapshots(tx)
		unused = tx.Unused()
		return nil
	})
	if err != nil {
		return err
	}
	if err := s.discard(asNode(ctx), unused); err != nil {
		s.log.Warn("some files of deleted layers stay until they can be reached", zap.Error(err))
	}
	return nil
}

// discard removes unused layers: first the files, then the records.
func (s *Service) discard(ctx context.Context, unused []catalog.Layer) (err error) {
	if len(unused) == 0 {
		return nil
	}
	s.discarding.Lock()
	defer s.discarding.Unlock()
	state, err := s.state(ctx)
	if err != nil {
		return err
	}
	s.layers.Describe() // so that the pool names none of them
	doomed := map[string]bool{}
	for _, record := range state.Unused() {
		doomed[record.ID] = true
	}
	var gone []catalog.Layer
	for _, record := range unused {
		if !doomed[record.ID] {
			continue
		}
		record = state.Layers[record.ID] // a merge may have given it another file
		_, reachable := state.Nodes[record.DiskNode]
		if !sharesFile(state, record, doomed) && !s.layers.Inherited(record) && (reachable || record.DiskNode == "") {
			if err = s.removeFile(ctx, record); err != nil {
				break // the next would most likely wait as long
			}
		}
		gone = append(gone, record)
	}
	return errors.Join(err, s.update(ctx, func(tx *catalog.Tx) error {
		for _, record := range tx.Unused() {
			if slices.ContainsFunc(gone, func(l catalog.Layer) bool { return l.ID == record.ID && l.SameFile(record) }) {
				dropLayer(tx, record)
			}
		}
		return nil
	}))
}

func sharesFile(state *catalog.State, record catalog.Layer, doomed map[string]bool) bool {
	for _, known := range state.Layers {
		if !doomed[known.ID] && known.SameFile(record) {
			return true
		}
	}
	return false
}

// removeFile deletes the file of a layer that cardd made, and lets go of a user's.
func (s *Service) removeFile(ctx context.Context, record catalog.Layer) error {
	ctx, cancel := context.WithTimeout(ctx, catalogTimeout)
	defer cancel()
	remove := call{Op: opRemoveFile, Layer: &record}
	if record.Created {
		remove.Path = record.Backend
	} else if record.Stamp.Mark == 0 && record.Stamp.Cover == "" {
		return nil // it has no claim
	}
	_, err := s.at(ctx, record.DiskNode, remove, nil)
	if errors.Is(err, api.ErrConflict) {
		s.log.Warn("a deleted layer's file stays; remove it by hand once nothing uses it", zap.String("path", record.Backend), zap.Error(err))
		return nil
	}
	return err
}

// removeHere is removeFile on the node that reaches the file.
func (s *Service) removeHere(record catalog.Layer) error {
	if !record.Created {
		return s.layers.Release(record)
	}
	if extents.OnDevice(record.Backend) { // it has no other name
		return s.layers.Remove(record)
	}
	located, err := s.layers.Pool.Locate(record)
	if err != nil {
		return err
	}
	same := storedAt(located)
	for _, known := range s.cluster.State().Layers {
		if !known.SameFile(record) && known.Backend != record.Backend && same(known) {
			return api.Errorf(api.ErrConflict, "a volume still reads it as %s", known.Backend)
		}
	}
	if err = s.layers.Remove(record); errors.Is(err, layer.ErrReplaced) {
		return api.Errorf(api.ErrConflict, "%w", err)
	}
	return err
}

// dropUnused forgets the unused layers that leave nothing behind.
func dropUnused(tx *catalog.Tx) {
	for _, record := range tx.Unused() {
		if !record.Created && record.Stamp.Mark == 0 && record.Stamp.Cover == "" {
			dropLayer(tx, record)
		}
	}
}

func dropLayer(tx *catalog.Tx, record catalog.Layer) {
	tx.DeleteLayer(record.ID)
	tx.DeleteBlob(catalog.ProfileKey(record.ID))
}
