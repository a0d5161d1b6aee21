package cluster

import (
	"context"
	"errors"
	"math"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/clock"
)

var errPredecessor = errors.New("waiting for the lease of an earlier node of this name to run out")

// holdLeases takes one lease after another until ctx ends.
func (c *Cluster) holdLeases(ctx context.Context) {
	c.awaitOriginal(ctx)
	for ctx.Err() == nil {
		changed := c.Changed()
		epoch, err := c.register(ctx)
		if err != nil {
			c.log.Debug("cannot begin a lease", zap.Error(err))
			waitFor(ctx, changed, c.timing.renew)
			continue
		}
		c.renewLease(ctx, epoch)
		held := c.lease.current.Load() != nil
		callbacks := c.lease.end()
		c.changed.notify()
		if !held || ctx.Err() != nil {
			continue
		}
		c.log.Warn("the node lease lapsed; writes stop until a quorum grants another", zap.Uint64("epoch", epoch))
		for _, f := range callbacks {
			f()
		}
		// A new epoch tells the others that this one's writes are over.
		for c.lease.isArmed() && sleep(ctx, c.timing.tick) {
		}
	}
}

func (c *Cluster) register(ctx context.Context) (epoch uint64, err error) {
	if err := c.replica.err(); err != nil {
		return 0, err
	}
	err = c.Update(ctx, func(tx *catalog.Tx) (err error) {
		// The lock on a copy proves nothing about the original.
		if c.moved() && !c.alone() && tx.Nodes[c.config.Name].Live {
			return errPredecessor
		}
		epoch, err = beginEpoch(tx, c.config.Name, c.store.instance, c.portal)
		return err
	})
	if err == nil && c.store.self().Place != c.place {
		err = c.store.amend(func(id *identity) { id.Place = c.place })
	}
	return epoch, err
}

// beginEpoch records a node's next lease. The lock on its data directory shows
// that no earlier process of the same instance can still write.
func beginEpoch(tx *catalog.Tx, name, instance, portal string) (uint64, error) {
	node, known := tx.Nodes[name]
	if node.Live && node.Instance != instance {
		return 0, errPredecessor
	}
	if !known {
		taken := map[uint16]bool{}
		for _, other := range tx.Nodes {
			if other.Instance == instance {
				// The same node under an earlier name.
				tx.DeleteNode(other.Name)
			} else {
				taken[other.Port] = true
			}
		}
		for node.Port = 1; taken[node.Port]; node.Port++ {
			if node.Port == math.MaxUint16 {
				return 0, api.Errorf(api.ErrConflict, "all port numbers are taken; remove nodes that are gone")
			}
		}
	}
	// The revision never repeats, even if the node was removed and came back.
	node.Epoch = tx.Revision + 1
	node.Name, node.Instance, node.Portal, node.Live = name, instance, portal, true
	tx.PutNode(node)
	return node.Epoch, nil
}

// renewLease returns when the lease of epoch has ended, or ctx has.
func (c *Cluster) renewLease(ctx context.Context, epoch uint64) {
	if c.alone() {
		c.lease.extend(grant{epoch, forever})
		c.changed.notify()
		for c.replica.err() == nil && sleep(ctx, c.timing.renew) {
		}
		return
	}
	for ctx.Err() == nil && c.replica.err() == nil {
		last, asked := c.lease.current.Load(), clock.Now()
		left := c.timing.lease
		if last != nil {
			left = last.until - asked
		}
		if left <= 0 {
			return
		}
		attempt, cancel := context.WithTimeout(ctx, min(left, c.timing.call))
		reply, err := c.askLeader(attempt, request{Op: opRenew, Epoch: epoch})
		cancel()
		pause := c.timing.tick
		if err == nil {
			// Counting from the question makes a late reply harmless.
			if reply.Lease <= 0 || !c.lease.extend(grant{epoch, asked + reply.Lease}) {
				return
			}
			if last == nil {
				c.log.Info("node lease begun", zap.Uint64("epoch", epoch))
				c.changed.notify()
			}
			pause = c.timing.renew
		}
		if g := c.lease.current.Load(); g != nil {
			pause = min(pause, g.until-clock.Now())
		}
		sleep(ctx, pause)
	}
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
		if node := tx.Nodes[c.config.Name]; node.Live && node.Instance == c.store.instance {
			node.Live = false
			tx.PutNode(node)
		}
		return nil
	})
	if err != nil {
		c.log.Info("could not hand back the lease; it will run out", zap.Error(err))
	}
}

// sleep reports false if ctx ended first.
func sleep(ctx context.Context, d time.Duration) bool { return waitFor(ctx, nil, d) }

// waitFor waits for event, for at most limit. It reports false if ctx has ended.
func waitFor(ctx context.Context, event <-chan struct{}, limit time.Duration) bool {
	select {
	case <-ctx.Done():
	case <-event:
	case <-time.After(limit):
	}
	return ctx.Err() == nil
}
