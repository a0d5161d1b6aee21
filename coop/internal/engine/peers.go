package engine

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/coop/internal/policy"
	"github.com/cardd/cardd/coop/internal/tuning"
)

const (
	// self is this node's ID in its own view.
	self policy.ID = 1

	// A peer with calls running that has been silent for watchInterval is
	// pinged. If that takes over pingTimeout it is down: its calls end, and it
	// is left alone until it answers a ping again.
	watchInterval = 200 * time.Millisecond
	pingTimeout   = 750 * time.Millisecond
	maxPingPause  = 4 * time.Second
)

// members are the nodes that this one knows.
type members struct {
	view atomic.Pointer[view]

	mu    sync.Mutex
	peers []*peer // by ID; nil where unused
	ids   map[string]policy.ID
}

// view is a snapshot of the members.
type view struct {
	policy.Cluster
	peers    []*peer
	ids      map[string]policy.ID
	hasPeers bool
	// providers are the other nodes that take blocks, and peerMemory is theirs.
	providers  int
	peerMemory int64
	// pool is the blocks that all nodes can hold.
	pool int64
}

type peer struct {
	name    string
	latency tuning.Gauge
	queue   queue
	life    atomic.Pointer[life]
	calls   atomic.Int32
	// silentSince is the time of its last reply, or of the first call after a pause.
	silentSince, noLoadsUntil atomic.Int64
	// sparesUntil is how long it is believed to keep the copies that it has yielded.
	sparesUntil                 atomic.Int64
	sumsHeads, pinging, skipped atomic.Bool
	status                      atomic.Uint32 // packed, to notice a change without the lock

	// Under members.mu.
	advertText string
	advert     advert
	refusing   bool
	down       bool
	failures   int
	nextPing   time.Duration
}

// life ends when a peer goes down.
type life struct {
	ctx context.Context
	end context.CancelFunc
}

func (p *peer) context() context.Context { return p.life.Load().ctx }

// version is that of the messages to the peer.
func (p *peer) version() byte {
	if p.sumsHeads.Load() {
		return headSummed
	}
	return wireVersion
}

func (c *Cache) revive(p *peer) {
	ctx, end := context.WithCancel(c.ctx)
	if old := p.life.Swap(&life{ctx, end}); old != nil {
		old.end()
	}
	p.down = false
}

// keepsUp is false for a peer that is slower than the disk. Pings then keep measuring it.
func (p *peer) keepsUp(disk *tuning.Gauge, margin time.Duration) bool {
	if p.latency.SlowerThan(disk, margin) {
		p.skipped.Store(true)
		return false
	}
	return true
}

func (c *Cache) view() *view { return c.members.view.Load() }

func (c *Cache) site(v *view) policy.Site {
	return policy.Site{Cluster: &v.Cluster, Store: c.store, Leads: c.leads}
}

func (c *Cache) initMembers() {
	m := &c.members
	m.peers = []*peer{self: {name: c.config.Node}}
	m.ids = map[string]policy.ID{}
	c.publish()
}

// publish makes a new view. It needs members.mu.
func (c *Cache) publish() {
	m := &c.members
	v := &view{Cluster: policy.Cluster{Self: self, Nodes: make([]policy.Node, len(m.peers))}, peers: slices.Clone(m.peers), ids: m.ids}
	for id, p := range m.peers {
		if p == nil {
			continue
		}
		a := &p.advert
		n := policy.Node{Up: !p.down, Seed: policy.Seed(p.name), Weight: float64(a.weight), Provider: a.provider && !p.refusing, Idle: a.idle, Load: a.Load}
		v.Nodes[id] = n
		v.pool += a.memory / int64(c.store.BlockSize())
		if policy.ID(id) != self {
			v.hasPeers = true
			if n.Up && n.Provider {
				v.providers++
				v.peerMemory += a.memory
			}
		}
	}
	m.view.Store(v)
}

// SetPeers takes the adverts of the live nodes. One that is malformed, or has
// another block size, is left out.
func (c *Cache) SetPeers(adverts map[string]string) {
	if c.config.Network == nil {
		return
	}
	m := &c.members
	m.mu.Lock()
	ids := map[string]policy.ID{}
	for _, name := range slices.Sorted(maps.Keys(adverts)) {
		a, ok := parseAdvert(adverts[name])
		if name == c.config.Node || !ok || a.blockSize != c.store.BlockSize() {
			continue
		}
		id, known := m.ids[name]
		if !known {
			if id = c.addPeer(name); id == policy.Nobody {
				continue
			}
		}
		ids[name] = id
		if p := m.peers[id]; p.advertText != adverts[name] {
			p.advertText, p.advert, p.refusing, p.nextPing = adverts[name], a, false, 0
			p.status.Store(0)
			p.sumsHeads.Store(c.config.Authenticated && a.newest >= headSummed)
		}
	}
	for name, id := range m.ids {
		if ids[name] == policy.Nobody {
			m.peers[id].life.Load().end()
			m.peers[id] = nil
		}
	}
	m.ids = ids
	c.publish()
	m.mu.Unlock()
	c.leads.SetPool(int(c.view().pool))
}

