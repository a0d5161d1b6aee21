package cluster

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/peer"
	"github.com/cardd/cardd/internal/leaf/fault"
	"github.com/cardd/cardd/internal/leaf/wake"
)

var (
	// ErrNoQuorum means that no leader answered before the context ended.
	ErrNoQuorum = fault.ErrNoQuorum
	// ErrUnknownOutcome means that a change was sent, and may yet take effect.
	ErrUnknownOutcome = fault.ErrUnknownOutcome
	// ErrLargeChange means that a change was not sent, because of its size.
	ErrLargeChange = errors.New("the catalog change is too large")

	errClosed = api.Errorf(api.ErrUnavailable, "the node is stopping")
)

// State returns the catalog as this node knows it.
func (c *Cluster) State() *catalog.State { return c.replica.state.Load() }

// Update changes the catalog in one serializable step. change is run again if
// another update got in first, and holds up this node's other updates, so it does
// no I/O and waits for nothing. When Update returns nil, State includes the change, and no earlier one of this node is still on its way.
func (c *Cluster) Update(ctx context.Context, change func(*catalog.Tx) error) error {
	if err := c.updating.Acquire(ctx, 1); err != nil {
		return c.whyStopped(ctx)
	}
	defer c.updating.Release(1)
	// A verdict that needs no write stands once it rests on a current state.
	for synced := false; ; {
		state := c.State()
		tx := catalog.Begin(state)
		verdict := change(tx)
		writes := verdict == nil && !tx.Change().Empty()
		if writes || c.inDoubt == state.Revision+1 {
			if !writes {
				// An earlier change may yet follow this state, and undo the verdict. An empty one takes its place.
				tx = catalog.Begin(state)
			}
			won, err := c.propose(ctx, tx.Change())
			if errors.Is(err, ErrUnknownOutcome) {
				c.inDoubt = state.Revision + 1
			}
			if won && writes || err != nil {
				return err
			}
			continue
		}
		if synced {
			return verdict
		}
		if err := c.Sync(ctx); err != nil {
			return err
		}
		if synced = true; c.State().Revision == state.Revision {
			return verdict
		}
	}
}

// InParts calls update for the items from 0 up to count, and for each half of
// those whose change is too large. It ends at the first other error.
func InParts(count int, update func(from, to int) error) error {
	var part func(from, to int) error
	part = func(from, to int) error {
		if err := update(from, to); to-from < 2 || !errors.Is(err, ErrLargeChange) {
			return err
		}
		if err := part(from, (from+to)/2); err != nil {
			return err
		}
		return part((from+to)/2, to)
	}
	return part(0, count)
}

// propose offers a change until it is known which one follows its base. At
// most one can, so offering it twice is safe.
func (c *Cluster) propose(ctx context.Context, change *catalog.Change) (won bool, err error) {
	change.ID = rand.Uint64()
	encoded, err := change.Encode()
	if err != nil {
		return false, err
	}
	if len(encoded) > maxChange {
		return false, api.Errorf(api.ErrInvalid, "%w: %d bytes, and the limit is %d", ErrLargeChange, len(encoded), maxChange)
	}
	var inDoubt bool
	for {
		changed := c.Changed()
		reply, err := c.askLeader(ctx, request{Op: opPropose, Change: encoded})
		if errors.Is(err, fault.ErrRefused) && !inDoubt {
			return false, err
		}
		if err == nil {
			won = reply.Committed
			if err := c.await(ctx, reply.Revision); err != nil {
				return false, doubted(err, inDoubt || won)
			}
		}
		inDoubt = inDoubt || err != nil && !errors.Is(err, peer.ErrNotSent)
		switch revision, changes := c.replica.since(change.Base); {
		case len(changes) > 0:
			return changes[0].id == change.ID, nil
		case revision > change.Base && inDoubt && !won:
			return false, ErrUnknownOutcome
		case revision > change.Base:
			return won, nil
		}
		if err := c.pause(ctx, changed); err != nil {
			return false, doubted(err, inDoubt)
		}
	}
}

func doubted(err error, inDoubt bool) error {
	if inDoubt {
		return fmt.Errorf("%w; %w", err, ErrUnknownOutcome)
	}
	return err
}

// Sync makes State at least as new as every Update that has finished anywhere.
// Callers share one question to the leader, so that the thousands of a large
// takeover do not crowd out the renewal of the lease.
func (c *Cluster) Sync(ctx context.Context) error {
	before := c.syncsBegun.Load()
	if c.syncing.Acquire(ctx, 1) != nil {
		return c.whyStopped(ctx)
	}
	defer c.syncing.Release(1)
	if c.lastSync > before {
		return nil
	}
	number := c.syncsBegun.Add(1)
	err := c.insist(ctx, request{Op: opSync})
	if err == nil {
		c.lastSync = number
	}
	return err
}

// insist repeats a request until a leader answers, and catches up with it.
func (c *Cluster) insist(ctx context.Context, r request) error {
	for {
		changed := c.Changed()
		reply, err := c.askLeader(ctx, r)
		if err == nil {
			return c.await(ctx, reply.Revision)
		}
		if errors.Is(err, fault.ErrRefused) {
			return api.Errorf(api.ErrConflict, "%w", err)
		}
		if err := c.pause(ctx, changed); err != nil {
			return err
		}
	}
}

func (c *Cluster) await(ctx context.Context, revision uint64) error {
	for {
		changed := c.Changed()
		if c.State().Revision >= revision {
			return nil
		}
		if err := c.pause(ctx, changed); err != nil {
			return err
		}
	}
}

// pause waits between attempts, and fails when there should be no more.
func (c *Cluster) pause(ctx context.Context, changed <-chan struct{}) error {
	if !wake.Pause(ctx, changed, c.timing.tick/4) || c.ctx.Err() != nil {
		return c.whyStopped(ctx)
	}
	return c.replica.err()
}

func (c *Cluster) whyStopped(ctx context.Context) error {
	if c.ctx.Err() != nil {
		return errClosed
	}
	if c.Leader() == c.config.Name && c.stuck() != nil {
		return api.Errorf(api.ErrUnavailable, "%w", c.diskFault())
	}
	return fmt.Errorf("%w (%w)", ErrNoQuorum, ctx.Err())
}

// follow fetches each change as soon as it is committed. Raft would tell a
// follower of the commit only with its next message.
func (c *Cluster) follow(ctx context.Context) {
	for ctx.Err() == nil {
		changed := c.Changed()
		if c.Leader() == c.config.Name {
			wake.Pause(ctx, changed, c.timing.election)
		} else if reply, err := c.askLeader(ctx, request{Op: opWatch}); err != nil || c.State().Revision < reply.Revision {
			wake.Pause(ctx, changed, c.timing.tick)
		}
	}
}

// Remove takes a stopped node out of the cluster. If it starts again it joins anew.
func (c *Cluster) Remove(ctx context.Context, node string) error {
	// This outlasts an election.
	syncing, cancel := context.WithTimeout(ctx, 3*c.timing.election)
	defer cancel()
	err := c.Sync(syncing)
	if errors.Is(err, ErrNoQuorum) && !c.Quorum() {
		return fmt.Errorf("%w, which a removal needs too; if they are lost for good, stop every node and run `cardd node recover` on one", ErrNoQuorum)
	} else if err != nil {
		err = c.Sync(ctx)
	}
	if err != nil {
		return err
	}
	if _, known := c.State().Nodes[node]; !known && c.serverNamed(node).ID == "" {
		return api.Errorf(api.ErrNotFound, "no node is named %q; `cardd status` lists them", node)
	}
	return c.insist(ctx, request{Op: opRemove, Node: node})
}
