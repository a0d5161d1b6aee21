package manage

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/backup"
	"github.com/cardd/cardd/internal/daemon/layer"
	"github.com/cardd/cardd/internal/leaf/fault"
)

func (s *Service) repository() (*backup.Repository, error) {
	if repository := s.layers.Backups(); repository != nil {
		return repository, nil
	}
	return nil, api.Errorf(api.ErrInvalid, "node %s has no backup store; set `backup.url` in every node's config, and restart them", s.name)
}

// repositoryFor is repository for a request that names a backup.
func (s *Service) repositoryFor(volume, snapshot string) (*backup.Repository, error) {
	if err := errors.Join(conf.ValidateName(volume), conf.ValidateName(snapshot)); err != nil {
		return nil, api.Errorf(api.ErrInvalid, "%w", err)
	}
	return s.repository()
}

func (s *Service) findBackup(ctx context.Context, volume, snapshot string) (*backup.Repository, backup.Info, error) {
	repository, err := s.repositoryFor(volume, snapshot)
	if err != nil {
		return nil, backup.Info{}, err
	}
	info, err := repository.Find(ctx, volume, snapshot)
	if err == nil {
		info = relabel(s.recentState(ctx), info)[0]
	}
	// Why one is not there may tell of another's.
	if scoped(ctx) && errors.Is(err, api.ErrNotFound) || err == nil && !api.CallerOf(ctx).Sees(info.Settings.Labels) {
		return repository, backup.Info{}, api.Errorf(api.ErrNotFound, "there is no backup %s@%s; `cardd backup list` shows those there are", volume, snapshot)
	}
	return repository, info, Classify(err)
}

// ListBackups describes every whole backup in the store, whichever cluster made it.
func (s *Service) ListBackups(ctx context.Context) ([]api.Backup, error) {
	repository, err := s.repository()
	if err != nil {
		return nil, err
	}
	all, err := repository.List(ctx)
	if err != nil {
		return nil, Classify(err)
	}
	return s.describeBackups(ctx, relabel(s.recentState(ctx), all...)...), nil
}

// ShowBackup describes one backup.
func (s *Service) ShowBackup(ctx context.Context, volume, snapshot string) (api.Backup, error) {
	_, info, err := s.findBackup(ctx, volume, snapshot)
	if err != nil {
		return api.Backup{}, err
	}
	return s.describeBackups(ctx, info)[0], nil
}

func (s *Service) describeBackups(ctx context.Context, all ...backup.Info) (described []api.Backup) {
	restores := map[string][]api.Restoring{}
	if len(s.cluster.State().Restores()) > 0 {
		for _, v := range s.List(ctx) {
			if state := s.cluster.State(); v.Restoring != nil && api.CallerOf(ctx).Sees(v.Labels) {
				id := state.Restoring(state.Volumes[v.Name])
				restores[id] = append(restores[id], *v.Restoring)
			}
		}
	}
	for _, info := range all {
		described = append(described, api.Backup{
			Name: info.Name(), Volume: info.Volume, Snapshot: info.Snapshot, ID: info.ID, Size: info.Size, SectorSize: info.SectorSize,
			Data: info.Data, Stored: info.Stored, Taken: info.Taken, Created: info.Created, Scheduled: info.Schedule != "",
			Settings: catalog.WithoutSecrets(info.Settings), Damage: info.Damage, Restores: append([]api.Restoring{}, restores[info.ID]...),
		})
	}
	return described
}

// CreateBackup copies a snapshot to the store, from this node.
func (s *Service) CreateBackup(ctx context.Context, volume, snapshot string, progress api.Progress) error {
	end, err := s.beginTransfer()
	if err != nil {
		return err
	}
	defer end()
	return s.backUp(ctx, volume, snapshot, "", progress)
}

// backUp marks the backup as that of a schedule, if it has the ID of one.
func (s *Service) backUp(ctx context.Context, volume, name, schedule string, progress api.Progress) error {
	repository, err := s.repositoryFor(volume, name)
	if err != nil {
		return err
	}
	state, err := s.state(ctx)
	if err != nil {
		return err
	}
	record, snapshot, exists := visible(ctx, state).FindSnapshot(volume, name)
	switch {
	case !exists:
		return api.Errorf(api.ErrNotFound, "there is no snapshot %s@%s; take it with `cardd snapshot create`", volume, name)
	case !state.Upgraded():
		return errUpgrade(api.ErrConflict, "backups cannot be made")
	}
	source := &backupSource{s: s}
	if source.Snapshot, err = s.layers.OpenSnapshot(snapshot.Layer, snapshot.Size); err != nil {
		return Classify(err)
	}
	all, err := repository.List(ctx)
	if err != nil {
		return Classify(err)
	}
	if len(all) > 0 {
		s.noteStore(ctx, repository)
	}
	source.base = chooseBase(state, snapshot.Layer, all, source.Related)
	_, err = repository.Create(ctx, backup.Info{
		Volume: volume, VolumeID: record.ID, Snapshot: name, Layer: snapshot.Layer, Size: snapshot.Size, SectorSize: record.SectorSize,
		Settings: record.Settings, Schedule: schedule, Taken: snapshot.Created,
	}, source, source.base, backup.Progress(progress))
	if err == nil {
		s.noteStore(ctx, repository)
	}
	return Classify(err)
}

// noteStore keeps the store from ever passing for a new one.
func (s *Service) noteStore(ctx context.Context, repository *backup.Repository) {
	if err := s.updateIfNeeded(ctx, func(tx *catalog.Tx) { tx.NoteStore(repository.URL()) }); err != nil {
		s.log.Warn("the catalog has not noted that the backup store is in use; the next backup tries again", zap.Error(err))
	}
}

