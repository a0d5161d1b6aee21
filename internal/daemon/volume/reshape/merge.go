package reshape

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/coop"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/layering"
	"github.com/cardd/cardd/internal/daemon/layer"
	"github.com/cardd/cardd/internal/daemon/volume/owner"
)

var uncached = coop.Options{Policy: "none"}

// merge takes one merge as far as it can.
func (r *Reshaper) merge(ctx context.Context, j *job, m layering.Merge) error {
	state := r.k.Cluster.State()
	chain := state.Chain(m.Upper.ID)
	if !isOf(chain, m) || !layering.Same([]catalog.Layer{chain[0], state.Layers[m.Lower.ID]}, []catalog.Layer{m.Upper, m.Lower}) {
		return layering.ErrSuperseded
	}
	m.Upper, m.Lower = chain[0], state.Layers[m.Lower.ID] // with the latest stamps
	if fittest := m.Fittest(state); fittest != "" && fittest != r.k.Node {
		return r.stepDown(ctx, state, m)
	}
	switch {
	case m.Lower.ID != "" && (m.Upper.Stamp.Spoilt || m.Lower.Stamp.Spoilt):
		return errors.New("`cardd volume verify` has found one of its layers changed")
	case !m.Upper.Sealed:
		return r.mergeTop(ctx, j, m)
	case m.Lower.ID == "":
		return r.reseal(ctx, m.Upper)
	case m.Lower.InBackup(): // weighing it would read its whole manifest
		return r.absorbSealed(ctx, j, m)
	}
	opened, err := r.k.Layers.OpenSealed(r.k.Cache, chain, m.Upper.Size, uncached)
	if err != nil {
		return err
	}
	way, _, err := r.choose(ctx, j, m, opened.Pair())
	if closing := opened.Close(); err != nil || closing != nil {
		return errors.Join(err, closing)
	}
	if way == layering.Up {
		return r.absorbSealed(ctx, j, m)
	}
	return r.rework(ctx, j, m, m.Lower, way, func(w *layer.Rework) (copying, func(), error) {
		begun := r.k.Cluster.State().Chain(m.Upper.ID)
		if !isOf(begun, m) {
			return copying{}, nil, layering.ErrSuperseded
		}
		opened, err := r.k.Layers.OpenSealed(r.k.Cache, begun, m.Upper.Size, uncached)
		if err != nil {
			return copying{}, nil, err
		}
		release := func() { _ = opened.Close() } // nothing was written
		if way == layering.Thin {
			return copying{Pass: w.Thinning(opened.Pair())}, release, nil
		}
		size, _ := opened.Pair().Sizes()
		return copying{Pass: w.Filling(opened.Pair())}, release, w.Grow(size)
	})
}

// isOf reports whether the upper layer's chain still begins with the layers of the merge.
func isOf(chain []catalog.Layer, m layering.Merge) bool {
	return len(chain) > 0 && m.Lower.ID == "" || len(chain) > 1 && chain[1].ID == m.Lower.ID
}

// stepDown leaves a merge that has stopped here to the node that its volume has moved to.
func (r *Reshaper) stepDown(ctx context.Context, state *catalog.State, m layering.Merge) error {
	for _, l := range []catalog.Layer{m.Upper, m.Lower} {
		if !state.MergerLives(l) || l.Merger.Node != r.k.Node {
			continue
		}
		if err := r.k.Layers.Stuck(l.ID); err != nil || r.k.Layers.Exposed([]catalog.Layer{l}) {
			return fmt.Errorf("a call of this node to %s is still on its way", l.Backend)
		}
		return cmp.Or(r.update(ctx, layering.StepDown{Layer: l}), layering.ErrSuperseded)
	}
	return layering.ErrSuperseded
}

// choose picks the way of a merge. It gives up one that was begun the other way.
func (r *Reshaper) choose(ctx context.Context, j *job, m layering.Merge, pair layer.Pair) (layering.Way, layering.Weight, error) {
	if r.k.Layers.Inherited(m.Lower) || r.k.Layers.Inherited(m.Upper) {
		return layering.Wait, layering.Weight{}, errors.New("the pool describes volumes on these layers that the catalog lacks; run `cardd pool adopt`")
	}
	ways, unfit := m, r.checkSizes(m, pair)
	ways.Down = m.Down && unfit == nil
	room := layering.Room{Upper: r.k.Layers.Room(m.Upper), Lower: r.k.Layers.Room(m.Lower)}
	weight, err := pair.Weigh(ctx, ways, room)
	if err != nil {
		return layering.Wait, weight, err
	}
	if weight.Hidden > 0 && !r.mayThin(j) {
		weight.Hidden = 0
	}
	way, idle := ways.Choose(weight, room), []catalog.Layer{m.Upper, m.Lower}
	switch {
	case way == layering.Up:
		idle = idle[1:]
	case way != layering.Wait:
		idle = idle[:1]
	case unfit != nil && !m.Up:
		err = unfit
	default:
		err = fmt.Errorf("%w: there is no room to merge %s with %s; it goes on once there is, and at most %s will do",
			backend.ErrNoSpace, m.Upper.Backend, m.Lower.Backend, conf.Size((weight.Upper>>20+1)<<20))
	}
	for _, l := range idle {
		if l.Merging {
			return way, weight, cmp.Or(r.reseal(ctx, l), layering.ErrSuperseded)
		}
	}
	return way, weight, err
}

// checkSizes fails if the lower layer cannot stand in for the upper one.
func (r *Reshaper) checkSizes(m layering.Merge, pair layer.Pair) error {
	upper, lower := pair.Sizes()
	// What it has beyond that would show in a larger layer above. In a user's own it does so anyway.
	if lower > upper && (m.Upper.Sealed || m.Lower.Created) {
		return errLater
	}
	if lower >= upper {
		return nil
	}
	switch capacity, err := r.k.Layers.Capacity(m.Lower); {
	case err != nil || capacity >= upper:
		return err
	case m.Upper.Sealed:
		return errLater
	default:
		return fmt.Errorf("%s has %s, and the volume has grown to %s; enlarge it, or leave it with `cardd volume flatten %s`", m.Lower.Backend, conf.Size(capacity), conf.Size(upper), m.Volume)
	}
}

func (r *Reshaper) absorbSealed(ctx context.Context, j *job, m layering.Merge) error {
	return r.rework(ctx, j, m, m.Upper, layering.Up, func(w *layer.Rework) (copying, func(), error) {
		return copying{Pass: w.Absorbing()}, nil, nil
	})
}

// readsBeneath says how a merge reads the layers beneath the one that it writes.
func (r *Reshaper) readsBeneath(m layering.Merge) coop.Options {
	if !m.Lower.InBackup() {
		return uncached
	}
	// Guests read the same blocks, and each is to be fetched once.
	return owner.CacheOptions(new(r.k.Cluster.State().Volumes[m.Volume]))
}
