package volume

import (
	"context"
	"slices"

	"github.com/cardd/cardd/internal/core/catalog"
)

// An owner that leaves with a write stuck in its kernel says so in the catalog.
// Its lock alone is not enough: an NFS server that restarts forgets the lock of
// a host that it cannot reach, and later takes that host's writes.

func (v *volume) stuckOn(layer string) (node string) {
	state := v.m.cluster.State()
	return state.StuckOn(state.Volumes[v.name], layer)
}

// noteStuck brings up to date what a record says of this node's stuck writes.
func (v *volume) noteStuck(tx *catalog.Tx, record *catalog.Volume) {
	if !tx.Upgraded() {
		return
	}
	record.Stuck = slices.DeleteFunc(slices.Clone(record.Stuck), func(w catalog.StuckWrites) bool {
		return w.Node == v.m.name || tx.Nodes[w.Node].Epoch != w.Epoch
	})
	for _, l := range tx.Chain(record.Top) {
		if v.m.layers.Stuck(l.ID) != nil {
			record.Stuck = append(record.Stuck, catalog.StuckWrites{Node: v.m.name, Epoch: tx.Nodes[v.m.name].Epoch, Layer: l.ID})
		}
	}
}

// unstuck reports whether the catalog names writes of this node that have ended.
func (v *volume) unstuck() bool {
	return slices.ContainsFunc(v.record.Load().Stuck, func(w catalog.StuckWrites) bool { return w.Node == v.m.name && v.m.layers.Stuck(w.Layer) == nil })
}

func (v *volume) clearStuck() {
	ctx, cancel := context.WithTimeout(v.m.life, catalogTimeout)
	defer cancel()
	_ = v.m.cluster.Update(ctx, func(tx *catalog.Tx) error { // the next round tries again
		if record, exists := v.recordIn(tx.State); exists {
			v.noteStuck(tx, &record)
			tx.PutVolume(record)
		}
		return nil
	})
}
