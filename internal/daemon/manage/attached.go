package manage

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/fault"
	"github.com/cardd/cardd/internal/leaf/wake"
)

// longestRest is how long after a node's stop its next process may still resume a session.
const longestRest = 5 * time.Second

// absences remembers since when each node has been away.
type absences struct {
	mu    sync.Mutex
	since map[absence]time.Time
}

// absence has the epoch, since a node may come and go between two looks.
type absence struct {
	node  string
	epoch uint64
}

// note reports whether a node that is away may yet come back with its sessions.
func (a *absences) note(state *catalog.State, away func(catalog.Node) bool) (recent bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	since := map[absence]time.Time{}
	for _, node := range state.Nodes {
		if key := (absence{node.Name, node.Epoch}); away(node) {
			first, known := a.since[key]
			if !known {
				first = time.Now()
			}
			since[key], recent = first, recent || time.Since(first) < longestRest
		}
	}
	a.since = since
	return recent
}

// checkDetached asks every node, with opReport or opUsers. It waits for one that may be restarting.
func (s *Service) checkDetached(ctx context.Context, name, op string) error {
	ctx, cancel := context.WithTimeout(ctx, catalogTimeout)
	defer cancel()
	for {
		answers, failures := s.atAll(ctx, call{Op: op, Volume: name})
		for _, got := range answers {
			for _, session := range got.Reports[name].Sessions {
				return api.Errorf(fault.ErrAttached, "volume %s is attached by %q through node %s; detach it first", name, session.Initiator, session.Node)
			}
		}
		if len(failures) > 0 {
			return fmt.Errorf("cannot tell whether volume %s is attached: %w", name, errors.Join(failures...))
		}
		unasked := func(node catalog.Node) bool {
			_, answered := answers[node.Name]
			return !answered
		}
		if !s.absent.note(s.cluster.State(), unasked) {
			return nil
		}
		if !wake.Pause(ctx, nil, pollInterval) {
			return api.Errorf(api.ErrUnavailable, "cannot tell whether volume %s is attached while nodes restart; try again", name)
		}
	}
}
