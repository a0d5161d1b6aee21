package manage

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/layering"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/cluster"
	"github.com/cardd/cardd/internal/daemon/pool"
)

// maxLayerBatch is how many layers one change of the catalog rewrites. Each may
// bring its volume along, with an allow list of 60 KiB.
const maxLayerBatch = 50

// AcceptPool makes whatever is at this node's `pool` a pool of the cluster.
func (s *Service) AcceptPool(ctx context.Context) (api.Pool, error) {
	if _, err := s.state(ctx); err != nil {
		return api.Pool{}, err
	}
	if err := s.checkDeviceAbandoned(ctx); err != nil {
		return api.Pool{}, err
	}
	return s.takePool(ctx)
}

func (s *Service) checkDeviceAbandoned(ctx context.Context) error {
	if d := s.layers.Pool.Device; d != nil {
		return Classify(d.CheckAbandoned(ctx))
	}
	return nil
}

func (s *Service) takePool(ctx context.Context) (api.Pool, error) {
	if err := s.update(ctx, layering.StartOver); err != nil {
		return api.Pool{}, err
	}
	if d := s.layers.Pool.Device; d != nil {
		id, err := d.Accept(ctx)
		return api.Pool{ID: id, Path: d.Location()}, Classify(err)
	}
	mount, err := s.layers.Dir.Label()
	if err == nil {
		err = s.update(ctx, func(tx *catalog.Tx) error {
			tx.PutPool(mount.ID, mount.Dir)
			tx.PutPoolHome(mount.ID, mount.Home)
			return nil
		})
	}
	if err == nil {
		s.log.Warn("accepted a directory as a pool", zap.String("path", mount.Dir), zap.String("id", mount.ID))
	}
	return api.Pool{ID: mount.ID, Path: mount.Dir}, Classify(err)
}

// pool checks this node's pool, and enrols it if it needs no operator.
func (s *Service) pool(ctx context.Context) (pool.Mount, error) {
	mount, err := s.layers.Dir.Check()
	if errors.Is(err, pool.ErrCopy) {
		if err := s.settleCopy(ctx, mount); err != nil {
			return pool.Mount{}, err
		}
		if mount, err = s.layers.Dir.Check(); err != nil {
			return pool.Mount{}, err
		}
	}
	if !errors.Is(err, pool.ErrNew) {
		return mount, err
	}
	before, err := s.state(ctx)
	if err != nil {
		return mount, err
	}
	if mount, err = s.layers.Dir.Check(); !errors.Is(err, pool.ErrNew) {
		return mount, err
	}
	if mount, err = s.layers.Dir.Label(); errors.Is(err, fs.ErrPermission) {
		return mount, api.Errorf(api.ErrInvalid, "%w; name a directory that this user may write", err)
	} else if err != nil {
		return mount, err
	}
	err = s.update(ctx, func(tx *catalog.Tx) error {
		// Of nodes that see different directories, the first wins.
		if len(tx.Pools()) == len(before.Pools()) {
			tx.PutPool(mount.ID, mount.Dir)
			tx.PutPoolHome(mount.ID, mount.Home)
		}
		return nil
	})
	if err != nil {
		return mount, err
	}
	return s.layers.Dir.Check()
}

// settleCopy asks the other nodes whether what looks like a copy of the pool is
// the directory that they use. If none uses any, it is the pool from now on.
func (s *Service) settleCopy(ctx context.Context, mount pool.Mount) error {
	state, err := s.state(ctx)
	if err != nil {
		return err
	}
	recorded := state.PoolHome(mount.ID)
	name, hide, err := pool.Show(mount)
	if err != nil {
		return err
	}
	defer hide()
	asking, cancel := context.WithTimeout(ctx, catalogTimeout)
	defer cancel()
	answers, failures := s.atAll(asking, call{Op: opLookInPool, Pool: mount.ID, Path: name})
	sights := map[pool.Sight]bool{}
	for _, got := range answers {
		sights[got.Sight] = true
	}
	switch {
	case sights[pool.NotSeen]:
		return nil
	case sights[pool.Seen]:
		s.layers.Dir.Trust(mount, recorded)
		return nil
	case len(failures) > 0:
		return errors.Join(failures...)
	}
	return s.update(ctx, func(tx *catalog.Tx) error {
		if tx.PoolHome(mount.ID) == recorded {
			tx.PutPoolHome(mount.ID, mount.Home)
		}
		return nil
	})
}

// followPool names the layers in this node's pool by it. With moved it also
// shows those that have a name at the path that the pool has here.
func (s *Service) followPool(ctx context.Context, mount pool.Mount, moved bool) error {
	var present map[string]bool
	if s.cluster.State().Upgraded() {
		present = s.layers.Unadopted(mount)
	}
	for more := mount.ID != "" && s.cluster.State().Upgraded(); more; {
		if len(displaced(s.cluster.State(), mount, present, moved)) == 0 {
			break
		}
		err := s.update(ctx, func(tx *catalog.Tx) error {
			layers := displaced(tx.State, mount, present, moved)
			more = len(layers) > maxLayerBatch
			paths := map[string]string{}
			for _, record := range layers[:min(len(layers), maxLayerBatch)] {
				paths[tx.Layers[record.ID].Backend] = record.Backend
				tx.PutLayer(record)
			}
			for _, volume := range tx.Volumes {
				if path := paths[volume.Origin]; path != "" && path != volume.Origin {
					volume.Origin = path
					tx.PutVolume(volume)
				}
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	old := s.cluster.State().Pools()[mount.ID]
	if !moved || old == mount.Dir || !s.cluster.State().Upgraded() {
		return nil
	}
	names := slices.Collect(maps.Keys(s.cluster.State().Volumes))
	return cluster.InParts(len(names), func(from, to int) error {
		return s.update(ctx, func(tx *catalog.Tx) error {
			if to == len(names) { // last, so that a pass that is cut short is repeated
				tx.PutPool(mount.ID, mount.Dir)
			}
			for _, name := range names[from:to] { // those that have been flattened off their origin
				volume := tx.Volumes[name]
				if file, inside := strings.CutPrefix(volume.Origin, old+"/"); inside && !within(volume.Origin, mount.Dir) {
					volume.Origin = filepath.Join(mount.Dir, file)
					tx.PutVolume(volume)
				}
			}
			return nil
		})
	})
}

func displaced(state *catalog.State, mount pool.Mount, present map[string]bool, moved bool) (layers []catalog.Layer) {
	for _, record := range state.Layers {
		placed := record
		if present[record.ID] {
			placed = mount.Adopt(record)
		}
		if moved && placed.Pool == mount.ID {
			placed.Backend = filepath.Join(mount.Dir, placed.Name)
		}
		if placed != record {
			layers = append(layers, placed)
		}
	}
	return layers
}
