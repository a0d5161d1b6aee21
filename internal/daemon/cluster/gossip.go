package cluster

import (
	"context"
	"fmt"
	"maps"
	"net"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/memberlist"
	"github.com/hashicorp/serf/serf"
	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/daemon/peer"
	"github.com/cardd/cardd/internal/leaf/clock"
	"github.com/cardd/cardd/internal/leaf/wake"
)

// The cluster's own tags start with a dot.
const (
	tagInstance = ".id"
	tagGroup    = ".group"
	tagPeer     = ".peer"
	tagDomain   = ".domain"
	tagVersion  = ".version"
	tagEvents   = ".ev"
)

// The values of Member.State.
const (
	StateAlive  = "alive"
	StateFailed = "failed"
	StateLeft   = "left"
)

// Member is a node as gossip sees it. That steers speed, and never decides safety.
type Member struct {
	Name, State, Address, PeerAddress, Domain, Version string
	Voter                                              bool
	// KeepsEvents is false for the first release, which lacks peer.ServiceEvents.
	KeepsEvents bool
	// Tags are those given to SetTags. The map is shared: do not change it.
	Tags map[string]string

	instance string
}

// gossip is the node's view of who is there. For a lone node it has no network
// and lists only that node.
type gossip struct {
	cluster *Cluster
	net     *gossipNet
	serf    *serf.Serf
	// members is sorted by name.
	members    atomic.Pointer[[]Member]
	sawCluster atomic.Bool
	retagged   chan struct{}

	mu   sync.Mutex
	tags map[string]string
	// remembered is stored, so that a restart needs no join list.
	remembered map[string]knownPeer
	targets    map[string]*joinTarget
	namesake   struct {
		address       string
		seen, dialled time.Time
	}
}

type knownPeer struct {
	Gossip string `json:"gossip"`
	Peer   string `json:"peer"`
}

func newGossip(c *Cluster) (*gossip, error) {
	g := &gossip{
		cluster: c, retagged: make(chan struct{}, 1), targets: map[string]*joinTarget{},
		tags: map[string]string{
			tagInstance: c.store.instance, tagGroup: c.store.self().Group,
			tagDomain: c.config.Domain, tagVersion: c.config.Version, tagEvents: "1",
		},
	}
	g.members.Store(&[]Member{})
	return g, c.store.get(recordPeers, &g.remembered)
}

// start begins to gossip on sockets, or with nil, to run alone.
func (g *gossip) start(sockets *sockets) error {
	c := g.cluster
	if sockets == nil {
		g.refresh()
		c.background(g.publishTags)
		return nil
	}
	g.net = &gossipNet{
		ctx: c.ctx, peers: c.peers, sockets: sockets, dialled: g.dialled,
		packets: make(chan *memberlist.Packet, 256), streams: make(chan net.Conn),
	}
	g.tags[tagPeer] = sockets.peer.String()
	events := make(chan serf.Event, 256)
	var err error
	if g.serf, err = serf.Create(g.serfConfig(events)); err != nil {
		return err
	}
	g.refresh()
	c.peers.HandleStreams(func(conn net.Conn) {
		if c.withdrawn.Load() {
			conn.Close()
		} else {
			g.net.accept(conn)
		}
	})
	c.workers.Go(g.net.receive)
	// Serf blocks on its events, so they are taken whatever else is slow.
	stale := make(chan struct{}, 1)
	c.workers.Go(func() {
		for {
			select {
			case <-events:
				nudge(stale)
			case <-g.serf.ShutdownCh():
				return
			}
		}
	})
	c.background(func(ctx context.Context) {
		for wake.Pause(ctx, stale, c.timing.election) {
			g.refresh()
		}
	})
	c.background(g.publishTags)
	c.background(g.join)
	return nil
}

func nudge(wake chan struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}

