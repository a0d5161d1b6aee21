package manage

import (
	"context"
	"maps"
	"slices"

	"github.com/cardd/cardd/internal/catalog"
)

// Recover brings a volume online with what there is: without the writes of a
// lost journal, and over sealed layers as they are now.
func (s *Service) Recover(ctx context.Context, name string) error {
	state, record, err := s.find(ctx, name)
	if err != nil {
		return err
	}
	for _, sealed := range state.Chain(record.Top) {
		if !sealed.Sealed || sealed.Merging {
			continue
		}
		got, err := s.at(ctx, sealed.DiskNode, call{Op: opFingerprint, Path: sealed.Backend}, nil)
		if err == nil && got.Fingerprint != sealed.Fingerprint {
			err = s.update(ctx, func(tx *catalog.Tx) error {
				if tx.Layers[sealed.ID].Fingerprint == sealed.Fingerprint {
					reissue(tx, sealed.ID, got.Fingerprint)
				}
				return nil
			})
		}
		if err != nil {
			return err
		}
	}
	// A volume that is open has lost nothing, and must not accept a later loss.
	if described, err := s.Show(ctx, name); err != nil || described.State == stateOnline {
		return err
	}
	if s.bank.Unfinished(record.ID) {
		if err := s.bank.AcceptLoss(ctx, record.ID); err != nil {
			return Classify(err)
		}
	}
	_, err = s.atOwner(ctx, call{Op: opSettle, Volume: name}, nil)
	return err
}

// reissue gives a layer and those above it new identities, so that nothing cached
// matches: a cached block of a higher layer can hold bytes of this one.
func reissue(tx *catalog.Tx, id, fingerprint string) {
	renamed := tx.Layers[id]
	dropLayer(tx, renamed)
	renamed.ID, renamed.Fingerprint = catalog.NewID(), fingerprint
	tx.PutLayer(renamed)
	rename := func(reference *string) bool {
		if *reference != id {
			return false
		}
		*reference = renamed.ID
		return true
	}
	for _, child := range slices.Collect(maps.Values(tx.Layers)) {
		if rename(&child.Parent) {
			tx.PutLayer(child)
			reissue(tx, child.ID, child.Fingerprint)
		}
	}
	for _, record := range tx.Volumes {
		record.Snapshots = slices.Clone(record.Snapshots)
		changed := rename(&record.Top)
		changed = rename(&record.Base) || changed
		for i := range record.Snapshots {
			changed = rename(&record.Snapshots[i].Layer) || changed
		}
		if changed {
			tx.PutVolume(record)
		}
	}
}
