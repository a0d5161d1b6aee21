// Package wake lets goroutines wait for the next change of something.
package wake

import (
	"context"
	"sync"
	"time"
)

// Signal wakes all who wait for it. The zero Signal is ready to use.
type Signal struct {
	mu   sync.Mutex
	next chan struct{}
}

// Next returns a channel that the next Fire closes.
func (s *Signal) Next() <-chan struct{} {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.next == nil {
		s.next = make(chan struct{})
	}
	return s.next
}

// Fire wakes those who wait now.
func (s *Signal) Fire() {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.next != nil {
		close(s.next)
		s.next = nil
	}
}

// Pause returns after limit, or sooner if event, which may be nil, comes. It
// reports false if ctx has ended.
func Pause(ctx context.Context, event <-chan struct{}, limit time.Duration) bool {
	return Either(ctx, event, nil, limit)
}

// Either is Pause for two events.
func Either(ctx context.Context, a, b <-chan struct{}, limit time.Duration) bool {
	timer := time.NewTimer(limit)
	defer timer.Stop()
	select {
	case <-timer.C:
	case <-a:
	case <-b:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}