func (g *gossip) serfConfig(events chan serf.Event) *serf.Config {
	c, t := g.cluster, g.cluster.timing
	config := serf.DefaultConfig()
	config.NodeName, config.Tags, config.EventCh, config.Merge = c.config.Name, maps.Clone(g.tags), events, g
	config.Logger = c.libraries.forSerf()
	config.DisableCoordinates = true
	// Serf would settle a duplicate name by shutting one of the two down.
	config.EnableNameConflictResolution = false
	config.BroadcastTimeout, config.LeavePropagateDelay = 2*t.tick, 0

	list := config.MemberlistConfig
	list.Transport, list.Logger = g.net, config.Logger
	list.GossipInterval, list.PushPullInterval = t.tick, 100*t.tick
	list.ProbeInterval, list.ProbeTimeout, list.TCPTimeout = 10*t.tick, 5*t.tick, t.Call
	list.SuspicionMaxTimeoutMult, list.AwarenessMaxMultiplier = 3, 4
	list.DeadNodeReclaimTime = time.Nanosecond
	list.UDPBufferSize = 1350 // leaves room for the salt and the tag
	list.EnableCompression = false
	return config
}

// NotifyMerge implements serf.MergeDelegate: it vets news of other nodes.
func (g *gossip) NotifyMerge(members []*serf.Member) error {
	c := g.cluster
	for _, m := range members {
		if g.isForeign(m) {
			return fmt.Errorf("node %s: %w", m.Name, peer.ErrOtherCluster)
		}
		if m.Tags[tagGroup] != "" {
			g.sawCluster.Store(true)
		}
		if address := gossipAddress(m); m.Name == c.config.Name && address != g.net.sockets.gossip.String() {
			if m.Tags[tagInstance] != c.store.instance {
				g.noteNamesake(address)
			} else {
				g.lookForOriginal(address)
			}
		}
	}
	return nil
}

func (g *gossip) isForeign(m *serf.Member) bool {
	own, other := g.cluster.store.self().Group, m.Tags[tagGroup]
	return own != "" && other != "" && own != other
}

func gossipAddress(m *serf.Member) string {
	return net.JoinHostPort(m.Addr.String(), strconv.Itoa(int(m.Port)))
}

func newMember(name, state, address string, tags map[string]string) Member {
	m := Member{
		Name: name, State: state, Address: address, PeerAddress: tags[tagPeer],
		Domain: tags[tagDomain], Version: tags[tagVersion], instance: tags[tagInstance], Tags: maps.Clone(tags),
		KeepsEvents: tags[tagEvents] != "",
	}
	maps.DeleteFunc(m.Tags, func(key, _ string) bool { return strings.HasPrefix(key, ".") })
	return m
}

func (m Member) equal(o Member) bool {
	return m.Name == o.Name && m.State == o.State && m.Address == o.Address && m.PeerAddress == o.PeerAddress &&
		m.Domain == o.Domain && m.Version == o.Version && m.KeepsEvents == o.KeepsEvents && m.instance == o.instance && maps.Equal(m.Tags, o.Tags)
}

// refresh publishes Serf's list. Only one goroutine runs it at a time.
func (g *gossip) refresh() {
	c := g.cluster
	var members []Member
	if g.serf == nil {
		members = []Member{newMember(c.config.Name, StateAlive, "", g.ownTags())}
	} else {
		for _, m := range g.serf.Members() {
			state := StateAlive
			switch m.Status {
			case serf.StatusFailed:
				state = StateFailed
			case serf.StatusLeft:
				state = StateLeft
			}
			if !g.isForeign(&m) {
				members = append(members, newMember(m.Name, state, gossipAddress(&m), m.Tags))
			}
		}
		slices.SortFunc(members, func(a, b Member) int { return strings.Compare(a.Name, b.Name) })
		g.remember(members)
	}
	before := *g.members.Swap(&members)
	if slices.EqualFunc(before, members, Member.equal) {
		return
	}
	for _, m := range members {
		if m.Name != c.config.Name && !slices.ContainsFunc(before, func(b Member) bool { return b.Name == m.Name && b.State == m.State }) {
			c.log.Info("member is "+m.State, zap.String("peer", m.Name), zap.String("address", m.Address))
		}
	}
	c.changed.Fire()
}

