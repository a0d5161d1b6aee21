package manage

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/fault"
	"github.com/cardd/cardd/internal/leaf/wake"
)

// drainPatience is how long a drain may go without any volume moving.
const drainPatience = time.Minute

const sendHomeTimeout = 3 * time.Second

func nodeIn(state *catalog.State, name string) (catalog.Node, error) {
	node, exists := state.Nodes[name]
	if !exists {
		return node, api.Errorf(api.ErrNotFound, "there is no node %q; `cardd status` shows them", name)
	}
	return node, nil
}

// Drain moves a node's volumes, the journals and blocks that it holds, and its initiators to other nodes.
func (s *Service) Drain(ctx context.Context, name string, request api.Drain) error {
	undo := request.Undo
	patience, err := request.Patience()
	if err != nil {
		return err
	}
	err = s.update(ctx, func(tx *catalog.Tx) error {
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
	if err == nil && undo {
		ctx, cancel := context.WithTimeout(ctx, sendHomeTimeout)
		defer cancel()
		s.atAll(ctx, call{Op: opSendHome}) // a node that misses this sees to it by itself
	}
	if err != nil || undo || !s.cluster.State().Nodes[name].Live {
		return err
	}
	if err := s.awaitMoves(ctx, name); err != nil {
		return err
	}
	if err := s.awaitJournals(ctx, name); err != nil {
		return err
	}
	if _, err := s.at(ctx, name, call{Op: opDrain}, nil); err != nil {
		return err
	}
	if err := s.awaitLogouts(ctx, name, patience); request.Wait != "" || !errors.Is(err, fault.ErrAttached) {
		return err
	}
	return nil
}

// awaitJournals waits until each journal that node holds has drained, or has been copied to the others.
func (s *Service) awaitJournals(ctx context.Context, node string) error {
	for openAt := time.Now(); ; {
		var needing, closed string
		reports, _ := s.reports(ctx, "") // a volume whose owner does not answer counts as closed
		for name, record := range s.cluster.State().Volumes {
			switch report := reports[record.Owner][name]; {
			case !s.bank.Unfinished(record.ID) || record.Owner == node:
			case !report.Open:
				closed = name
			case slices.Contains(report.Needs, node):
				needing = name
			}
		}
		switch {
		case needing == "" && closed == "":
			return nil
		case closed == "":
			openAt = time.Now()
		case time.Since(openAt) > drainPatience:
			return api.Errorf(api.ErrUnavailable, "volume %s is not open, and may need the journal on %s; `cardd status` says why", closed, node)
		}
		if !wake.Pause(ctx, nil, pollInterval) {
			return api.Errorf(api.ErrUnavailable, "volume %s still needs the journal on %s: %w", cmp.Or(needing, closed), node, ctx.Err())
		}
	}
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
