package owner

import (
	"context"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/core/journal"
	"github.com/cardd/cardd/internal/core/ownership"
	"github.com/cardd/cardd/internal/leaf/fault"
)

const (
	// secureLimit is how long a planned change waits for its first flush.
	secureLimit = 20 * time.Second
	// A journal that would take longer than these to drain goes to the next term as it is:
	// before a move, before a stop, and while commands wait.
	movePatience, stopPatience, closePatience = 2 * time.Second, 10 * time.Second, 300 * time.Millisecond
)

// drainsWithin also holds for a journal that is small enough for a volunteer, which only a full replay can read.
func (s *Stack) drainsWithin(patience time.Duration) bool {
	status := s.journal.Status()
	return status.DrainTime <= patience || status.DirtyBytes <= journal.MemoryShare
}

// secure stores what only this stack can.
func (s *Stack) secure(a ownership.Secure) error {
	if err := s.Chain.PoolTrouble(); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(s.Volume.k.leaseContext(), secureLimit)
	defer cancel()
	patience, store := movePatience, s.Chain.Flush
	if s.Volume.k.stopping.Load() {
		patience = stopPatience
	}
	if a.Wholly || s.drainsWithin(patience) {
		store = func() error { return s.journal.Drain(ctx) }
	}
	err := within(ctx, store)
	s.secured = err == nil
	return err
}

// within waits for a call on a stack until ctx ends. The stack's end ends the call.
func within(ctx context.Context, call func() error) error {
	done := make(chan error, 1)
	go func() { done <- call() }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// closeJournal drains it, or else leaves it on its holders.
func (s *Stack) closeJournal(a ownership.Close) error {
	patience := stopPatience
	if s.secured {
		patience = closePatience
	}
	if a.Wholly || !a.Describe || s.drainsWithin(patience) {
		return s.journal.Close()
	}
	s.Volume.Log.Info("the next term drains the journal; until then the layers lack its data", zap.Int64("dirty_bytes", s.journal.Status().DirtyBytes))
	s.journal.Abandon()
	return nil
}

// DrainAhead empties the volume's journal, however long that takes, while its
// commands go on. The succession that follows then has little to wait for.
func (k *Keeper) DrainAhead(ctx context.Context, name string) error {
	v, err := k.Find(ctx, name)
	if err != nil {
		return err
	}
	s, err := v.Current(ctx)
	if err != nil || s.journal == nil || s.drainsWithin(movePatience) {
		return err
	}
	if err = s.journal.Drain(ctx); err != nil && v.Stack() != s {
		return fault.ErrNotHere
	}
	return err
}
