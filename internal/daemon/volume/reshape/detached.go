package reshape

import (
	"context"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/layering"
	"github.com/cardd/cardd/internal/core/ownership"
	"github.com/cardd/cardd/internal/daemon/volume/owner"
	"github.com/cardd/cardd/internal/leaf/fault"
)

// Rollback gives a volume a new, empty top over a snapshot. Bar keeps initiators out.
// The old top first gets all of the journal, so that a crash leaves one state or the other.
func (r *Reshaper) Rollback(ctx context.Context, name, snapshot, bar string) error {
	if err := r.k.DrainAhead(ctx, name); err != nil {
		return err
	}
	return r.k.Hold(ctx, name, func(h *owner.Hold) error {
		state := r.k.Cluster.State()
		record := state.Volumes[name]
		found, exists := state.Snapshot(record, snapshot)
		if !exists {
			return fault.Errorf(fault.ErrNotFound, "volume %s has no snapshot %s", name, snapshot)
		}
		chain := state.Chain(found.Layer)
		if len(chain) >= catalog.MaxChain {
			return fault.Errorf(fault.ErrConflict, "%s@%s has %d layers, the most allowed; delete older snapshots", name, snapshot, len(chain))
		}
		top, err := r.k.Layers.TopOver(name, chain, found.Size, record.Size)
		if err != nil {
			return err
		}
		return h.EndTerm(ownership.Succession{To: r.k.Node, Rollback: &layering.Rollback{Bar: bar, Snapshot: snapshot, Over: chain[0], Top: top}})
	})
}

// Rename closes a volume, and has its next term open under another name. Bar keeps initiators out.
func (r *Reshaper) Rename(ctx context.Context, name, to, bar string) error {
	return r.k.Hold(ctx, name, func(h *owner.Hold) error {
		return h.EndTerm(ownership.Succession{To: r.k.Node, Rename: &layering.Rename{Bar: bar, Name: to}})
	})
}
