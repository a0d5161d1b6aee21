package cluster

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
	"go.uber.org/zap"
	"golang.org/x/sync/semaphore"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/nodelease"
	"github.com/cardd/cardd/internal/leaf/clock"
	"github.com/cardd/cardd/internal/leaf/fault"
	"github.com/cardd/cardd/internal/leaf/wake"
)

// reign is this node's time as leader in one Raft term.
type reign struct {
	*Cluster
	raftTerm uint64
	began    time.Duration
	turn     turn
	// ledgerMu guards ledger.
	ledgerMu sync.Mutex
	ledger   *nodelease.Ledger
	// confirmed is the latest time at which no later leader can have existed.
	confirmed  atomic.Int64
	confirming *semaphore.Weighted
	// reshaping serializes changes of membership and of keys.
	reshaping *semaphore.Weighted
}

// leads reports whether Raft takes this node for the leader of raftTerm, and
// the node is willing.
func (c *Cluster) leads(raftTerm uint64) bool {
	return !c.disk.yielding.Load() && !c.withdrawn.Load() &&
		c.raft.CurrentTerm() == raftTerm && c.raft.State() == raft.Leader && c.raft.CurrentTerm() == raftTerm
}

// lead does the leader's work whenever this node is elected.
func (c *Cluster) lead(ctx context.Context) {
	for ctx.Err() == nil {
		changed := c.Changed()
		if raftTerm := c.raft.CurrentTerm(); c.leads(raftTerm) {
			if err := c.rule(ctx, raftTerm); err != nil && ctx.Err() == nil {
				c.log.Debug("cannot take up leadership", zap.Error(err))
			}
		}
		wake.Pause(ctx, changed, c.timing.tick)
	}
}

func (c *Cluster) rule(ctx context.Context, raftTerm uint64) error {
	var endless string
	if c.alone() {
		endless = c.config.Name
	}
	r := &reign{
		Cluster: c, raftTerm: raftTerm, began: clock.Now(), ledger: nodelease.NewLedger(c.timing.Timing, endless),
		turn: turn{token: make(chan struct{}, 1)}, confirming: semaphore.NewWeighted(1), reshaping: semaphore.NewWeighted(1),
	}
	// A change of an earlier reign in this Raft term must not get behind the barrier.
	if c.unsubmitted.Load() > 0 {
		return errors.New("an earlier call still waits for Raft")
	}
	c.net.resetProgress()
	// The barrier applies all that earlier leaders committed.
	if err := c.finish(func() raft.Future { return c.raft.Barrier(0) }); err != nil {
		return err
	}
	if err := c.replica.err(); err != nil {
		return errors.Join(err, c.finish(func() raft.Future { return c.raft.LeadershipTransfer() }))
	}
	if c.State().ClusterID == "" {
		if err := r.update(ctx, func(tx *catalog.Tx) error {
			tx.SetClusterID(c.store.self().Group)
			tx.SetFormat(foundingFormat(tx.ClusterID))
			return nil
		}); err != nil {
			return err
		}
	}
	if err := r.skipLostTerms(ctx); err != nil {
		return err
	}
	// A node by itself waits for nobody, so it switches before its first lease.
	if len(c.servers()) == 1 {
		if _, err := r.upgrade(ctx); err != nil {
			return err
		}
	}
	c.hasLed.Store(true)
	c.reign.Store(r)
	defer c.reign.Store(nil)
	c.changed.Fire()

	var helpers sync.WaitGroup
	defer helpers.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	helpers.Go(func() { r.keepVoters(ctx) })
	helpers.Go(func() { r.keepUpgrading(ctx) })
	for c.leads(raftTerm) && ctx.Err() == nil {
		r.expireLeases(ctx)
		wake.Pause(ctx, nil, c.timing.tick/2)
	}
	return nil
}

func (r *reign) expireLeases(ctx context.Context) {
	r.ledgerMu.Lock()
	state := r.State()
	ended := r.ledger.Expire(clock.Now(), state)
	r.ledgerMu.Unlock()
	if len(ended) == 0 {
		return
	}
	err := r.update(ctx, func(tx *catalog.Tx) error {
		nodelease.MarkEnded(tx, ended)
		return nil
	})
	for _, id := range ended {
		if err == nil {
			r.log.Warn("a node's lease ran out", zap.String("peer", id.Node), zap.Uint64("epoch", id.Epoch))
		}
	}
}

// update changes the catalog within this Raft term, or not at all.
func (r *reign) update(ctx context.Context, change func(*catalog.Tx) error) error {
	if err := r.turn.take(ctx, ""); err != nil {
		return err
	}
	defer r.turn.release()
	tx := catalog.Begin(r.State())
	if err := change(tx); err != nil || tx.Change().Empty() {
		return err
	}
	tx.Change().ID = rand.Uint64()
	encoded, err := tx.Change().Encode()
	if err != nil {
		return err
	}
	return r.commit(tx.Change(), encoded)
}

// commit needs the turn. Only errNotLeader means that nothing was logged.
func (r *reign) commit(change *catalog.Change, encoded []byte) error {
	if !r.leads(r.raftTerm) || r.stuck() != nil {
		return errNotLeader
	}
	if err := r.finish(func() raft.Future { return r.raft.Apply(logEntry(r.raftTerm, encoded), 0) }); err != nil {
		return err
	}
	if _, changes := r.replica.since(change.Base); len(changes) == 0 || changes[0].id != change.ID {
		return raft.ErrLeadershipLost
	}
	return nil
}

