package routing

import "github.com/cardd/cardd/internal/core/catalog"

// Senders is the lease under which each node forwards commands to an owner.
// When that lease ends the node's sessions are gone, though it could not say so.
type Senders map[string]uint64

// Admit reports false for a lease that is known to be over. If lost is true, an
// earlier lease of the node has ended, and its sessions with it.
func (s Senders) Admit(node string, epoch uint64) (admitted, lost bool) {
	known, found := s[node]
	if epoch < known {
		return false, false
	}
	s[node] = epoch
	return true, found && epoch > known
}

// Over reports whether the catalog says that a node's lease has ended. What the
// node forwarded may arrive after that, even as the first that an owner hears of it.
func Over(state *catalog.State, node string, epoch uint64) bool {
	record := state.Nodes[node]
	return epoch < record.Epoch || epoch == record.Epoch && !record.Live
}

// Ended gives the nodes whose leases have ended, each with the epoch to Admit next.
func (s Senders) Ended(state *catalog.State) (next Senders) {
	for name, known := range s {
		node := state.Nodes[name]
		if !node.Live {
			node.Epoch++
		}
		if node.Epoch > known {
			if next == nil {
				next = Senders{}
			}
			next[name] = node.Epoch
		}
	}
	return next
}
