package manage

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/extents"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/backup"
	"github.com/cardd/cardd/internal/daemon/cluster"
)

const (
	// holdPrefix begins the key of a blob for each layer that holds a backup in the store, with that backup's ID.
	holdPrefix = "hold/"
	holdLimit  = time.Minute
	// maxRestoreTries is more than enough: a restore loses a race only to one that it can then join.
	maxRestoreTries = 4
)

var errHomeChanged = api.Errorf(api.ErrConflict, "other restores of this backup began or ended meanwhile; try again")

// Restore makes a volume that reads a backup from the store until its data has come home.
func (s *Service) Restore(ctx context.Context, volume, snapshot, name string, change func(*conf.Settings) error) (api.Volume, error) {
	if err := conf.ValidateName(name); err != nil {
		return api.Volume{}, api.Errorf(api.ErrInvalid, "%w", err)
	}
	repository, info, err := s.findBackup(ctx, volume, snapshot)
	if err != nil {
		return api.Volume{}, err
	}
	record, err := s.planRestore(ctx, name, info, change)
	if err != nil {
		return api.Volume{}, err
	}
	// What cannot be opened must not become a volume.
	image, err := repository.OpenImage(ctx, info.ID)
	if err != nil {
		return api.Volume{}, Classify(err)
	}
	defer image.Close()
	err = errHomeChanged
	for tries := 0; errors.Is(err, errHomeChanged) && tries < maxRestoreTries; tries++ {
		err = s.enterRestore(ctx, repository, record)
	}
	if err != nil {
		return api.Volume{}, Classify(err)
	}
	if _, err := s.atOwner(ctx, call{Op: opSettle, Volume: name}, nil); err != nil {
		return api.Volume{}, fmt.Errorf("volume %s exists, and will serve once this is mended: %w", name, err)
	}
	described, err := s.Show(ctx, name)
	described.Existed = described.ID != record.ID
	return described, err
}

func (s *Service) planRestore(ctx context.Context, name string, info backup.Info, change func(*conf.Settings) error) (catalog.Volume, error) {
	record := catalog.Volume{
		Name: name, ID: catalog.NewID(), Size: info.Size, SectorSize: info.SectorSize, Settings: copySettings(info.Settings),
		Restored: catalog.Restored{Name: info.Name(), Backup: info.ID},
	}
	err := change(&record.Settings)
	if err == nil {
		err = checkSettings(record.Settings, info.Settings.CHAP)
	}
	if err != nil {
		return record, api.Errorf(api.ErrInvalid, "%w", err)
	}
	if record.Settings.Labels, err = withScope(ctx, record.Settings.Labels); err != nil {
		return record, err
	}
	if s.places.Load().Pool == "" {
		return record, api.Errorf(api.ErrInvalid, "a restore needs a pool; set `pool` in the config")
	}
	_, _ = s.pool(ctx) // it may be new; what needs it says if it is not there
	return record, nil
}

