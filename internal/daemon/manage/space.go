package manage

import (
	"context"
	"maps"
	"math"
	"slices"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/pool"
	"github.com/cardd/cardd/internal/leaf/stall"
)

// ownPool fails unless this node has a pool that it can use.
func (s *Service) ownPool(ctx context.Context) (api.Pool, error) {
	own := api.Pool{Path: s.layers.Pool.Location()}
	if own.Path == "" {
		return own, api.Errorf(api.ErrInvalid, "node %s has no pool; set `pool` in its config", s.name)
	}
	d := s.layers.Pool.Device
	if d == nil {
		mount, err := s.pool(ctx)
		own.ID = mount.ID
		return own, Classify(err)
	}
	var err error
	if own.ID, err = d.Attached(); err != nil {
		return own, Classify(err)
	}
	asking, cancel := context.WithTimeout(ctx, catalogTimeout)
	defer cancel()
	_, _ = s.atAll(asking, call{Op: opReportSpace}) // the ledger is at most a second behind on a node that fails
	_, err = s.state(ctx)
	return own, err
}

// ShowPool tells the room in this node's pool.
func (s *Service) ShowPool(ctx context.Context) (api.PoolSpace, error) {
	own, err := s.ownPool(ctx)
	if err != nil {
		return api.PoolSpace{}, err
	}
	space, err := stall.Call("the space of "+own.Path, pool.Patience, s.layers.Pool.Space, nil)
	return s.describePool(own, space), Classify(err)
}

// LastPoolSpace is ShowPool as of the pool's last answer, or nil if there was none. It does no I/O.
func (s *Service) LastPoolSpace() *api.PoolSpace {
	last := s.layers.LastSpace()
	if last == nil {
		return nil
	}
	return new(s.describePool(api.Pool{ID: last.ID, Path: s.layers.Pool.Location()}, last.Space))
}

func (s *Service) describePool(own api.Pool, space pool.Space) api.PoolSpace {
	shown := api.PoolSpace{ID: own.ID, Path: own.Path, Size: int64(space.Total), Used: int64(space.Total - space.Free), Free: int64(space.Free)}
	state := s.cluster.State()
	if own.ID != "" {
		shown.Provisioned = state.Provisioned(own.ID)
	}
	shown.Overprovision = state.Overprovision()
	shown.Limit = int64(min(shown.Overprovision*float64(shown.Size), math.MaxInt64/2))
	return shown
}

// CheckPool verifies the metadata of this node's pool, and finds leaks.
func (s *Service) CheckPool(ctx context.Context, request api.CheckPool) (api.PoolCheck, error) {
	if _, err := s.ownPool(ctx); err != nil {
		return api.PoolCheck{}, err
	}
	// The layers of volumes that are yet to be adopted are no leaks.
	heritage, _, err := s.layers.Heritage()
	if err != nil && request.FreeLeaks {
		return api.PoolCheck{}, Classify(err)
	}
	found, err := s.layers.Pool.Audit(ctx, func() (needed, leaving []catalog.Layer) {
		state, _ := s.state(ctx) // without a quorum, a device fails the check by itself
		all := maps.Clone(state.Layers)
		for _, l := range state.Unused() {
			leaving = append(leaving, l)
			delete(all, l.ID)
		}
		for _, part := range heritage {
			leaving = slices.AppendSeq(leaving, maps.Values(part.Layers))
		}
		return slices.Collect(maps.Values(all)), leaving
	}, request.FreeLeaks)
	return found, Classify(err)
}