// InitBackups lets backups begin anew in a store that was emptied.
func (s *Service) InitBackups(ctx context.Context) error {
	repository, err := s.repository()
	if err != nil {
		return err
	}
	return Classify(repository.Init(ctx))
}

// chooseBase finds the backup that a layer differs least from: that of the nearest
// layer beneath it, or else the newest related one. Its snapshot must still exist.
// A pool that was copied or rolled back can seal other bytes under a known layer ID.
func chooseBase(state *catalog.State, head string, oldestFirst []backup.Info, related func(layer string) bool) (base *backup.Info) {
	chain := state.Chain(head)
	nearest := len(chain)
	for i, info := range oldestFirst {
		same := func(s catalog.Snapshot) bool { return s.Layer == info.Layer && s.Created.Equal(info.Taken) }
		if info.Damage != "" || !slices.ContainsFunc(state.Snapshots[info.VolumeID], same) || !related(info.Layer) {
			continue
		}
		depth := slices.IndexFunc(chain, func(l catalog.Layer) bool { return l.ID == info.Layer })
		if depth < 0 {
			depth = len(chain)
		}
		if depth <= nearest {
			base, nearest = &oldestFirst[i], depth
		}
	}
	return base
}

// backupSource is a snapshot as a backup.Source.
type backupSource struct {
	*layer.Snapshot
	s    *Service
	base *backup.Info
}

func (b *backupSource) Changed(off, length int64) (run int64, changed bool, err error) {
	if off >= b.base.Size {
		return length, true, nil
	}
	return b.Differs(b.base.Layer, off, min(length, b.base.Size-off))
}

func (b *backupSource) Confirm(ctx context.Context) error {
	state, err := b.s.state(ctx)
	if err != nil {
		return err
	}
	return b.Snapshot.Confirm(state)
}

// VerifyBackup reads all of a backup back.
func (s *Service) VerifyBackup(ctx context.Context, volume, snapshot string, progress api.Progress) error {
	end, err := s.beginTransfer()
	if err != nil {
		return err
	}
	defer end()
	repository, info, err := s.findBackup(ctx, volume, snapshot)
	if err != nil {
		return err
	}
	return Classify(repository.Verify(ctx, info, backup.Progress(progress)))
}

// DeleteBackup removes a backup, whole or cut off, and what only it needs.
func (s *Service) DeleteBackup(ctx context.Context, volume, snapshot string, force bool) error {
	repository, info, err := s.findBackup(ctx, volume, snapshot)
	if repository == nil || errors.Is(err, api.ErrUnavailable) {
		return err
	}
	if scoped(ctx) && err != nil {
		// One that was cut off has no manifest, so only the layer of its snapshot says whose it is.
		_, own, exists := visible(ctx, s.cluster.State()).FindSnapshot(volume, snapshot)
		if info.Layer = own.Layer; !exists {
			return err
		}
	}
	if scoped(ctx) && force {
		return errScoped(ctx, "end the restores of other clusters; leave force out")
	}
	info.Volume, info.Snapshot = volume, snapshot
	return s.deleteBackup(ctx, repository, info, force)
}

func (s *Service) deleteBackup(ctx context.Context, repository *backup.Repository, info backup.Info, force bool) error {
	state, err := s.state(ctx)
	if err != nil {
		return err
	}
	var readers []string
	for v := range state.Records() {
		if info.ID != "" && state.Restoring(v) == info.ID {
			readers = append(readers, v.Name)
		}
	}
	if slices.Sort(readers); len(readers) > 0 {
		return api.Errorf(fault.ErrInUse, "backup %s is still being restored to %s; wait until `cardd backup list` shows that no more, or delete what reads it", info.Name(), nameVisible(api.CallerOf(ctx), state, readers))
	}
	if err := s.settleHolds(ctx, repository); err != nil {
		return err
	}
	return Classify(repository.Delete(ctx, info, force))
}

// backupCheckLimit ends the check before the doctor's others.
const backupCheckLimit = 10 * time.Second

// CheckBackups has every node try its store. It finds nothing if none has one.
func (s *Service) CheckBackups(ctx context.Context) (findings []api.Finding) {
	const check = "backups"
	if !s.cluster.State().Upgraded() {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, backupCheckLimit+time.Second)
	defer cancel()
	answers, failures := s.atAll(ctx, call{Op: opCheckBackups})
	for _, err := range failures {
		detail, fix, _ := strings.Cut(err.Error(), "; ")
		findings = append(findings, api.Finding{Check: check, Detail: detail, Fix: fix})
	}
	var with, without []string
	for node, got := range answers {
		if got.Accepted > 0 {
			with = append(with, node)
		} else {
			without = append(without, node)
		}
	}
	slices.Sort(with)
	slices.Sort(without)
	if len(with) > 0 {
		findings = append(findings, api.Finding{Check: check, OK: true, Detail: "the store takes the credentials and the key of node " + strings.Join(with, ", ")})
	}
	if len(with) > 0 && len(without) > 0 {
		findings = append(findings, api.Finding{
			Check: check, Detail: fmt.Sprintf("node %s has no backup store, so it can run no schedule's backup and serve no restore", strings.Join(without, ", ")),
			Fix: "give every node the same `backup` section",
		})
	}
	return findings
}

// checkBackupsHere counts the stores that it has checked.
func (s *Service) checkBackupsHere(ctx context.Context) (checked int, err error) {
	repository := s.layers.Backups()
	if repository == nil {
		return 0, nil
	}
	ctx, cancel := context.WithTimeout(ctx, backupCheckLimit)
	defer cancel()
	return 1, repository.Check(ctx)
}
