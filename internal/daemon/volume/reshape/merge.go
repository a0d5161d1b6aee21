package reshape

import (
	"context"

	"golang.org/x/sync/errgroup"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/layering"
	"github.com/cardd/cardd/internal/core/ownership"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/volume/owner"
	"github.com/cardd/cardd/internal/leaf/fault"
)

// Flatten copies all that a volume reads from lower layers into its top.
func (r *Reshaper) Flatten(ctx context.Context, name string, progress api.Progress) error {
	return r.repeat(ctx, name, func(s *owner.Stack) error {
		if len(s.Layers) == 1 {
			return nil
		}
		return r.absorb(ctx, s, layering.Absorb{Layers: s.Layers, Depth: len(s.Layers) - 1}, progress)
	})
}

// Merge folds each layer of the volume that nothing names into the one above it.
// The snapshot doomed, if any, does not count, and goes together with its layer.
func (r *Reshaper) Merge(ctx context.Context, name, doomed string, progress api.Progress) error {
	return r.repeat(ctx, name, func(s *owner.Stack) (err error) {
		state := r.k.Cluster.State().Without(name, doomed)
		child, found := state.Mergeable(state.Volumes[name])
		switch {
		case !found:
			return nil
		case child.ID == s.Layers[0].ID:
			err = r.absorb(ctx, s, layering.Absorb{Layers: s.Layers, Depth: 1, Doomed: doomed}, progress)
		case child.Sealed:
			err = r.rewrite(ctx, s.Volume, state.Chain(child.ID), doomed, progress)
		default:
			return fault.Errorf(fault.ErrConflict, "the layers of %s changed during the merge; try again", name)
		}
		if err == nil {
			return layering.ErrSuperseded // look for the next one
		}
		return err
	})
}

func (r *Reshaper) absorb(ctx context.Context, s *owner.Stack, change layering.Absorb, progress api.Progress) error {
	if err := sweep(ctx, s, func(off int64) (int64, error) { return s.Chain.Absorb(off, change.Depth) }, progress); err != nil {
		return err
	}
	return r.reopen(ctx, s, ownership.Succession{Change: owner.Finishing{Change: change, Last: func() error { return s.Chain.Rebase(change.Parent()) }}})
}

// rewrite merges the sealed layer chain[0] with the one beneath it. Other nodes
// may be reading its file, so a new file takes its name. Old or new, over the
// old chain it reads the same, so a crash at any point leaves the volume whole.
func (r *Reshaper) rewrite(ctx context.Context, v *owner.Volume, chain []catalog.Layer, doomed string, progress api.Progress) error {
	draft, err := r.k.Layers.WriteMerged(v.Name, chain, func(done, total int64) error {
		progress(done, total)
		return ctx.Err()
	})
	if err != nil {
		return err
	}
	defer draft.Discard()
	// Only the owner of a term swaps the file, so two merges cannot cross.
	return v.Hold(ctx, func(h *owner.Hold) error {
		// The merge read through an open handle, which would not notice another file at the path.
		err := r.k.Layers.Check(chain[0])
		if err == nil {
			err = h.Amend(layering.BeginSwap{Layers: chain})
		}
		if err == nil {
			err = draft.Replace()
		}
		if err != nil {
			return err
		}
		merged, err := r.swapped(chain[0])
		if err == nil {
			err = h.Amend(layering.EndSwap{Layers: chain, Merged: merged, Doomed: doomed})
		}
		if err == nil && merged.Stamp.Cover != "" {
			h.NoteCovered(merged)
		}
		return err
	})
}

// swapped describes the file that has taken the place of old's.
func (r *Reshaper) swapped(old catalog.Layer) (catalog.Layer, error) {
	found, err := r.k.Layers.Accept(old)
	found.Stamp.Mark, found.Stamp.Cover = old.Stamp.Mark, old.Stamp.Cover
	return found, err
}

// maxIdentifying is how many open volumes get their identities at once. One at a
// time, each would wait out the pause between two changes of the catalog.
const maxIdentifying = 64

// Identify gives an identity to the layers of open volumes that have none: after
// an upgrade, or after a crash within a merge.
func (r *Reshaper) Identify() error {
	volumes := r.k.Refresh()
	var work errgroup.Group
	work.SetLimit(maxIdentifying)
	for _, v := range volumes.ByName {
		stamped := volumes.State.Layers[v.Record().Top].Stamp.Taken
		if v.ReadOnly || v.Stack() == nil || stamped && halfMerged(volumes.State, v.Name) == nil {
			continue
		}
		identify := (*owner.Hold).Identify
		if stamped {
			identify = r.settleSwap
		}
		work.Go(func() error { return v.TryHold(identify) }) // if it is busy, the next call tries again
	}
	return work.Wait()
}

func halfMerged(state *catalog.State, volume string) *catalog.Layer {
	for _, snapshot := range state.SnapshotsOf(state.Volumes[volume]) {
		if state.Layers[snapshot.Layer].Merging {
			return new(state.Layers[snapshot.Layer])
		}
	}
	return nil
}

// settleSwap needs the hold, so that no merge swaps meanwhile.
func (r *Reshaper) settleSwap(h *owner.Hold) error {
	old := halfMerged(r.k.Cluster.State(), h.Volume.Name)
	if old == nil {
		return nil
	}
	found, err := r.swapped(*old)
	if err != nil {
		return err
	}
	return h.Amend(layering.SettleSwap{Old: *old, Found: found})
}
