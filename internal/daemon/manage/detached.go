package manage

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/layering"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/fault"
)

// Rollback makes a volume read as one of its snapshots. It keeps its size, and every snapshot.
func (s *Service) Rollback(ctx context.Context, name, snapshot string) (api.Volume, error) {
	state, record, err := s.findWritable(ctx, name)
	if err != nil {
		return api.Volume{}, err
	}
	switch owner, _, err := findSnapshot(visible(ctx, state), name, snapshot); {
	case err != nil:
		return api.Volume{}, err
	case owner.ID != record.ID:
		return api.Volume{}, api.Errorf(api.ErrConflict, "%s@%s is a snapshot of a deleted volume of that name; clone it with `cardd volume create NEW --from %[1]s@%[2]s`", name, snapshot)
	}
	err = s.whileDetached(ctx, record, func(bar string) error {
		if holder := s.cluster.State().Volumes[name].Attachment.Holder; holder != "" {
			return api.Errorf(fault.ErrAttached, "volume %s is held by %q, which did not log out and may come back with writes; if it is gone, run `cardd volume evict %[1]s`", name, holder)
		}
		_, err := s.atOwner(ctx, call{Op: opRollback, Volume: name, Snapshot: snapshot, Bar: bar}, nil)
		return err
	})
	if err == nil {
		_ = s.collect(ctx, nil) // or else the old top goes in a while
	}
	return s.settled(ctx, name, err)
}

// Rename gives a volume, and so its target, another name.
func (s *Service) Rename(ctx context.Context, name, to string) (api.Volume, error) {
	if err := conf.ValidateName(to); err != nil {
		return api.Volume{}, api.Errorf(api.ErrInvalid, "%w", err)
	}
	state, record, err := s.find(ctx, name)
	if repeated := errors.Is(err, api.ErrNotFound) && visible(ctx, state).Volumes[to].FormerName == name; repeated || err == nil && name == to {
		return s.Show(ctx, to)
	}
	if err == nil {
		err = layering.CheckVolumeName(state, record, to)
	}
	if err != nil {
		return api.Volume{}, err
	}
	return s.settled(ctx, to, s.whileDetached(ctx, record, func(bar string) error {
		if err := s.checkUndeclared(ctx, record); err != nil {
			return err
		}
		if !record.ReadOnly {
			_, err := s.atOwner(ctx, call{Op: opRename, Volume: name, Name: to, Bar: bar}, nil)
			return err
		}
		return s.update(ctx, func(tx *catalog.Tx) error { return layering.Rename{Bar: bar, Name: to}.Apply(tx, tx.Volumes[name]) })
	}))
}

// checkUndeclared refuses a volume whose old name a config would bring back, on the same backend.
func (s *Service) checkUndeclared(ctx context.Context, record catalog.Volume) error {
	ctx, cancel := context.WithTimeout(ctx, catalogTimeout)
	defer cancel()
	answers, _ := s.atAll(ctx, call{Op: opUsers, Volume: record.Name})
	for _, node := range slices.Sorted(maps.Keys(s.cluster.State().Nodes)) {
		if got, answered := answers[node]; got.Declares || !answered && record.Declared[node] != "" {
			return api.Errorf(api.ErrConflict, "the config of node %s declares volume %s; take it out there and reload that node, which deletes nothing", node, record.Name)
		}
	}
	return nil
}

// usersHere answers opUsers. From its start on, this node refuses the logins that the catalog bars.
func (s *Service) usersHere(ctx context.Context, name string) (got answer, err error) {
	state, err := s.state(ctx)
	if err != nil {
		return got, err
	}
	volume, declared := s.declaration(name)
	return answer{Reports: s.volumes.Reports(name), Declares: declared && s.checkDeclaration(state, state.Volumes[name], volume) == nil}, nil
}

// whileDetached runs work if no initiator has the volume, and lets none log in meanwhile.
// Work gets the ID of the bar, which its change of the catalog must find in force.
func (s *Service) whileDetached(ctx context.Context, record catalog.Volume, work func(bar string) error) error {
	if !s.cluster.State().Upgraded() {
		return errUpgrade(api.ErrConflict, "volumes cannot be rolled back or renamed")
	}
	// So that a volume in use does not lose a login to the bar.
	if err := s.checkDetached(ctx, record.Name, opReport); err != nil {
		return err
	}
	id := catalog.NewID()
	s.bars.Store(id, true)
	defer func() {
		s.bars.Delete(id)
		_ = s.liftIdleBars(asNode(ctx)) // or else Tend does
	}()
	if err := s.putBar(ctx, record, id); err != nil {
		return err
	}
	if err := s.checkDetached(ctx, record.Name, opUsers); err != nil {
		return err
	}
	return work(id)
}

var errBarred = errors.New("another command is rolling it back or renaming it")

// putBar outwaits the bar of a node that has died.
func (s *Service) putBar(ctx context.Context, record catalog.Volume, id string) error {
	scope := api.CallerOf(ctx).Scope
	for start := time.Now(); ; time.Sleep(pollInterval) {
		err := s.update(ctx, func(tx *catalog.Tx) error {
			if tx.Within(scope).Volumes[record.Name].ID != record.ID {
				return api.Errorf(api.ErrConflict, "volume %s was deleted or renamed meanwhile", record.Name)
			}
			if _, holds := tx.BarOn(record.ID); holds {
				return api.Errorf(api.ErrConflict, "volume %s: %w; try again", record.Name, errBarred)
			}
			tx.PutBar(record.ID, catalog.Bar{ID: id, Node: s.name, Epoch: tx.Nodes[s.name].Epoch})
			return nil
		})
		if !errors.Is(err, errBarred) || time.Since(start) > ownerPatience {
			return err
		}
	}
}

// liftIdleBars ends this node's bars whose commands have ended, and forgets those that have lapsed.
func (s *Service) liftIdleBars(ctx context.Context) error {
	return s.updateIfNeeded(ctx, func(tx *catalog.Tx) {
		for key := range tx.Blobs {
			if volume, isBar := strings.CutPrefix(key, catalog.BarPrefix); isBar {
				bar, holds := tx.BarOn(volume)
				if _, running := s.bars.Load(bar.ID); !holds || bar.Node == s.name && !running {
					tx.LiftBar(volume, bar.ID)
				}
			}
		}
	})
}

// updateIfNeeded spares the leader a question while this node's catalog shows nothing to do.
func (s *Service) updateIfNeeded(ctx context.Context, change func(*catalog.Tx)) error {
	trial := catalog.Begin(s.cluster.State())
	if change(trial); trial.Change().Empty() {
		return nil
	}
	return s.update(ctx, func(tx *catalog.Tx) error {
		change(tx)
		return nil
	})
}
