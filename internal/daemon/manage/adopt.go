package manage

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"slices"

	"go.uber.org/zap"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/description"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/cluster"
	"github.com/cardd/cardd/internal/daemon/layer"
	"github.com/cardd/cardd/internal/daemon/pool"
	"github.com/cardd/cardd/internal/leaf/stall"
)

// maxRefusals bounds how many clashes one error names.
const maxRefusals = 10

// AdoptPool takes over this node's pool, and enters what it describes and the catalog lacks.
func (s *Service) AdoptPool(ctx context.Context) (api.Adoption, error) {
	result := api.Adoption{Volumes: []string{}, NeedSecret: []string{}, MayLackWrites: []string{}, Warnings: []string{}}
	state, err := s.state(ctx)
	if err != nil {
		return result, err
	}
	if !state.Upgraded() {
		return result, errUpgrade(api.ErrConflict, "volumes cannot be adopted")
	}
	if _, err := s.pool(ctx); errors.Is(err, pool.ErrCopy) {
		return result, Classify(err)
	}
	if err := s.checkDeviceAbandoned(ctx); err != nil {
		return result, err
	}
	heritage, damaged, err := s.layers.Heritage()
	if errors.Is(err, pool.ErrNone) {
		return result, api.Errorf(api.ErrInvalid, "node %s has no pool; set `pool` in its config", s.name)
	} else if err != nil {
		return result, Classify(err)
	}
	if damaged > 0 {
		result.Warnings = append(result.Warnings, description.DamageWarning(damaged))
	}
	if len(heritage) > 0 {
		if err := s.beginAdoption(ctx, heritage); err != nil {
			return result, err
		}
	}
	if result.Pool, err = s.takePool(ctx); err != nil {
		return result, err
	}
	for _, part := range heritage {
		part = s.located(part, result.Pool)
		if err := s.adopt(ctx, part, part.Order(s.cluster.State())); err != nil {
			return result, err
		}
		s.review(part, &result)
	}
	for _, names := range []*[]string{&result.Volumes, &result.KeptSnapshots, &result.NeedSecret, &result.MayLackWrites} {
		slices.Sort(*names)
		*names = slices.Compact(*names)
	}
	s.log.Warn("adopted the pool's volumes", zap.Int("volumes", len(result.Volumes)), zap.Strings("may_lack_writes", result.MayLackWrites))
	return result, nil
}

// beginAdoption refuses what it can before the pool changes hands. From then on
// declared volumes wait for the adoption, though their claims no longer hold them.
func (s *Service) beginAdoption(ctx context.Context, heritage description.Heritage) error {
	first := heritage[0]
	if err := s.checkAbandoned(first); err != nil {
		return err
	}
	if err := s.checkAdoption(ctx, first, first.Order(s.cluster.State())); err != nil {
		return err
	}
	return s.update(ctx, func(tx *catalog.Tx) error {
		for _, part := range heritage {
			tx.AddFormer(append([]string{part.Cluster}, part.Former...)...)
		}
		return nil
	})
}

// checkAbandoned looks for the locks of the cluster that a directory still belongs to.
func (s *Service) checkAbandoned(part description.Part) error {
	dir := s.layers.Dir.Path()
	if _, err := s.layers.Dir.Check(); err == nil || dir == "" {
		return nil
	}
	var from pool.Reader
	if err := s.layers.Pool.Do(func() (err error) { from, err = pool.Offline(dir); return err }); err != nil {
		return Classify(err)
	}
	defer from.Close()
	for name, v := range part.Volumes {
		top := part.Layers[v.Top]
		if _, entered := s.cluster.State().Volumes[name]; entered || v.Deleted() || top.Sealed || top.Pool == "" {
			continue
		}
		err := s.layers.Pool.Do(func() error {
			file, err := from.Open(top)
			if err != nil {
				return err
			}
			return file.Close()
		})
		if errors.Is(err, backend.ErrFenced) {
			return api.Errorf(api.ErrConflict, "%s is locked, so cluster %s may still serve volume %s; stop its nodes, or if the lock is a dead host's, run `cardd pool accept` first",
				top.Name, part.Cluster, name)
		} else if errors.Is(err, stall.ErrStalled) {
			return Classify(err)
		}
	}
	return nil
}