// enterRestore lays a new volume over the layers that other restores of its backup have, or over new ones.
func (s *Service) enterRestore(ctx context.Context, repository *backup.Repository, record catalog.Volume) (err error) {
	state, err := s.state(ctx)
	if err != nil {
		return err
	}
	if !state.Upgraded() {
		return errUpgrade(api.ErrConflict, "backups cannot be restored")
	}
	if existing, exists := state.Volumes[record.Name]; exists {
		return checkSameRestore(state, existing, record)
	}
	if err := s.foresee(ctx, record, false); err != nil {
		return err
	}
	var source catalog.Layer
	var made []catalog.Layer
	var held bool
	var entered bool // a later catalog cannot tell, after a rename or a deletion
	defer func() {
		if !errors.Is(err, cluster.ErrUnknownOutcome) && (err != nil || !entered) {
			s.undoRestore(ctx, repository, source, made)
		}
	}()
	home, shared := state.Home(record.Restored.Backup)
	if !shared {
		source = catalog.BackupLayer(record.Restored.Backup, record.Size)
		if home, err = s.layers.NewHome(record.Name, source); err != nil {
			return err
		}
		made = append(made, home)
		// Credentials that may only read must do for a restore. The leader goes on trying.
		if err = repository.Hold(ctx, source.Backup(), source.ID); errors.Is(err, api.ErrNotFound) || errors.Is(err, api.ErrConflict) {
			return err
		}
		held = err == nil
	}
	top, err := s.layers.NewOver(record.Name, catalog.NewID(), home)
	if err != nil {
		return err
	}
	made = append(made, top)
	record.Top, record.Base, record.Origin = top.ID, home.ID, top.Backend
	return s.update(ctx, func(tx *catalog.Tx) error {
		existing, exists := tx.Volumes[record.Name]
		if entered = !exists; exists {
			return checkSameRestore(tx.State, existing, record)
		}
		if now, found := tx.Home(record.Restored.Backup); found != shared || found && now.ID != home.ID {
			return errHomeChanged
		}
		if !shared {
			tx.PutLayer(source)
		}
		if held {
			tx.PutBlob(holdPrefix+source.ID, []byte(source.Backup()))
		}
		for _, l := range made {
			if err := extents.CheckNew(tx.State, l); err != nil {
				return err
			}
			tx.PutLayer(l)
		}
		tx.NoteStore(repository.URL())
		return tx.Provision(record)
	})
}

// checkSameRestore accepts a request that asks for what already exists.
func checkSameRestore(state *catalog.State, existing, asked catalog.Volume) error {
	if existing.Restored == asked.Restored && sameSettings(existing.Settings, asked.Settings) {
		return nil
	}
	return checkFreeName(state, asked.Name)
}

func (s *Service) undoRestore(ctx context.Context, repository *backup.Repository, source catalog.Layer, made []catalog.Layer) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), catalogTimeout)
	defer cancel()
	for _, l := range made {
		_ = s.removeHere(l) // or else it is collected
	}
	if source.ID != "" {
		if err := repository.Release(ctx, source.Backup(), source.ID); err != nil {
			s.log.Warn("a restore that failed may still hold its backup; `cardd backup delete --force` gets past that", zap.Error(err))
		}
	}
}

// unsettledHolds maps layers to their backups: those that lack a hold, as after
// an adoption, and those whose hold has served its purpose.
func unsettledHolds(state *catalog.State) (lacking, needless map[string]string) {
	lacking, needless = map[string]string{}, map[string]string{}
	for key, id := range state.Blobs {
		if layer, isHold := strings.CutPrefix(key, holdPrefix); isHold {
			needless[layer] = string(id)
		}
	}
	for _, l := range state.Restores() {
		if needless[l.ID] == "" {
			lacking[l.ID] = l.Backup()
		}
		delete(needless, l.ID)
	}
	return lacking, needless
}

// settleHolds makes the store's holds agree with the catalog.
func (s *Service) settleHolds(ctx context.Context, repository *backup.Repository) error {
	ctx, cancel := context.WithTimeout(ctx, holdLimit)
	defer cancel()
	lacking, needless := unsettledHolds(s.cluster.State())
	var failures []error
	note := func(err error, change func(*catalog.Tx)) {
		if err == nil || errors.Is(err, api.ErrNotFound) {
			err = s.note(ctx, change)
		}
		failures = append(failures, err)
	}
	for layer, id := range lacking {
		note(repository.Hold(ctx, id, layer), func(tx *catalog.Tx) { tx.PutBlob(holdPrefix+layer, []byte(id)) })
	}
	for layer, id := range needless {
		note(repository.Release(ctx, id, layer), func(tx *catalog.Tx) { tx.DeleteBlob(holdPrefix + layer) })
	}
	return Classify(errors.Join(failures...))
}

// describeRestore is nil once no layer of the volume or its snapshots lies in a backup.
func describeRestore(state *catalog.State, record catalog.Volume, described api.Volume) *api.Restoring {
	if state.Restoring(record) == "" {
		return nil
	}
	restoring := &api.Restoring{Volume: described.Name}
	if m := described.Merging; m != nil {
		restoring.Done, restoring.Total = m.Done, m.Total
	}
	return restoring
}
