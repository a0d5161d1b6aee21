package owner

import (
	"context"
	"errors"

	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/ownership"
)

// stopWorkers is how many volumes a stopping node hands over at once.
const stopWorkers = 16

// Stopping reports whether the node has begun to stop.
func (k *Keeper) Stopping() bool { return k.stopping.Load() }

// PrepareStop does the slow part of Stop while the node's sessions go on: it hands
// over what other nodes can take, and drains the rest. It reports whether a writable volume stays.
func (k *Keeper) PrepareStop() (keeps bool) {
	volumes := k.Refresh()
	var work errgroup.Group
	work.SetLimit(stopWorkers)
	ctx, cancel := context.WithTimeout(k.life, stopPatience)
	defer cancel()
	for _, v := range volumes.ByName {
		if k.Cluster.Quorum() && ownership.CanLeave(volumes.State, v.Record(), k.Node) {
			k.beginStop()
			work.Go(v.halt)
		} else if s := v.Stack(); s != nil && !v.ReadOnly {
			keeps = true
			work.Go(func() error { return s.drainForStop(ctx) })
		}
	}
	_ = work.Wait() // Stop meets the same errors
	return keeps
}

func (k *Keeper) beginStop() {
	if !k.stopping.Swap(true) {
		k.Layers.Hurry()
	}
}

func (s *Stack) drainForStop(ctx context.Context) error {
	if s.Chain.PoolTrouble() != nil || s.journal.Status().DirtyBytes == 0 || !s.drainsWithin(stopPatience) {
		return nil
	}
	return within(ctx, func() error { return s.journal.Drain(ctx) })
}

// Stop hands each volume to another node, or else closes it in order so that it
// starts warm. The node's own sessions have ended before.
func (k *Keeper) Stop() error {
	k.beginStop()
	var closing errgroup.Group
	closing.SetLimit(stopWorkers)
	for v := range k.Refresh().all {
		closing.Go(v.halt)
	}
	err := closing.Wait()
	k.mu.Lock()
	k.end()
	k.mu.Unlock()
	k.tasks.Wait()
	return err
}

// halt ends this node's part in owning the volume. Its commands are still forwarded.
func (v *Volume) halt() error {
	v.halting.Do(func() {
		v.step(ownership.Stop{})
		if v.haltErr = <-v.halted; errors.Is(v.haltErr, backend.ErrUnavailable) {
			v.Log.Warn("stopping without the volume's storage; its next term starts as after a crash", zap.Error(v.haltErr))
			v.haltErr = nil
		}
	})
	return v.haltErr
}