func (c *Cache) addPeer(name string) policy.ID {
	m := &c.members
	id := self + 1
	for int(id) < len(m.peers) && m.peers[id] != nil {
		id++
	}
	if id > policy.MaxID {
		return policy.Nobody
	}
	if int(id) == len(m.peers) {
		m.peers = append(m.peers, nil)
	}
	m.peers[id] = &peer{name: name, queue: queue{full: make(chan struct{}, 1), urgent: make(chan struct{}, 1)}}
	c.revive(m.peers[id])
	return id
}

func (c *Cache) callPeer(ctx context.Context, p *peer, message []byte) (reply []byte, release func(), err error) {
	if err := ctx.Err(); err != nil {
		return nil, nil, err
	}
	if p.calls.Add(1) == 1 {
		p.silentSince.Store(int64(c.now()))
	}
	defer p.calls.Add(-1)
	reply, release, err = c.config.Network.Borrow(ctx, p.name, message)
	if err != nil && ctx.Err() == nil {
		c.suspect(p, err)
	}
	return reply, release, err
}

func (s status) pack() uint32 {
	return 1<<24 | uint32(bit(s.refusing))<<16 | uint32(s.Room)<<8 | uint32(s.AgeLog)
}

// heard notes a node's status, from a reply or, for this node, from the store.
func (c *Cache) heard(p *peer, s status) {
	p.silentSince.Store(int64(c.now()))
	if p.status.Load() == s.pack() {
		return
	}
	c.members.mu.Lock()
	defer c.members.mu.Unlock()
	p.status.Store(s.pack())
	p.advert.Load, p.refusing = s.Load, s.refusing
	c.publish()
}

func (c *Cache) refreshLoad() {
	c.heard(c.view().peers[self], status{Load: policy.LoadOf(c.store.Load())})
}

func (c *Cache) status() status {
	return status{refusing: c.role.shedding.Load(), Load: c.view().Nodes[self].Load}
}

// suspect takes a peer out of use.
func (c *Cache) suspect(p *peer, cause error) {
	c.counters.peerErrors.Add(1)
	c.members.mu.Lock()
	defer c.members.mu.Unlock()
	if p.down {
		return
	}
	c.log.Info("not using a peer's cache until it answers again", zap.String("peer", p.name), zap.Error(cause))
	p.down, p.failures, p.nextPing = true, 0, 0
	p.life.Load().end()
	c.publish()
}

func (c *Cache) watchPeers() {
	now := c.now()
	var due []*peer
	c.members.mu.Lock()
	for _, p := range c.members.peers[self+1:] {
		switch {
		case p == nil:
		case p.down && now >= p.nextPing,
			!p.down && p.calls.Load() > 0 && now-time.Duration(p.silentSince.Load()) > watchInterval,
			p.skipped.Swap(false):
			due = append(due, p)
		}
	}
	c.members.mu.Unlock()
	for _, p := range due {
		c.check(p)
	}
}

// pingPatience grows when every peer is slow, as on hosts short of CPU. To
// give up on one then would only have its blocks read from the disk again.
func (c *Cache) pingPatience() time.Duration {
	const timesUsual, longest = 200, 5 * time.Second
	return min(max(timesUsual*c.latency[fromPeer].Mean(), pingTimeout), longest)
}

// check pings a peer in the background. A ping is answered from memory, so it
// tells a peer that is waiting for the disk from one that is late itself.
func (c *Cache) check(p *peer) {
	if p.pinging.Swap(true) {
		return
	}
	c.spawn(func() {
		defer p.pinging.Store(false)
		start := c.now()
		err := c.sendBatch(c.ctx, p, endMessage(beginMessage(nil, wireVersion, kindBatch, c.store.Geometry)), c.pingPatience())
		if err == nil {
			p.latency.Add(c.now()-start, tuning.ShortWindow)
		} else if c.ctx.Err() == nil && time.Duration(p.silentSince.Load()) < start+watchInterval {
			c.suspect(p, fmt.Errorf("ping: %w", err))
		}
		c.members.mu.Lock()
		defer c.members.mu.Unlock()
		switch {
		case !p.down:
		case err == nil:
			c.revive(p)
			c.publish()
		default:
			p.failures++
			p.nextPing = c.now() + min(time.Duration(p.failures)*watchInterval, maxPingPause)
		}
	})
}
