package volume

import (
	"maps"
	"sync"

	"github.com/cardd/cardd/internal/core/catalog"
)

// senders tracks the lease under which each node forwards commands. When that
// lease ends the node's sessions are gone, though it could not say so.
type senders struct {
	// lost ends all the nexuses of a node.
	lost func(node string)

	mu     sync.RWMutex
	epochs map[string]uint64
}

func (s *senders) knows(node string, epoch uint64) bool {
	// A change in progress may wait for a recall, which this caller must not.
	if !s.mu.TryRLock() {
		return false
	}
	defer s.mu.RUnlock()
	return s.epochs[node] == epoch
}

// admit reports false for a lease that is known to be over.
func (s *senders) admit(node string, epoch uint64) bool {
	if s.knows(node, epoch) {
		return true
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	known, found := s.epochs[node]
	if epoch < known {
		return false
	}
	if found && epoch > known {
		s.lost(node)
	}
	if s.epochs == nil {
		s.epochs = map[string]uint64{}
	}
	s.epochs[node] = epoch
	return true
}

// ended lists the nodes whose leases have ended, with the epoch that comes next.
func (s *senders) ended(state *catalog.State) (next map[string]uint64) {
	if !s.mu.TryRLock() {
		return nil
	}
	defer s.mu.RUnlock()
	for name, known := range s.epochs {
		node := state.Nodes[name]
		if !node.Live {
			node.Epoch++
		}
		if node.Epoch > known {
			if next == nil {
				next = map[string]uint64{}
			}
			next[name] = node.Epoch
		}
	}
	return next
}

func (s *senders) export() map[string]uint64 {
	s.mu.RLock()
	defer s.mu.RUnlock()
	epochs := map[string]uint64{}
	maps.Copy(epochs, s.epochs)
	return epochs
}