// located is a part with the paths that its layers have on this node.
func (s *Service) located(part description.Part, in api.Pool) description.Part {
	return part.Moved(in.ID, in.Path, func(l catalog.Layer) catalog.Layer {
		if l.Pool == in.ID {
			l, _ = s.layers.Pool.Locate(l) // the path is only where it was last seen
		}
		return l
	})
}

// checkAdoption tries out an adoption, so that a clash changes nothing.
func (s *Service) checkAdoption(ctx context.Context, part description.Part, names []string) error {
	state := s.cluster.State()
	trial := part.Into(catalog.Begin(state))
	var refusals []error
	for _, name := range names {
		err := trial.Add(name)
		if err == nil {
			err = s.checkTakeable(ctx, state, part, name)
		}
		if err != nil {
			refusals = append(refusals, err)
		}
		if len(refusals) == maxRefusals {
			break
		}
	}
	if len(refusals) == 0 {
		return nil
	}
	return api.Errorf(api.ErrConflict, "%w\nthen run `cardd pool adopt` again", errors.Join(refusals...))
}

// checkTakeable has the checks that need I/O.
func (s *Service) checkTakeable(ctx context.Context, state *catalog.State, part description.Part, name string) error {
	v := part.Volumes[name]
	for _, l := range part.LayersOf(v) {
		if l.Pool != "" || l.InBackup() || state.HasFile(l) {
			continue
		}
		if _, err := s.at(ctx, l.DiskNode, call{Op: opAllow, Layer: &l}, nil); err != nil {
			return fmt.Errorf("the pool's volume %s lies outside it, and %w", name, err)
		}
	}
	own, exists := counterpart(state, part, name)
	if !exists || own.ReadOnly {
		return nil
	}
	if ahead := part.Ahead(state, own); own.ID != v.ID || ahead && own.Name != name { // it ends as if it were deleted
		if err := s.checkDetached(ctx, own.Name, opReport); err != nil || !ahead {
			return err
		}
	} else if !ahead {
		return nil
	}
	return s.checkUnforked(state, part, own)
}

// counterpart is the catalog's volume that a described one would bring up to date, or replace.
func counterpart(state *catalog.State, part description.Part, key string) (catalog.Volume, bool) {
	v := part.Volumes[key]
	if _, known := part.Found[v.ID]; known {
		return state.VolumeByID(v.ID, v.Name)
	}
	own, exists := state.Volumes[key]
	if other, _ := part.Record(own); other != "" && other != key { // it gives the name up first
		return catalog.Volume{}, false
	}
	return own, exists
}

// allowDescribed checks a layer outside the pool, since whoever can write the pool can write its description.
func (s *Service) allowDescribed(l catalog.Layer) error {
	places := *s.places.Load()
	if err := places.allow(l.Backend); err == nil || !s.layers.Vouched(l) {
		return err
	}
	places.Dirs = []string{filepath.Dir(l.Backend)}
	return places.allow(l.Backend)
}

// errForked means that both the catalog and the pool have a top that the other lacks.
var errForked = errors.New("either may be the newer")

func (s *Service) checkUnforked(state *catalog.State, part description.Part, own catalog.Volume) error {
	top := state.Layers[own.Top]
	_, v := part.Record(own)
	// A merge gives a file another ID, and may take the volume back to a lower one.
	_, described := part.Layers[top.ID]
	newest := part.Newest(v)
	merged := slices.ContainsFunc(part.LayersOf(v), top.SameFile) || newest.Returned && slices.ContainsFunc(state.Chain(top.ID), newest.SameFile)
	if described || merged || top.DiskNode != "" && top.DiskNode != s.name {
		return nil
	}
	// A top that was flattened away is still there, if it is the user's.
	if top.Backend == v.Origin && !top.Created {
		return nil
	}
	if err := s.layers.Check(top); errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil && !layer.Mismatch(err) {
		return err
	} else if err == nil {
		return fmt.Errorf("volume %s writes to %s by the catalog and to %s by the pool, and %w; keep the catalog's with `cardd volume recover %[1]s --accept-loss`, "+
			"after `cardd pool extract` if you need the other", own.Name, top.Backend, newest.Backend, errForked)
	}
	return nil
}

