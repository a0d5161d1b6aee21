// Package cluster is the control plane: Serf says who seems alive, Raft keeps
// the catalog, and leases say who may write. docs/cluster.md describes it.
package cluster

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	"go.uber.org/zap"
	"golang.org/x/sync/semaphore"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/peer"
	"github.com/cardd/cardd/internal/leaf/clock"
	"github.com/cardd/cardd/internal/leaf/stall"
	"github.com/cardd/cardd/internal/leaf/wake"
)

// Cluster is one node's part in a cluster.
type Cluster struct {
	config    Config
	timing    timing
	log       *zap.Logger
	libraries libraryLog
	portal    string
	started   time.Duration

	// place is that of the data directory. doubtful says that it, or the name, is new.
	place     string
	doubtful  bool
	withdrawn atomic.Bool
	disk      disk
	// unsubmitted counts the calls that Raft has not taken yet.
	unsubmitted atomic.Int64
	hasLed      atomic.Bool

	store   *store
	replica *replica
	peers   *peer.Transport
	gossip  *gossip
	net     *raftNet
	raft    *raft.Raft

	keys     keys
	founding founding
	lease    lease
	changed  wake.Signal
	faults   faults
	refusals refusals
	leader   atomic.Pointer[leader]
	reign    atomic.Pointer[reign]
	// updating keeps this node's updates from conflicting with each other.
	// It guards inDoubt, the revision that a change with an unknown outcome would make.
	updating *semaphore.Weighted
	inDoubt  uint64
	// syncing guards lastSync, the number of the latest Sync that succeeded.
	syncing    *semaphore.Weighted
	syncsBegun atomic.Uint64
	lastSync   uint64

	ctx        context.Context
	cancel     context.CancelFunc
	workers    sync.WaitGroup
	stopLeases func()
	closing    sync.Once
}

// leader is the known leader, or with no name, the lack of one. Its context
// ends when that changes.
type leader struct {
	name   string
	ctx    context.Context
	cancel context.CancelFunc
}

// Start binds the node's ports, locks its data directory, and returns without
// waiting for other nodes. State is at once what it was before the restart.
func Start(config Config) (_ *Cluster, err error) {
	if config.Logger == nil {
		config.Logger = zap.NewNop()
	}
	c := &Cluster{
		config: config, timing: newTiming(config.Tick), log: config.Logger, portal: config.Portal,
		started: clock.Now(), updating: semaphore.NewWeighted(1), syncing: semaphore.NewWeighted(1),
	}
	c.libraries.log = c.log
	c.lease.init(c.timing.Timing, c.alone())
	c.ctx, c.cancel = context.WithCancel(context.Background())
	c.setLeader("")
	var key peer.Key
	var sockets *sockets
	defer func() {
		if err != nil {
			c.release()
			if sockets != nil {
				sockets.close()
			}
		}
	}()
	// What a config can get wrong is tried before anything on disk changes.
	if !c.alone() {
		if key, err = readKeyFile(config.KeyFile); err != nil {
			return nil, err
		}
		if sockets, err = listen(config); err != nil {
			return nil, err
		}
		c.portal = sockets.portal(config.Portal)
	}
	if err := c.open(key); err != nil {
		return nil, err
	}
	if err := c.claimStore(); err != nil {
		return nil, err
	}
	if err := c.gossip.start(sockets); err != nil {
		return nil, err
	}
	c.run(sockets)
	return c, nil
}

func (c *Cluster) alone() bool { return c.config.Listen == "" }

func (c *Cluster) open(key peer.Key) (err error) {
	log := c.libraries.forRaft()
	if c.store, err = lockStore(c.config.DataDir, log); err != nil {
		return err
	}
	found, err := c.store.survey()
	if err == nil && found.damage != nil {
		err = c.heal(found)
	}
	if err == nil {
		err = c.store.open(found, c.config.Name)
	}
	if err != nil {
		return err
	}
	c.place = placeOf(c.store.dir)
	c.doubtful = c.moved() || c.store.self().Name != c.config.Name
	if err := c.refuseCopy(); err != nil {
		return err
	}
	if c.replica, err = openReplica(c.store.dir, &c.changed, c.log); err != nil {
		return err
	}
	if !c.alone() {
		if err := c.keys.load(c.store, key); err != nil {
			return err
		}
	}
	c.peers, err = peer.New(peer.Config{
		Name: c.config.Name, Keys: c.keys.ring.Keys, Logger: c.log, Tick: c.timing.election,
		Instance: c.store.instance, Doubtful: c.doubtful, OnDouble: c.meetDouble,
	})
	if err != nil {
		return err
	}
	c.peers.SetCluster(c.store.self().Group)
	c.peers.Require(int32(c.store.self().Version))
	if c.gossip, err = newGossip(c); err != nil {
		return err
	}
	c.net = &raftNet{cluster: c, ctx: c.ctx, rpcs: make(chan raft.RPC), ready: make(chan struct{})}
	c.raft, err = raft.NewRaft(raftConfig(c.store.instance, c.timing, log), c.replica, c.store.db, c.store.db, c.store.snapshots, c.net)
	if err != nil {
		return fmt.Errorf("open the catalog in %s: %w", c.store.dir, errors.Join(err, c.replica.err()))
	}
	close(c.net.ready)
	return nil
}

