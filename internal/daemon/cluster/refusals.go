package cluster

import (
	"context"
	"errors"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/hashicorp/raft"
	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/leaf/clock"
	"github.com/cardd/cardd/internal/leaf/wake"
)

// refusals has the nodes whose hosts refused the peer port at the latest call.
// A leader calls all others several times a second, and they call it.
type refusals struct{ at sync.Map }

func (r *refusals) note(node string, outcome error) {
	if errors.Is(outcome, syscall.ECONNREFUSED) {
		r.at.Store(node, clock.Now())
	} else if !errors.Is(outcome, context.Canceled) {
		r.at.Delete(node)
	}
}

// last is when a node's host refused, or 0.
func (r *refusals) last(node string) time.Duration {
	found, _ := r.at.Load(node)
	at, _ := found.(time.Duration)
	return at
}

func (c *Cluster) votes() bool {
	return slices.ContainsFunc(c.voters(), func(s raft.Server) bool { return string(s.ID) == c.store.instance })
}

// bereft reports whether this node's leader has missed two heartbeats, and its
// host refuses the peer port. A leader that is only slow refuses nothing.
func (c *Cluster) bereft() bool {
	heard := c.net.heard.Load()
	return heard != nil && heard.raftTerm == c.raft.CurrentTerm() && c.raft.State() == raft.Follower &&
		c.refusals.last(heard.name) > heard.at && clock.Now()-heard.at > 4*c.timing.tick
}

// succeedDeadLeader starts an election without waiting for Raft's timeout.
// That bears on speed alone: the votes are cast as ever.
func (c *Cluster) succeedDeadLeader(ctx context.Context) {
	for wake.Pause(ctx, nil, c.timing.tick/2) {
		if c.bereft() && c.votes() && !c.unfit() && !c.withdrawn.Load() && c.isHeir(ctx) && c.bereft() {
			c.log.Info("the leader's host refuses the peer port, so this node stands for election", zap.String("leader", c.net.heard.Load().name))
			_, _ = c.net.deliver(ctx, raftMessage{TimeoutNow: &raft.TimeoutNowRequest{
				RPCHeader: raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax},
			}}) // or else the timeout comes
		}
	}
}

// isHeir reports whether a majority is bereft, and of the voters that answer this
// one has the longest log, or else the first name. So the vote is not split.
func (c *Cluster) isHeir(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, 2*c.timing.tick)
	defer cancel()
	voters, raftTerm, own := c.voters(), c.raft.CurrentTerm(), c.raft.LastIndex()
	replies := make([]response, len(voters))
	var asking sync.WaitGroup
	for i, voter := range voters {
		asking.Go(func() { replies[i], _ = c.ask(ctx, string(voter.Address), request{Op: opRaftTerm}) }) // silence is no support
	}
	asking.Wait()
	bereft := 0
	for i, reply := range replies {
		if reply.Instance != string(voters[i].ID) || reply.Unfit {
			continue
		}
		if reply.RaftTerm > raftTerm || reply.LastIndex > own || reply.LastIndex == own && string(voters[i].Address) < c.config.Name {
			return false
		}
		if reply.Bereft {
			bereft++
		}
	}
	return bereft > len(voters)/2
}