// adopt enters volumes of a part, as many at a time as one change takes.
func (s *Service) adopt(ctx context.Context, part description.Part, names []string) error {
	if _, err := s.state(ctx); err != nil {
		return err
	}
	if err := s.checkAdoption(ctx, part, names); err != nil {
		return err
	}
	for batch := range slices.Chunk(names, declareBatch) {
		if err := s.endJournals(ctx, part, batch); err != nil {
			return err
		}
		err := cluster.InParts(len(batch), func(from, to int) error {
			return s.update(ctx, func(tx *catalog.Tx) error {
				adoption := part.Into(tx)
				for _, name := range batch[from:to] {
					if err := adoption.Add(name); err != nil {
						return api.Errorf(api.ErrConflict, "%w", err)
					}
					s.redeclare(tx, name)
				}
				return nil
			})
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// endJournals leaves no journal that could be replayed over an adopted layer.
func (s *Service) endJournals(ctx context.Context, part description.Part, names []string) (err error) {
	state := s.cluster.State()
	for _, name := range names {
		own, _ := counterpart(state, part, name)
		v := part.Volumes[name]
		if own.ID == "" || !s.bank.Unfinished(own.ID) {
			continue
		}
		if own.ID != v.ID { // it has the newest writes
			err = s.completeUsersFile(ctx, state, own)
		} else if _, outdated := (description.Heritage{part}).Outdates(state, own); outdated {
			err = Classify(s.bank.DropJournal(ctx, own.ID))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// redeclare applies this node's config to a volume that has just been adopted.
func (s *Service) redeclare(tx *catalog.Tx, name string) {
	record, exists := tx.Volumes[name]
	if volume, declared := s.declaration(name); exists && declared && s.checkDeclaration(tx.State, record, volume) == nil && noteSettings(&record, s.name, volume) {
		tx.PutVolume(record)
	}
}

// review adds to result what the operator must know of a part's adopted volumes.
func (s *Service) review(part description.Part, result *api.Adoption) {
	state, hung := s.cluster.State(), map[string]bool{}
	for _, name := range part.Names() {
		v, exists := state.Volumes[name]
		if deleted, kept := state.Deleted[part.Volumes[name].ID]; kept {
			for _, snapshot := range state.SnapshotsOf(deleted) {
				result.KeptSnapshots = append(result.KeptSnapshots, deleted.Name+"@"+snapshot.Name)
			}
		}
		if !exists {
			continue
		}
		result.Volumes = append(result.Volumes, name)
		if catalog.LacksSecret(v.Settings.CHAP) {
			result.NeedSecret = append(result.NeedSecret, name)
		}
		if !v.ReadOnly && part.Volumes[name].Settings.Write == "back" {
			result.MayLackWrites = append(result.MayLackWrites, name)
		}
		// This is where a description that is behind shows.
		if top := state.Layers[v.Top]; !hung[pool.Place(top)] && (top.Pool == result.Pool.ID || top.Place() != "") {
			if err := s.layers.Check(top); err != nil {
				hung[pool.Place(top)] = errors.Is(err, stall.ErrStalled)
				result.Warnings = append(result.Warnings, fmt.Sprintf("volume %s is offline: %v", name, err))
			}
		}
	}
}

// adoptOne brings a volume of the catalog up to the pool's description, if
// serving it as it is would return old data. Of two histories it keeps the catalog's.
func (s *Service) adoptOne(ctx context.Context, own catalog.Volume) error {
	heritage, _, _ := s.layers.Heritage() // without it the claims lead on
	for _, part := range heritage {
		if _, outdated := (description.Heritage{part}).Outdates(s.cluster.State(), own); !outdated {
			continue
		}
		key, described := part.Record(own)
		part = s.located(part, api.Pool{ID: part.Newest(described).Pool, Path: s.layers.Dir.Path()})
		if err := s.adopt(ctx, part, []string{key}); !errors.Is(err, errForked) {
			return err
		}
		return s.update(ctx, func(tx *catalog.Tx) error {
			part.Dismiss(tx, own)
			return nil
		})
	}
	return nil
}
