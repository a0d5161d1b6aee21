package cluster

import (
	"context"
	"sync"
	"time"
)

// turn lets one proposal run at a time, first come first served. A node whose
// proposal was stale may keep the turn briefly, so its next try cannot lose.
type turn struct {
	token chan struct{}

	mu   sync.Mutex
	kept *keptTurn
}

type keptTurn struct {
	node  string
	timer *time.Timer
}

func (t *turn) take(ctx context.Context, node string) error {
	if t.reclaim(func(k *keptTurn) bool { return k.node == node }) {
		return nil
	}
	select {
	case t.token <- struct{}{}:
		return nil
	case <-ctx.Done():
		return errNotLeader
	}
}

func (t *turn) release() { <-t.token }

// keep is an alternative to release.
func (t *turn) keep(node string, limit time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	kept := &keptTurn{node: node}
	kept.timer = time.AfterFunc(limit, func() {
		if t.reclaim(func(k *keptTurn) bool { return k == kept }) {
			t.release()
		}
	})
	t.kept = kept
}

// decline releases the turn if it is being kept for node.
func (t *turn) decline(node string) {
	if t.reclaim(func(k *keptTurn) bool { return k.node == node }) {
		t.release()
	}
}

func (t *turn) reclaim(match func(*keptTurn) bool) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.kept == nil || !match(t.kept) {
		return false
	}
	t.kept.timer.Stop()
	t.kept = nil
	return true
}