func raftConfig(instance string, t timing, log hclog.Logger) *raft.Config {
	config := raft.DefaultConfig()
	config.LocalID, config.Logger, config.NoLegacyTelemetry = raft.ServerID(instance), log, true
	config.HeartbeatTimeout, config.LeaderLeaseTimeout = t.election, t.election
	config.ElectionTimeout = t.election + time.Millisecond // room for hurryElection
	config.CommitTimeout = t.Renew
	config.SnapshotThreshold, config.TrailingLogs, config.SnapshotInterval = 1024, 1024, 300*t.tick
	config.MaxAppendEntries = 16 // each may have maxChange bytes
	config.ShutdownOnRemove = false
	return config
}

// claimStore checks that the data directory suits the config.
func (c *Cluster) claimStore() error {
	if err := c.finishBootstrap(); err != nil {
		return err
	}
	self, servers := c.store.self(), c.servers()
	shared := len(servers) > 1 || len(servers) == 0 && self.Group != ""
	switch {
	case shared && c.alone():
		return &ConfigError{"data_dir", fmt.Errorf("%s belongs to a cluster of several nodes; restore the config's cluster section, "+
			"or if the others are gone for good, run `cardd node recover`", c.config.DataDir)}
	case shared && self.Name != c.config.Name:
		return &ConfigError{"node", fmt.Errorf("%s belongs to node %q; set `node: %s`, or use an empty data_dir",
			c.config.DataDir, self.Name, self.Name)}
	}
	if err := c.store.amend(func(id *identity) { id.Name = c.config.Name }); err != nil {
		return err
	}
	if c.alone() && len(servers) == 0 {
		return c.bootstrap([]raft.Server{{ID: raft.ServerID(self.Instance), Address: raft.ServerAddress(c.config.Name)}}, catalog.NewestFormat)
	}
	return nil
}

func (c *Cluster) run(sockets *sockets) {
	c.peers.Handle(peer.ServiceCluster, c.serve, nil)
	c.peers.Handle(peer.ServiceRaft, c.net.serve, nil)
	if sockets != nil {
		c.peers.Serve(sockets.gossipTCP)
		c.peers.Serve(sockets.peerTCP)
		c.background(c.found)
		c.background(c.follow)
		c.background(c.giveWay)
		c.background(c.succeedDeadLeader)
		c.log.Info("cluster ports open", zap.Stringer("gossip", sockets.gossip), zap.Stringer("peer", sockets.peer))
		if err := killTimerFault(); err != nil {
			c.log.Warn("the kill timer cannot fence this node: "+checkTimer.fix, zap.Error(err))
		}
	}
	c.background(c.trackLeader)
	c.background(c.lead)
	c.background(c.shutOutOlder)
	c.background(c.probeDisk)
	c.background(c.compactLog)

	ctx, cancel := context.WithCancel(c.ctx)
	var holder sync.WaitGroup
	holder.Go(func() { c.holdLeases(ctx) })
	c.stopLeases = func() {
		cancel()
		holder.Wait()
	}
}

func (c *Cluster) background(work func(context.Context)) { c.workers.Go(func() { work(c.ctx) }) }

func (c *Cluster) trackLeader(ctx context.Context) {
	news := make(chan raft.Observation, 1)
	c.raft.RegisterObserver(raft.NewObserver(news, false, func(o *raft.Observation) bool {
		_, ok := o.Data.(raft.LeaderObservation)
		return ok
	}))
	for {
		if name := c.knownLeader(); name != c.Leader() {
			c.setLeader(name)
			if name == "" {
				c.log.Info("the cluster has no leader")
			} else if !c.alone() {
				c.log.Info("the cluster has a leader", zap.String("leader", name))
			}
		}
		if c.raft.State() == raft.Follower && time.Since(c.raft.LastContact()) > c.timing.election {
			c.hurryElection()
		}
		select {
		case <-ctx.Done():
			return
		case <-news:
		case <-time.After(c.timing.tick/2 + rand.N(c.timing.tick)):
		}
	}
}

