package reshape

import (
	"context"
	"errors"
	"time"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/layering"
	"github.com/cardd/cardd/internal/core/ownership"
	"github.com/cardd/cardd/internal/daemon/layer"
	"github.com/cardd/cardd/internal/daemon/volume/owner"
	"github.com/cardd/cardd/internal/leaf/wake"
)

const (
	// lockPatience is how long the readers of a layer may take to let go of it.
	lockPatience = 10 * time.Second
	// noteEvery is the most work that a crash repeats.
	noteEvery = 5 * time.Second
	// showEvery is how long the readers of a restore go on fetching what is home by now.
	showEvery = 30 * time.Second
)

func (r *Reshaper) update(ctx context.Context, edit ownership.Edit) error {
	ctx, cancel := context.WithTimeout(ctx, owner.CatalogTimeout)
	defer cancel()
	return r.k.Cluster.Update(ctx, edit.Apply)
}

// begin claims a sealed layer of a merge, and opens it for writing.
func (r *Reshaper) begin(ctx context.Context, m layering.Merge, target catalog.Layer, afresh bool) (*layer.Rework, catalog.Layer, error) {
	// From now on only its object is checked. An open handle would not notice another file at a path.
	for _, l := range []catalog.Layer{m.Upper, m.Lower} {
		if l.Sealed && !l.InBackup() && (l.DiskNode == "" || l.DiskNode == r.k.Node) {
			if err := r.k.Layers.Check(l); err != nil {
				return nil, target, err
			}
		}
	}
	epoch, _ := r.k.Cluster.Lease()
	by := catalog.Merger{Node: r.k.Node, Epoch: epoch}
	afresh = afresh || r.k.Layers.Copied(target)
	if err := r.update(ctx, layering.Begin{Merge: m, Target: target.ID, By: by, Afresh: afresh}); err != nil {
		return nil, target, err
	}
	r.k.Layers.Describe() // so that the pool expects the file to change
	for start, pause := time.Now(), 5*time.Millisecond; ; pause = min(2*pause, 200*time.Millisecond) {
		state := r.k.Cluster.State()
		chain := state.Chain(target.ID)
		if len(chain) == 0 || chain[0].Merger.Node != by.Node || chain[0].Merger.Epoch != by.Epoch {
			return nil, target, layering.ErrSuperseded
		}
		writer := layer.Writer{Fence: true, Arm: func() (func(), error) { return r.k.Cluster.ArmFor(epoch) }}
		writer.FenceKey, _ = ownership.FenceKeys(state, r.k.Node)
		w, err := r.k.Layers.OpenRework(r.k.Cache, chain, r.readsBeneath(m), writer)
		if !errors.Is(err, backend.ErrFenced) || time.Since(start) > lockPatience || !wake.Pause(ctx, nil, pause) {
			return w, chain[0], err
		}
	}
}

// rework writes one sealed layer of a merge. Plan says what, and how to release what that needs.
func (r *Reshaper) rework(ctx context.Context, j *job, m layering.Merge, target catalog.Layer, way layering.Way, plan func(*layer.Rework) (copying, func(), error)) error {
	w, begun, err := r.begin(ctx, m, target, way == layering.Thin)
	if err != nil {
		return err
	}
	defer w.Close()
	c, release, err := plan(w)
	if release != nil {
		defer release()
	}
	if err != nil {
		return err
	}
	noted, shown, outer := time.Now(), time.Now(), c.within
	c.from, c.unlimited, c.fetches = begun.Stamp.Merged, m.Lower.InBackup() || way == layering.Thin, m.Lower.InBackup()
	c.within = func(step func() error) error {
		switch _, err := layering.Claimed(r.k.Cluster.State(), begun); {
		case err != nil:
			return err
		case outer != nil:
			return outer(step)
		}
		return step()
	}
	c.after = func(off int64) error {
		if r.advance(j, off, c.Size()); way == layering.Thin || time.Since(noted) < noteEvery {
			return nil
		}
		note := layering.Advance{Layer: begun, Offset: off, Show: m.Lower.InBackup() && time.Since(shown) > showEvery}
		if noted = time.Now(); note.Show {
			shown = noted
		}
		if err := w.Flush(); err != nil {
			return err
		}
		return r.update(ctx, note)
	}
	if err := r.copy(ctx, c); err != nil {
		return err
	}
	return r.end(ctx, w, begun, way)
}

// end closes a layer and seals it again. With Up or Down, the merge is complete.
func (r *Reshaper) end(ctx context.Context, w *layer.Rework, begun catalog.Layer, way layering.Way) (err error) {
	state := r.k.Cluster.State()
	end := layering.End{Parent: state.Layers[begun.Parent], Way: way, Spare: catalog.NewID()}
	if way == layering.Up {
		end.Parent = state.Layers[end.Parent.Parent]
	}
	if err := w.Rebase(end.Parent); err != nil {
		return err
	}
	if end.Closed, err = w.Finish(); err != nil {
		return err
	}
	defer r.k.Layers.Describe()
	return r.update(ctx, end)
}

// reseal mends a sealed layer's header, and ends whatever merge was begun in it.
func (r *Reshaper) reseal(ctx context.Context, l catalog.Layer) error {
	w, begun, err := r.begin(ctx, layering.Merge{Upper: l}, l, true)
	if err != nil {
		return err
	}
	defer w.Close()
	return r.end(ctx, w, begun, layering.Wait)
}