// confirm returns a time, no earlier than notBefore, at which a majority of
// voters had not moved on to a later Raft term. Any later leader is elected after it.
//
// Raft's VerifyLeader will not do: it counts non-voters, and answers to
// heartbeats that left before the question.
func (r *reign) confirm(ctx context.Context, notBefore time.Duration) (time.Duration, error) {
	if err := r.confirming.Acquire(ctx, 1); err != nil {
		return 0, errNotLeader
	}
	defer r.confirming.Release(1)
	if at := time.Duration(r.confirmed.Load()); at >= notBefore {
		return at, nil
	}
	ctx, cancel := context.WithTimeout(ctx, r.timing.election)
	defer cancel()
	asked, voters := clock.Now(), r.voters()
	votes := make(chan bool, len(voters))
	for _, voter := range voters {
		go func() {
			if string(voter.ID) == r.store.instance {
				votes <- true
				return
			}
			reply, err := r.ask(ctx, string(voter.Address), request{Op: opRaftTerm})
			votes <- err == nil && reply.Instance == string(voter.ID) && reply.RaftTerm <= r.raftTerm
		}()
	}
	agreed := 0
	for range voters {
		if <-votes {
			agreed++
		}
		if agreed > len(voters)/2 && r.leads(r.raftTerm) {
			r.confirmed.Store(int64(asked))
			return asked, nil
		}
	}
	return 0, errNotLeader
}

func (c *Cluster) serveAsLeader(ctx context.Context, from string, q request) (reply response, err error) {
	r := c.reign.Load()
	if r == nil || !c.leads(r.raftTerm) || c.replica.err() != nil {
		return reply, errNotLeader
	}
	// A namesake of a member, or a node not yet admitted, has no say.
	if q.Instance != c.store.instance && string(c.server(raft.ServerID(q.Instance)).Address) != from {
		return reply, errNotLeader
	}
	switch q.Op {
	case opRenew:
		reply.Lease, err = r.renew(ctx, from, q.Epoch)
		return reply, err
	case opPropose:
		reply.Committed, err = r.consider(ctx, from, q.Change)
	case opSync:
		r.turn.decline(from)
		_, err = r.confirm(ctx, clock.Now())
	case opWatch:
		watch, cancel := context.WithTimeout(ctx, c.timing.Lease)
		_ = c.await(watch, q.Revision+1) // no news is an answer too
		cancel()
	case opRemove:
		err = r.remove(ctx, q.Node)
	case opRotate:
		err = r.rotateKey(ctx, q.Key)
	default:
		err = fault.Errorf(fault.ErrRefused, "node %s does not know the request %q; run the same cardd release on all nodes", c.config.Name, q.Op)
	}
	revision, changes := c.replica.since(q.Revision)
	reply.Revision = revision
	if from != c.config.Name {
		for _, change := range changes {
			reply.Changes = append(reply.Changes, change.encoded)
		}
	}
	return reply, err
}

// renew grants a lease that counts from a confirmed moment of this reign.
func (r *reign) renew(ctx context.Context, node string, epoch uint64) (time.Duration, error) {
	confirmed, err := r.confirm(ctx, r.ledger.ConfirmSince(clock.Now()))
	if err != nil {
		return 0, err
	}
	r.ledgerMu.Lock()
	defer r.ledgerMu.Unlock()
	state := r.State()
	left, ok := r.ledger.Renew(clock.Now(), confirmed, state, nodelease.ID{Node: node, Epoch: epoch})
	if !ok {
		return 0, errNotLeader
	}
	return left, nil
}

// consider commits a proposal, unless it is stale: that costs no log entry.
func (r *reign) consider(ctx context.Context, from string, encoded []byte) (committed bool, err error) {
	change, err := catalog.DecodeChange(encoded)
	if err != nil {
		return false, fault.Errorf(fault.ErrRefused, "the leader, %s: %v", r.config.Name, err)
	}
	if err := r.turn.take(ctx, from); err != nil {
		return false, err
	}
	if change.Base < r.State().Revision {
		r.turn.keep(from, r.timing.tick)
		return false, nil
	}
	defer r.turn.release()
	if change.Base > r.State().Revision {
		return false, errNotLeader
	}
	err = r.commit(change, encoded)
	return err == nil, err
}

// finish makes a call to Raft and waits for its future. Raft answers neither
// while its disk is stuck, and leaves some futures unanswered when it shuts
// down, so those end the wait too. The outcome is then unknown.
func (c *Cluster) finish(call func() raft.Future) error {
	if err := c.stuck(); err != nil {
		return err
	}
	done := make(chan error, 1)
	c.unsubmitted.Add(1)
	go func() {
		future := call()
		c.unsubmitted.Add(-1)
		done <- future.Error()
	}()
	for {
		select {
		case err := <-done:
			return err
		case <-c.ctx.Done():
			return errClosed
		case <-time.After(c.timing.Renew):
			if err := c.stuck(); err != nil {
				return err
			}
		}
	}
}