// hurryElection makes a follower check on its leader now. Left alone, Raft
// takes up to three timeouts to notice a death, and a lone node waits one at
// every start. Its only lever is that shortening the timeout forces a check.
func (c *Cluster) hurryElection() {
	config := c.raft.ReloadableConfig()
	for _, timeout := range []time.Duration{c.timing.election + time.Millisecond, c.timing.election} {
		config.HeartbeatTimeout = timeout
		_ = c.raft.ReloadConfig(config) // both values are valid
	}
}

func (c *Cluster) setLeader(name string) {
	next := &leader{name: name}
	next.ctx, next.cancel = context.WithCancel(c.ctx)
	if last := c.leader.Swap(next); last != nil {
		last.cancel()
	}
	c.changed.Fire()
}

// Close hands back the lease if nothing is armed, passes leadership on, and
// stops. The node stays a member, and a voter if it was one.
func (c *Cluster) Close() error {
	c.closing.Do(func() {
		c.AwaitDemotion(c.ctx, c.config.Name)
		c.stopLeases()
		c.resign()
		c.StepBack()
		c.release()
	})
	return nil
}

// StepBack does the slow part of Close: it passes leadership on, and leaves the
// gossip. The node keeps its lease, and still calls and answers the others.
func (c *Cluster) StepBack() {
	c.abdicate()
	if s := c.gossip.serf; s != nil {
		_ = s.Leave() // otherwise the others see a failure, which is as safe
	}
}

// release stops whatever has been started.
func (c *Cluster) release() {
	c.cancel()
	if c.gossip != nil && c.gossip.serf != nil {
		_ = c.gossip.serf.Shutdown() // it only closes a socket
	}
	var stopped raft.Future
	if c.raft != nil {
		stopped = c.raft.Shutdown()
	}
	if c.peers != nil {
		c.peers.Close()
	}
	if c.store != nil && c.store.db != nil {
		c.store.db.Abandon()
	}
	c.workers.Wait()
	err := stall.Do(c.config.DataDir, 2*diskPatience, func() error {
		if stopped != nil {
			_ = stopped.Error() // always nil
		}
		c.closeFiles()
		return nil
	})
	if err != nil {
		c.log.Warn("stopping without the data directory", zap.Error(err))
	}
	c.libraries.muted.Store(true)
	c.setLeader("")
}

func (c *Cluster) closeFiles() {
	if c.replica != nil {
		whole := c.replica.err() == nil
		c.replica.close()
		// Having led, a sole member has applied every change that was ever acknowledged.
		if whole && c.hasLed.Load() && len(c.servers()) == 1 && c.State().Upgraded() {
			_ = writeNote(c.store.path(finalFile), c.State().Revision) // without it, damage needs an operator
		}
	}
	if c.store != nil {
		c.store.close()
	}
}

// Peers returns the transport to the other nodes.
func (c *Cluster) Peers() *peer.Transport { return c.peers }

// HandleVolunteers gives serve every connection, on either port, that opens with
// preface.Volunteer. It may block, and Close waits for it.
func (c *Cluster) HandleVolunteers(serve func(net.Conn)) { c.peers.HandleVolunteers(serve) }

// Changed returns a channel that closes at the next change of State, Members,
// Leader or the lease's epoch. Call it before reading them.
func (c *Cluster) Changed() <-chan struct{} { return c.changed.Next() }

// Leader returns the leader's name, or "" if none is known.
func (c *Cluster) Leader() string { return c.leader.Load().name }

// Quorum reports whether this node is in touch with a leader.
func (c *Cluster) Quorum() bool { return c.Leader() != "" }

// Stats counts bytes on the wire and calls since the node started. Raft
// includes leases; Peer is the traffic of all other services.
type Stats struct {
	GossipSent, GossipReceived uint64
	RaftSent, RaftReceived     uint64
	PeerSent, PeerReceived     uint64
	PeerCalls, PeerFailures    uint64
}

// Stats returns the node's counters.
func (c *Cluster) Stats() (s Stats) {
	if n := c.gossip.net; n != nil {
		s.GossipSent, s.GossipReceived = n.sent.Load(), n.received.Load()
	}
	for service := peer.ServiceCluster; service <= peer.ServiceGossip; service++ {
		sent, received, counts := &s.PeerSent, &s.PeerReceived, c.peers.Stats(service)
		switch service {
		case peer.ServiceGossip:
			sent, received = &s.GossipSent, &s.GossipReceived
		case peer.ServiceCluster, peer.ServiceRaft:
			sent, received = &s.RaftSent, &s.RaftReceived
		default:
			s.PeerCalls += counts.Calls
			s.PeerFailures += counts.Failures
		}
		*sent += counts.Sent
		*received += counts.Received
	}
	return s
}
