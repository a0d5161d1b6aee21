package owner

import (
	"context"
	"time"

	"github.com/cardd/cardd/internal/core/layering"
	"github.com/cardd/cardd/internal/core/ownership"
)

// Coordinator is the way from one volume to the node that takes a group snapshot.
// Each call returns when its context ends.
type Coordinator interface {
	// Held says that nothing else can happen to the volume now.
	Held(context.Context) error
	// Muster returns once every volume of the group is ready to close.
	Muster(context.Context) error
	// Join hands in a closed volume's share, and returns when the group has ended.
	Join(context.Context, ownership.Share) error
}

// WhileDrained empties a volume's journal, and keeps it so until work returns.
// Or else it would fill again while another volume of its group drains.
func (k *Keeper) WhileDrained(ctx context.Context, name string, work func() error) error {
	v, err := k.Find(ctx, name)
	if err != nil {
		return err
	}
	v.awaitedBy.Add(1)
	defer k.wake()
	defer v.awaitedBy.Add(-1)
	if err := k.DrainAhead(ctx, name); err != nil {
		return err
	}
	return work()
}

// SnapshotInGroup is EndTerm for a snapshot that a coordinator commits.
func (h *Hold) SnapshotInGroup(snapshot *layering.Snapshot, c Coordinator) error {
	h.coordinator = c
	return h.EndTerm(ownership.Succession{To: h.Volume.k.Node, Snapshot: snapshot, Group: true})
}

func (s *Stack) muster(patience time.Duration) error {
	ctx, cancel := context.WithTimeout(s.Volume.k.leaseContext(), patience)
	defer cancel()
	return s.coordinator.Muster(ctx)
}

func (s *Stack) join(a ownership.Join) {
	ctx, cancel := context.WithTimeout(s.Volume.k.leaseContext(), a.Patience)
	defer cancel()
	if s.coordinator.Join(ctx, a.Share) == nil {
		_ = s.Volume.k.Cluster.Sync(ctx) // or else the withdrawal finds out
	}
}
