package extents

import (
	"crypto/sha256"
	"slices"

	"github.com/cardd/cardd/internal/core/catalog"
)

// Key is the reservation key of one lease of a node. A later lease has another,
// so a preemption that comes late cannot hit a node that has returned.
//
//	63        40     28      0
//	+---------+------+-------+
//	| cluster | port | epoch |
//	+---------+------+-------+
func Key(state *catalog.State, node string, epoch uint64) uint64 {
	cluster := sha256.Sum256([]byte(state.ClusterID))
	return be.Uint64(cluster[:])>>40<<40 | uint64(state.Nodes[node].Port%(1<<12))<<28 | epoch%(1<<28)
}

// Victims picks the registered keys that must go before a node writes a layer:
// those of no running lease, and of nodes that have a write to it stuck. State
// must be no older than the list of keys.
func Victims(state *catalog.State, registered []uint64, own uint64, layer string) []uint64 {
	allowed := map[uint64]bool{}
	for _, node := range state.Nodes {
		allowed[Key(state, node.Name, node.Epoch)] = node.Leased()
	}
	for _, volume := range state.Volumes {
		for _, stuck := range volume.Stuck {
			if stuck.Layer == layer {
				delete(allowed, Key(state, stuck.Node, stuck.Epoch))
			}
		}
	}
	return slices.DeleteFunc(slices.Clone(registered), func(key uint64) bool { return key == own || allowed[key] })
}