// remember keeps the addresses of the nodes that are alive or still belong.
func (g *gossip) remember(members []Member) {
	c := g.cluster
	g.mu.Lock()
	before := g.remembered
	g.mu.Unlock()
	known := map[string]knownPeer{}
	for name, p := range before {
		if c.belongs(name) {
			known[name] = p
		}
	}
	for _, m := range members {
		if _, seated := known[m.Name]; seated && c.usurps(m) {
			continue
		}
		if m.State == StateAlive || c.belongs(m.Name) {
			known[m.Name] = knownPeer{Gossip: m.Address, Peer: m.PeerAddress}
		}
	}
	delete(known, c.config.Name)
	addresses := map[string]string{}
	for name, p := range known {
		addresses[name] = p.Peer
	}
	c.peers.SetPeers(addresses)
	if maps.Equal(known, before) {
		return
	}
	if err := c.store.put(recordPeers, known); err != nil {
		c.log.Warn("cannot save the peers' addresses", zap.Error(err))
	}
	g.mu.Lock()
	g.remembered = known
	g.mu.Unlock()
}

// usurps reports whether m only has the name of a member. Calls go on to the
// member, until the leader finds it gone and has to ask who m is.
func (c *Cluster) usurps(m Member) bool {
	seat := c.serverNamed(m.Name).ID
	if seat == "" || string(seat) == m.instance {
		return false
	}
	r := c.reign.Load()
	return r == nil || clock.Now()-max(c.net.progress(seat).heard, r.began) <= c.timing.replace
}

func (g *gossip) alive() []Member {
	return slices.DeleteFunc(slices.Clone(*g.members.Load()), func(m Member) bool { return m.State != StateAlive })
}

func (g *gossip) ownTags() map[string]string {
	g.mu.Lock()
	defer g.mu.Unlock()
	return maps.Clone(g.tags)
}

// SetTags merges tags into those that this node gossips. An empty value
// removes a tag. It returns at once, and Members shows the change shortly.
func (c *Cluster) SetTags(tags map[string]string) error {
	for key := range tags {
		if strings.HasPrefix(key, ".") {
			return fmt.Errorf("the tag %q is reserved", key)
		}
	}
	return c.gossip.setTags(tags)
}

func (g *gossip) setTags(tags map[string]string) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	next := maps.Clone(g.tags)
	maps.Copy(next, tags)
	maps.DeleteFunc(next, func(_, value string) bool { return value == "" })
	size := 4
	if next[tagGroup] == "" {
		size += 40 // kept free for it
	}
	for key, value := range next {
		size += len(key) + len(value) + 6
	}
	if size > memberlist.MetaMaxSize {
		return fmt.Errorf("the node's tags need %d bytes, and gossip carries %d", size, memberlist.MetaMaxSize)
	}
	if !maps.Equal(next, g.tags) {
		g.tags = next
		nudge(g.retagged)
	}
	return nil
}

func (g *gossip) publishTags(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-g.retagged:
		}
		if g.serf == nil {
			g.refresh()
		} else {
			_ = g.serf.SetTags(g.ownTags()) // a timeout only means that the news is still spreading
			// Memberlist drops the update if it refutes news of this node's last process meanwhile.
			if !maps.Equal(g.serf.LocalMember().Tags, g.ownTags()) && wake.Pause(ctx, nil, 100*time.Millisecond) {
				nudge(g.retagged)
			}
		}
	}
}

// Members lists the nodes by name: those alive, and absent ones not yet removed.
func (c *Cluster) Members() []Member {
	members := slices.DeleteFunc(slices.Clone(*c.gossip.members.Load()), func(m Member) bool {
		return m.State != StateAlive && !c.belongs(m.Name)
	})
	add := func(name string) int {
		i, found := slices.BinarySearchFunc(members, name, func(m Member, name string) int { return strings.Compare(m.Name, name) })
		if !found {
			members = slices.Insert(members, i, Member{Name: name, State: StateFailed})
		}
		return i
	}
	for name := range c.State().Nodes {
		add(name)
	}
	for _, voter := range c.voters() {
		i := add(string(voter.Address))
		members[i].Voter = members[i].instance == "" || members[i].instance == string(voter.ID)
	}
	return members
}

func (c *Cluster) belongs(name string) bool {
	_, registered := c.State().Nodes[name]
	return registered || c.serverNamed(name).ID != ""
}
