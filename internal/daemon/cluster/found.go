package cluster

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"
	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	"github.com/cardd/cardd/internal/daemon/peer"
	"github.com/cardd/cardd/internal/leaf/clock"
	"github.com/cardd/cardd/internal/leaf/fault"
	"github.com/cardd/cardd/internal/leaf/wake"
)

// A new cluster is founded by the node whose name sorts first. It needs a
// promise from every node it sees, and a node promises one founder at a time,
// so two founders that see a node in common cannot both succeed.
type founding struct {
	mu       sync.Mutex
	promised string
	until    time.Duration
}

// whyNotFound returns the reason why this node should not help to found a
// cluster now, or else the nodes that would form it, the founder first.
func (c *Cluster) whyNotFound() ([]Member, error) {
	if c.store.self().Healed {
		return nil, errors.New("its data_dir was damaged, so it waits for the others to admit it anew; " +
			"if they have no quorum without it, run `cardd node recover` on one that is whole")
	}
	if c.store.self().Group != "" || c.peers.MetCluster() || c.gossip.sawCluster.Load() {
		return nil, errors.New("waiting to be admitted by the leader of the existing cluster, which needs its quorum")
	}
	alive := c.gossip.alive()
	if len(alive) < c.config.Expect {
		return nil, fmt.Errorf("waiting for the cluster to form: %d of the %d expected nodes are here", len(alive), c.config.Expect)
	}
	missing := c.gossip.unreached(c.config.Join)
	if c.config.Expect == 0 && len(missing) > 0 {
		return nil, fmt.Errorf("waiting for the cluster to form: no answer yet from %v", missing)
	}
	// An existing cluster gets time to find this node, or to be found.
	settle := c.timing.settle
	if c.config.Expect <= 1 && len(missing) > 0 {
		settle = c.timing.Lease // nobody else's word guards against a wiped node
	}
	if (c.config.Expect <= 1 || len(missing) > 0) && clock.Now()-c.started < settle {
		return nil, errors.New("looking for an existing cluster")
	}
	return alive, nil
}

func (c *Cluster) promise(founder string) error {
	f := &c.founding
	f.mu.Lock()
	defer f.mu.Unlock()
	members, err := c.whyNotFound()
	if err != nil {
		return fault.Errorf(fault.ErrRefused, "%s", err)
	}
	if len(members) == 0 || members[0].Name != founder || f.promised != founder && clock.Now() < f.until {
		return fault.Errorf(fault.ErrRefused, "another node is founding the cluster")
	}
	f.promised, f.until = founder, clock.Now()+c.timing.promise
	return nil
}

// found runs until this node is part of a cluster.
func (c *Cluster) found(ctx context.Context) {
	for c.store.self().Group == "" && ctx.Err() == nil {
		changed := c.Changed()
		if members, err := c.whyNotFound(); err == nil && len(members) > 0 && members[0].Name == c.config.Name {
			if err := c.foundWith(ctx, members); err != nil {
				c.log.Debug("cannot found the cluster yet", zap.Error(err))
			}
		}
		wake.Pause(ctx, changed, c.timing.tick/2)
	}
}

func (c *Cluster) foundWith(ctx context.Context, members []Member) error {
	began := clock.Now()
	ctx, cancel := context.WithTimeout(ctx, c.timing.promise/2)
	defer cancel()
	servers := make([]raft.Server, len(members))
	formats := make([]int, len(members))
	var asking errgroup.Group
	for i, m := range members {
		asking.Go(func() error {
			reply, err := c.ask(ctx, m.Name, request{Op: opPromise})
			servers[i] = raft.Server{ID: raft.ServerID(reply.Instance), Address: raft.ServerAddress(m.Name)}
			formats[i] = reply.Format
			if i >= maxVoters {
				servers[i].Suffrage = raft.Nonvoter
			}
			return err
		})
	}
	if err := asking.Wait(); err != nil {
		return err
	}
	if clock.Now()-began > c.timing.promise/2 {
		return errors.New("the promises came too late")
	}
	return c.bootstrap(servers, slices.Min(formats))
}

// bootstrap starts a new Raft history. The group is stored with its first
// configuration, so a crash in between is finished at the next start.
func (c *Cluster) bootstrap(servers []raft.Server, format int) error {
	if err := c.store.put(recordFounders, founders{Group: newGroup(format), Servers: servers}); err != nil {
		return err
	}
	return c.finishBootstrap()
}

const recordFounders = recordPrefix + "founders"

type founders struct {
	Group   string        `json:"group"`
	Servers []raft.Server `json:"servers"`
}

func (c *Cluster) finishBootstrap() error {
	var f founders
	if err := c.store.get(recordFounders, &f); err != nil || f.Group == "" || len(c.servers()) > 0 {
		return err
	}
	if err := c.adopt(f.Group); errors.Is(err, peer.ErrOtherCluster) {
		return nil // an existing cluster has claimed this node meanwhile
	} else if err != nil {
		return err
	}
	if err := c.finish(func() raft.Future { return c.raft.BootstrapCluster(raft.Configuration{Servers: f.Servers}) }); err != nil {
		return err
	}
	c.log.Info("founded a new cluster", zap.Int("nodes", len(f.Servers)))
	c.hurryElection()
	return nil
}

// adopt binds this node to a Raft history for good.
func (c *Cluster) adopt(group string) error {
	if group != "" && c.store.self().Group == group {
		return nil
	}
	err := c.store.amend(func(id *identity) {
		if id.Group == "" {
			id.Group = group
		}
	})
	if err != nil {
		return err
	}
	if group == "" || c.store.self().Group != group {
		return peer.ErrOtherCluster
	}
	c.peers.SetCluster(group)
	return c.gossip.setTags(map[string]string{tagGroup: group})
}
