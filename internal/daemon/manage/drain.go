package manage

import (
	"context"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
)

// drainPatience is how long a drain may go without any volume moving.
const drainPatience = time.Minute

func nodeIn(state *catalog.State, name string) (catalog.Node, error) {
	node, exists := state.Nodes[name]
	if !exists {
		return node, api.Errorf(api.ErrNotFound, "there is no node %q; `cardd status` shows them", name)
	}
	return node, nil
}

// Drain moves a node's volumes and the blocks that it holds to other nodes.
func (s *Service) Drain(ctx context.Context, name string, undo bool) error {
	err := s.update(ctx, func(tx *catalog.Tx) error {
		node, err := nodeIn(tx.State, name)
		if err != nil {
			return err
		}
		node.Draining = !undo
		tx.PutNode(node)
		for _, other := range tx.Nodes {
			if undo || other.Live && !other.Draining {
				return nil
			}
		}
		return api.Errorf(api.ErrConflict, "no other node is up to take the work of %s", name)
	})
	if err != nil || undo || !s.cluster.State().Nodes[name].Live {
		return err
	}
	if err := s.awaitMoves(ctx, name); err != nil {
		return err
	}
	_, err = s.at(ctx, name, call{Op: opDrain}, nil)
	return err
}

func (s *Service) awaitMoves(ctx context.Context, node string) error {
	var fewest int
	var stalled <-chan time.Time
	for {
		changed, state := s.cluster.Changed(), s.cluster.State()
		var left []string
		for name, record := range state.Volumes {
			if record.Owner == node && state.Owned(record) && state.Layers[record.Top].DiskNode == "" {
				left = append(left, name)
			}
		}
		if len(left) == 0 {
			return nil
		}
		if stalled == nil || len(left) < fewest {
			fewest, stalled = len(left), time.After(drainPatience)
		}
		select {
		case <-changed:
		case <-stalled:
			return api.Errorf(api.ErrUnavailable, "no other node takes volume %s; `cardd doctor` checks that they reach its backend", left[0])
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}
