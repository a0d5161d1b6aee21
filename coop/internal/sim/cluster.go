package sim

import (
	"fmt"

	"github.com/cardd/cardd/coop/internal/engine"
	"github.com/cardd/cardd/coop/internal/policy"
	"github.com/cardd/cardd/coop/internal/store"
	"github.com/cardd/cardd/internal/core/coherence"
)

// A node's load is measured again after this many blocks, about one batch.
const loadInterval = 16

// cluster carries blocks between nodes with no data, no delay and no failure.
// The ledger, the policy, the sites and the stores that decide are the daemon's own.
type cluster struct {
	store.Geometry
	policy   policy.Policy
	lineage  uint64
	nodes    []*node // by ID
	loads    []policy.Node
	now      store.Time
	versions *coherence.Node
	ledger   *coherence.Ledger
	moving   []move
	counts   counts
}

type node struct {
	policy.Site
	puts int
}

// move is an evicted block on its way.
type move struct {
	from, to policy.ID
	entry    store.Entry
}

// counts are of blocks read, by source.
type counts struct{ local, peer, disk int64 }

func newCluster(w *Workload, c Config) (*cluster, error) {
	cl := &cluster{
		policy: policy.ByNumber(policy.Number(c.Policy)), ledger: new(coherence.Ledger),
		versions: coherence.NewNode("", c.BlockSize, engine.VersionBytes(c.Memory, 0)),
		nodes:    make([]*node, c.Nodes+1), loads: make([]policy.Node, c.Nodes+1),
	}
	if !w.Sealed {
		var size int64
		for _, r := range w.Requests {
			size = max(size, r.Offset+int64(r.Length))
		}
		cl.ledger, _ = cl.versions.Open([16]byte{}, 1, size, 0, nil) // only a handover can fail
		cl.lineage = cl.ledger.Lineage()
	}
	for id := policy.ID(1); int(id) <= c.Nodes; id++ {
		n := &node{Site: policy.Site{Cluster: &policy.Cluster{Self: id, Nodes: cl.loads}}}
		var err error
		n.Store, err = store.New(store.Config{
			Memory: c.Memory, BlockSize: c.BlockSize, Associativity: c.Associativity, Consecutive: c.Consecutive,
			Replacement: c.Replacement, NoData: true, Evicted: func(e *store.Entry, _ []byte) { cl.evicted(n, e) },
		})
		if err == nil {
			cl.nodes[id], cl.Geometry = n, n.Store.Geometry
			n.Leads, err = policy.NewLeads(n.Store.Capacity())
		}
		if err != nil {
			cl.close()
			return nil, err
		}
		n.Leads.SetPool(c.Nodes * n.Store.Capacity())
		cl.loads[id] = policy.Node{
			Up: true, Seed: policy.Seed(fmt.Sprint("node", id)), Weight: 1, Provider: true,
			Idle: policy.Steps, Load: policy.Load{Room: policy.Steps},
		}
	}
	return cl, nil
}

func (cl *cluster) close() {
	for _, n := range cl.nodes {
		if n != nil {
			n.Store.Close()
			n.Leads.Close()
		}
	}
}

// node returns a node with its clock set.
func (cl *cluster) node(id policy.ID) *node {
	n := cl.nodes[id]
	n.Store.SetNow(cl.now)
	return n
}

func (cl *cluster) cooperative() bool {
	return cl.policy.Reach() == policy.Everywhere && len(cl.nodes) > 2
}

func (cl *cluster) play(r Request) {
	n := cl.node(policy.ID(1 + int(r.Client)%(len(cl.nodes)-1)))
	first, end := cl.Blocks(r.Offset, int64(r.Length))
	if r.Write {
		cl.write(n, r.Offset, int64(r.Length))
		return
	}
	for block := first; block < end; block++ {
		*cl.read(n, store.Key{Block: block}, cl.Touched(block, r.Offset, int64(r.Length)))++
	}
}

func (cl *cluster) write(n *node, off, length int64) {
	if cl.policy.Reach() == policy.Nowhere {
		return
	}
	cl.ledger.BeginWrite(off, length)
	n.Store.Invalidate([16]byte{}, cl.lineage, off, length, true)
	written := cl.ledger.EndWrite(off, length)
	first, end := cl.Blocks(off, length)
	for block := first; block < end; block++ {
		e := cl.entry(block)
		e.Version, e.Valid, e.Flags = written.Version, cl.Covered(block, off, length), store.Current|store.Written
		if holder := n.Written(&e); holder != policy.Nobody {
			cl.node(holder).Store.Discard(e.Key, e.Lineage, e.Version)
		}
		cl.put(n, &e, e.Valid)
	}
}

