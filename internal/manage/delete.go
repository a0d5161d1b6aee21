package manage

import (
	"context"
	"errors"
	"fmt"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/api"
	"github.com/cardd/cardd/internal/catalog"
)

// Delete removes a volume with its snapshots, and the files that cardd made for them.
func (s *Service) Delete(ctx context.Context, name string) error {
	_, record, err := s.find(ctx, name)
	if err != nil {
		return err
	}
	reports, failures := s.reports(ctx, name)
	if len(failures) > 0 {
		return fmt.Errorf("cannot tell whether volume %s is attached: %w", name, errors.Join(failures...))
	}
	for _, report := range reports {
		for _, session := range report[name].Sessions {
			return api.Errorf(api.ErrConflict, "volume %s is attached by %q through node %s; detach it first", name, session.Initiator, session.Node)
		}
	}
	err = s.collect(ctx, func(tx *catalog.Tx) error {
		if tx.Volumes[name].ID != record.ID {
			return nil
		}
		if err := checkNoClones(tx.State, name); err != nil {
			return err
		}
		tx.DeleteVolume(name)
		return nil
	})
	if err != nil {
		return err
	}
	return Classify(s.bank.DropJournal(ctx, record.ID))
}

// collect makes a change, if any, and removes the layers that are then unused.
// The catalog goes first, so that a crash leaves a file behind at worst.
func (s *Service) collect(ctx context.Context, change func(*catalog.Tx) error) error {
	var unused []catalog.Layer
	err := s.update(ctx, func(tx *catalog.Tx) error {
		if change != nil {
			if err := change(tx); err != nil {
				return err
			}
		}
		unused = tx.Unused()
		for _, record := range unused {
			dropLayer(tx, record)
		}
		return nil
	})
	if err == nil {
		s.removeFiles(ctx, unused)
	}
	return err
}

// dropUnused forgets the unused layers that have no file to remove.
func dropUnused(tx *catalog.Tx) {
	for _, record := range tx.Unused() {
		if !record.Created {
			dropLayer(tx, record)
		}
	}
}

func dropLayer(tx *catalog.Tx, record catalog.Layer) {
	tx.DeleteLayer(record.ID)
	tx.DeleteBlob(catalog.ProfileKey(record.ID))
}

func (s *Service) removeFiles(ctx context.Context, layers []catalog.Layer) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), catalogTimeout)
	defer cancel()
	for _, record := range layers {
		if !record.Created || hasBackend(s.cluster.State(), record) {
			continue
		}
		if _, err := s.at(ctx, record.DiskNode, call{Op: opRemoveFile, Path: record.Backend}, nil); err != nil {
			s.log.Warn("a deleted layer's file stays; remove it by hand once nothing uses it", zap.String("path", record.Backend), zap.Error(err))
		}
	}
}
