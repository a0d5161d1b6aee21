package reshape

import (
	"cmp"
	"context"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/layering"
	"github.com/cardd/cardd/internal/core/ownership"
	"github.com/cardd/cardd/internal/daemon/volume/owner"
	"github.com/cardd/cardd/internal/leaf/fault"
)

// Snapshot seals a volume's top layer under a name, and opens a new one.
// With no name it does so for a merge. Clone is the ID of the clone that it is taken for, if any.
func (r *Reshaper) Snapshot(ctx context.Context, name, snapshot, clone string) error {
	if err := r.k.DrainAhead(ctx, name); err != nil {
		return err
	}
	return r.holdAtRest(ctx, name, func(h *owner.Hold) error {
		if r.hasSnapshot(name, snapshot) {
			return nil
		}
		top, err := r.nextTop(h)
		if err != nil {
			return err
		}
		return h.EndTerm(ownership.Succession{To: r.k.Node, Snapshot: &layering.Snapshot{Name: snapshot, Created: time.Now().UTC(), Clone: clone, Top: top}})
	})
}

// SnapshotInGroup is Snapshot at the instant that a coordinator finds.
func (r *Reshaper) SnapshotInGroup(ctx context.Context, name, snapshot string, c owner.Coordinator) error {
	return r.holdAtRest(ctx, name, func(h *owner.Hold) error {
		if r.hasSnapshot(name, snapshot) {
			return fault.Errorf(fault.ErrConflict, "%s@%s exists; choose another name, or delete that snapshot", name, snapshot)
		}
		if err := cmp.Or(ctx.Err(), c.Held(ctx)); err != nil {
			return err
		}
		top, err := r.nextTop(h)
		if err == nil {
			err = h.SnapshotInGroup(&layering.Snapshot{Name: snapshot, Top: top}, c)
		}
		return err
	})
}

func (r *Reshaper) hasSnapshot(name, snapshot string) bool {
	state := r.k.Cluster.State()
	_, exists := state.Snapshot(state.Volumes[name], snapshot)
	return exists
}

// nextTop makes the layer that follows a snapshot.
func (r *Reshaper) nextTop(h *owner.Hold) (catalog.Layer, error) {
	state, name := r.k.Cluster.State(), h.Volume.Name
	if len(h.Layers) >= catalog.MaxChain {
		return catalog.Layer{}, fault.Errorf(fault.ErrConflict, "volume %s has %d layers, the most allowed; delete snapshots or flatten it", name, len(h.Layers))
	}
	if err := layering.CheckSettled(state, state.Volumes[name]); err != nil {
		return catalog.Layer{}, err
	}
	return r.k.Layers.NewTop(name, h.Layers[0], state.Volumes[name].Size)
}

// HiddenByTop counts the bytes of a layer that the open top right above it hides.
func (r *Reshaper) HiddenByTop(ctx context.Context, name, layer string) (int64, error) {
	v, err := r.k.Find(ctx, name)
	if err != nil {
		return 0, err
	}
	s := v.Stack()
	if s == nil || len(s.Layers) < 2 || s.Layers[1].ID != layer {
		return 0, fault.ErrNotHere
	}
	return s.Chain.Pair().Hidden(ctx)
}