func (cl *cluster) entry(block int64) store.Entry {
	return store.Entry{Key: store.Key{Block: block}, Lineage: cl.lineage, Version: cl.versions.Version(), At: cl.now}
}

// lookup is the search for one block at one node.
type lookup struct {
	store.Entry
	want  store.Mask
	place policy.Block
	found policy.Found
}

func (l *lookup) done() bool { return l.Valid.Covers(l.want) }

// read returns the count that the block belongs to.
func (cl *cluster) read(n *node, key store.Key, want store.Mask) *int64 {
	if cl.policy.Reach() == policy.Nowhere {
		return &cl.counts.disk
	}
	if n.Store.Use(key, cl.lineage, want, nil, nil) {
		return &cl.counts.local
	}
	l := cl.peek(n, key, want)
	if cl.cooperative() && !l.done() {
		other := cl.policy.Lookup(n.Cluster, l.place, policy.Nobody)
		cl.follow(n, &l, policy.Nobody, other)
		cl.ask(n, &l, other, policy.Nobody, false, l.place.Sealed)
	}
	if !l.done() {
		l.Valid, l.found = cl.Full(), policy.OnDisk
	}
	if !l.place.Sealed {
		l.Flags |= store.Current
	}
	cl.put(n, &l.Entry, want)
	if l.found == policy.OnDisk {
		return &cl.counts.disk
	}
	return &cl.counts.peer
}

func (cl *cluster) peek(n *node, key store.Key, want store.Mask) lookup {
	l := lookup{Entry: cl.entry(key.Block), want: want, place: policy.BlockOf(cl.Geometry, key, cl.lineage)}
	l.Valid, _ = n.Store.Peek(key, cl.lineage, cl.ledger.Lookup(key.Block).Version, nil)
	return l
}

// follow asks the node that n's lead names, for n itself or for an asker.
func (cl *cluster) follow(n *node, l *lookup, asker, home policy.ID) {
	lead, flags := n.Missed(l.Key, cl.lineage)
	l.Flags |= flags
	if id := n.Follow(cl.policy, l.place, lead, home); id != asker {
		cl.ask(n, l, id, lead, asker != policy.Nobody, false)
	}
}

// ask adds what a peer has to l. With load the peer reads the disk on a miss.
func (cl *cluster) ask(asker *node, l *lookup, id, lead policy.ID, relayed, load bool) {
	if id == policy.Nobody || l.done() {
		return
	}
	n := cl.node(id)
	theirs := cl.peek(n, l.Key, l.want&^l.Valid)
	if !theirs.done() && !relayed {
		cl.follow(n, &theirs, asker.Self, policy.Nobody)
		if !theirs.done() && load {
			theirs.Valid, theirs.found = cl.Full(), policy.OnDisk
		}
		if n.Holds(&theirs.Entry, asker.Self, theirs.found) {
			cl.put(n, &theirs.Entry, 0)
		}
	}
	if theirs.Valid == 0 {
		return
	}
	l.Valid, l.found = l.Valid|theirs.Valid, max(theirs.found, policy.InOtherCache)
	if l.found != policy.OnDisk && l.done() {
		l.Flags |= store.Reused
	}
	yielded := n.Lend(cl.policy, l.place, l.Key, cl.lineage, asker.Self, theirs.found, relayed)
	l.Flags |= asker.Borrowed(l.Key, cl.lineage, id, lead, yielded)
}

// put stores a block, and then delivers those that it pushed out.
func (cl *cluster) put(n *node, e *store.Entry, used store.Mask) {
	n.Store.Put(e, used, nil, 0)
	if n.puts++; n.puts%loadInterval == 0 {
		load := n.Store.Load()
		cl.loads[n.Self].Load = policy.LoadOf(load)
		cl.loads[n.Self].Provider = policy.Provides(load.Own)
	}
	for len(cl.moving) > 0 {
		m := cl.moving[len(cl.moving)-1]
		cl.moving = cl.moving[:len(cl.moving)-1]
		to := cl.node(m.to)
		if home := to.Arrived(&m.entry, m.from); home != policy.Nobody {
			cl.nodes[home].Leads.Set(m.entry.Key, m.to)
		}
		cl.put(to, &m.entry, 0)
	}
}

func (cl *cluster) evicted(n *node, e *store.Entry) {
	if e.Flags&store.Duplicate != 0 || !cl.cooperative() {
		return
	}
	engine.StampLeaving(e, cl.versions)
	target := cl.policy.Evict(n.Cluster, policy.VictimOf(cl.Geometry, e, cl.now))
	if n.Left(e, target); target != policy.Nobody {
		e.Hops++
		cl.moving = append(cl.moving, move{n.Self, target, *e})
	}
}
