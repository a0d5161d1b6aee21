package cluster

import (
	"context"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/nodelease"
	"github.com/cardd/cardd/internal/leaf/clock"
)

// holdLeases does the holder's slow work, one action at a time, until ctx ends.
func (c *Cluster) holdLeases(ctx context.Context) {
	c.awaitOriginal(ctx)
	h := c.lease.holder
	var work []nodelease.Action
	var changed <-chan struct{}
	for ctx.Err() == nil {
		if len(work) > 0 {
			changed = c.Changed()
			work = append(work[1:], c.stepLease(c.performLease(ctx, work[0]))...)
			continue
		}
		c.lease.mu.Lock()
		deadline := h.Deadline()
		c.lease.mu.Unlock()
		event := h.Wake
		select {
		case <-ctx.Done():
			continue
		case <-c.lease.due:
		case <-changed:
			changed, event = nil, func(time.Duration) []nodelease.Action { return h.Changed() }
		// The bound is for a replica that halts, and for a suspend, which Go's timers do not count.
		case <-time.After(min(deadline-clock.Now(), c.timing.Renew)):
		}
		if c.replica.err() != nil {
			work = c.stepLease(func(time.Duration) []nodelease.Action { return h.Abandon() })
		}
		work = append(work, c.stepLease(event)...)
	}
	c.stepLease(func(time.Duration) []nodelease.Action { return h.Stop() })
}

// stepLease is lease.step, and announces a change of epoch.
func (c *Cluster) stepLease(event func(now time.Duration) []nodelease.Action) []nodelease.Action {
	before, _ := c.Lease()
	work := c.lease.step(event)
	if epoch, _ := c.Lease(); epoch != before {
		if epoch != 0 && !c.alone() {
			c.log.Info("node lease begun", zap.Uint64("epoch", epoch))
		}
		c.changed.Fire()
	}
	return work
}

// performLease does a slow action, and returns the event that answers it.
func (c *Cluster) performLease(ctx context.Context, a nodelease.Action) func(now time.Duration) []nodelease.Action {
	h := c.lease.holder
	switch a.Op {
	case nodelease.Register:
		epoch, err := c.register(ctx)
		if err == nil {
			return func(now time.Duration) []nodelease.Action { return h.Registered(now, a.Call, epoch) }
		}
		c.log.Debug("cannot begin a lease", zap.Error(err))
	case nodelease.Renew:
		ctx, cancel := context.WithTimeout(ctx, a.At-clock.Now())
		defer cancel()
		if reply, err := c.askLeader(ctx, request{Op: opRenew, Epoch: a.Epoch}); err == nil {
			return func(now time.Duration) []nodelease.Action { return h.Renewed(now, a.Call, reply.Lease) }
		}
	default:
		c.log.Warn("the node lease lapsed; writes stop until a quorum grants another", zap.Uint64("epoch", a.Epoch))
		c.lease.mu.Lock()
		callbacks := c.lease.onLapse
		c.lease.mu.Unlock()
		for _, f := range callbacks {
			f()
		}
		return func(time.Duration) []nodelease.Action { return h.Dropped(a.Epoch) }
	}
	return func(now time.Duration) []nodelease.Action { return h.Failed(now, a.Call) }
}

func (c *Cluster) register(ctx context.Context) (epoch uint64, err error) {
	if err := c.replica.err(); err != nil {
		return 0, err
	}
	err = c.Update(ctx, func(tx *catalog.Tx) (err error) {
		// The lock on a copy proves nothing about the original.
		if c.moved() && !c.alone() && tx.Nodes[c.config.Name].Leased() {
			return nodelease.ErrPredecessor
		}
		epoch, err = nodelease.BeginEpoch(tx, c.config.Name, c.store.instance, c.portal)
		return err
	})
	if err == nil && c.store.self().Place != c.place {
		err = c.store.amend(func(id *identity) { id.Place = c.place })
	}
	return epoch, err
}

// resign tells the cluster that this node has stopped writing for good.
func (c *Cluster) resign() {
	node := c.State().Nodes[c.config.Name]
	if !node.Live || c.moved() || c.withdrawn.Load() || c.lease.isArmed() || !c.Quorum() {
		return
	}
	ctx, cancel := context.WithTimeout(c.ctx, 2*c.timing.election)
	defer cancel()
	err := c.Update(ctx, func(tx *catalog.Tx) error {
		nodelease.Resign(tx, c.config.Name, c.store.instance)
		return nil
	})
	if err != nil {
		c.log.Info("could not hand back the lease; it will run out", zap.Error(err))
	}
}
