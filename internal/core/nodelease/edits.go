package nodelease

import (
	"errors"
	"math"

	"github.com/cardd/cardd/internal/core/catalog"
)

// Why an epoch cannot begin.
var (
	ErrPredecessor = errors.New("waiting for the lease of an earlier node of this name to run out")
	ErrNoPort      = errors.New("all port numbers are taken; remove nodes that are gone")
)

// BeginEpoch records a node's next lease. The lock on its data directory shows
// that no earlier process of the same instance can still write.
func BeginEpoch(tx *catalog.Tx, name, instance, portal string) (epoch uint64, err error) {
	node, known := tx.Nodes[name]
	if node.Leased() && node.Instance != instance {
		return 0, ErrPredecessor
	}
	if !known {
		taken := map[uint16]bool{}
		for _, other := range tx.Nodes {
			if other.Instance == instance {
				// The same node under an earlier name.
				tx.DeleteNode(other.Name)
			} else {
				taken[other.Port] = true
			}
		}
		for node.Port = 1; taken[node.Port]; node.Port++ {
			if node.Port == math.MaxUint16 {
				return 0, ErrNoPort
			}
		}
	}
	// The revision never repeats, even if the node was removed and came back.
	node.Epoch = tx.Revision + 1
	node.Name, node.Instance, node.Portal, node.Live = name, instance, portal, true
	node.Dead, node.Lifelines = false, nil
	tx.PutNode(node)
	return node.Epoch, nil
}

// MarkEnded records what Ledger.Expire found. It spares a node that has begun another epoch since.
func MarkEnded(tx *catalog.Tx, ended []ID) {
	for _, id := range ended {
		if node := tx.Nodes[id.Node]; node.Epoch == id.Epoch {
			putEnded(tx, node)
		}
	}
}

// Resign hands back the lease of a node whose Holder is stopped and not armed.
func Resign(tx *catalog.Tx, name, instance string) {
	if node := tx.Nodes[name]; node.Live && node.Instance == instance {
		putEnded(tx, node)
	}
}

func putEnded(tx *catalog.Tx, node catalog.Node) {
	node.Live, node.Dead, node.Lifelines = false, false, nil
	tx.PutNode(node)
}
