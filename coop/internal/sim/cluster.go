package sim

import (
	"fmt"

	"github.com/cardd/cardd/coop/internal/policy"
	"github.com/cardd/cardd/coop/internal/store"
)

// A node's load is measured again after this many blocks, about one batch.
const loadInterval = 16

// cluster moves blocks between the daemon's own stores as the engine does,
// but with no data, no delay and no failure.
type cluster struct {
	store.Geometry
	policy  policy.Policy
	lineage uint64
	nodes   []*node // by ID
	loads   []policy.Node
	now     store.Time
	// clock and written stand for the owner's table of versions.
	clock   uint64
	written map[int64]uint64
	moving  []move
	counts  counts
}

type node struct {
	policy.Cluster
	store *store.Store
	leads *policy.Leads
	puts  int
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
		policy: policy.ByNumber(policy.Number(c.Policy)), written: map[int64]uint64{},
		nodes: make([]*node, c.Nodes+1), loads: make([]policy.Node, c.Nodes+1),
	}
	if !w.Sealed {
		cl.lineage = 1
	}
	for id := policy.ID(1); int(id) <= c.Nodes; id++ {
		n := &node{Cluster: policy.Cluster{Self: id, Nodes: cl.loads}}
		var err error
		n.store, err = store.New(store.Config{
			Memory: c.Memory, BlockSize: c.BlockSize, Associativity: c.Associativity, Consecutive: c.Consecutive,
			Replacement: c.Replacement, NoData: true, Evicted: func(e *store.Entry, _ []byte) { cl.evicted(n, e) },
		})
		if err == nil {
			cl.nodes[id], cl.Geometry = n, n.store.Geometry
			n.leads, err = policy.NewLeads(n.store.Capacity())
		}
		if err != nil {
			cl.close()
			return nil, err
		}
		n.leads.SetPool(c.Nodes * n.store.Capacity())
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
			n.store.Close()
			n.leads.Close()
		}
	}
}

// node returns a node with its clock set.
func (cl *cluster) node(id policy.ID) *node {
	n := cl.nodes[id]
	n.store.SetNow(cl.now)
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
	n.store.Invalidate([16]byte{}, cl.lineage, off, length, true)
	cl.clock++
	first, end := cl.Blocks(off, length)
	for block := first; block < end; block++ {
		key := store.Key{Block: block}
		cl.written[block] = cl.clock
		e := store.Entry{Key: key, Version: cl.clock, Valid: cl.Covered(block, off, length), Flags: store.Current | store.Written}
		holder, recent := n.leads.Get(key, true)
		if recent || n.Peer(holder) {
			e.Flags |= store.Reused
		}
		if n.Peer(holder) {
			cl.node(holder).store.Discard(key, cl.lineage, cl.clock)
		}
		cl.put(n, e, e.Valid)
	}
}

// read returns the count that the block belongs to.
func (cl *cluster) read(n *node, key store.Key, want store.Mask) *int64 {
	if cl.policy.Reach() == policy.Nowhere {
		return &cl.counts.disk
	}
	if n.store.Use(key, cl.lineage, want, nil) {
		return &cl.counts.local
	}
	e, source := store.Entry{Key: key, Version: cl.clock}, &cl.counts.peer
	e.Valid, _ = n.store.Peek(key, cl.lineage, cl.written[key.Block], nil)
	if cl.cooperative() {
		lead, recent := n.leads.Get(key, true)
		if lead == policy.Nobody && recent {
			e.Flags |= store.Reused
		}
		place := policy.BlockOf(cl.Geometry, key, cl.lineage)
		if lead != policy.Nobody {
			cl.ask(n, cl.policy.Lookup(&n.Cluster, place, lead), &e, want, false)
		}
		if !e.Valid.Covers(want) && cl.ask(n, cl.policy.Lookup(&n.Cluster, place, policy.Nobody), &e, want, cl.lineage == 0) {
			source = &cl.counts.disk
		}
		if lead != policy.Nobody && e.Flags&store.Duplicate != 0 {
			n.leads.Set(key, lead)
		}
	}
	if !e.Valid.Covers(want) {
		e.Valid, source = cl.Full(), &cl.counts.disk
	}
	if cl.lineage != 0 {
		e.Flags |= store.Current
	}
	cl.put(n, e, want)
	return source
}

// ask adds what a peer has to e. With load the peer reads the disk on a miss, and ask reports that.
func (cl *cluster) ask(asker *node, id policy.ID, e *store.Entry, want store.Mask, load bool) (read bool) {
	if id == policy.Nobody {
		return false
	}
	n, sealed, minVersion := cl.node(id), cl.lineage == 0, cl.written[e.Block]
	valid, _ := n.store.Peek(e.Key, cl.lineage, minVersion, nil)
	inRAM := valid != 0
	if !inRAM {
		if lead, _ := n.leads.Get(e.Key, false); n.Peer(lead) && lead != asker.Self {
			valid, _ = cl.node(lead).store.Peek(e.Key, cl.lineage, minVersion, nil)
			cl.node(lead).store.Lend(e.Key, cl.lineage, !sealed)
		}
		if read = valid == 0 && load; read {
			valid = cl.Full()
		}
		if sealed {
			cl.put(n, store.Entry{Key: e.Key, Valid: valid, Flags: store.Foreign, Origin: uint16(asker.Self)}, 0)
		}
	}
	if valid == 0 {
		return false
	}
	if e.Valid |= valid; !read && e.Valid.Covers(want) {
		e.Flags |= store.Reused
	}
	yielded := n.store.Lend(e.Key, cl.lineage, inRAM && cl.policy.Yield(&n.Cluster, policy.BlockOf(cl.Geometry, e.Key, cl.lineage)))
	if sealed && yielded {
		n.leads.Set(e.Key, asker.Self)
	} else if sealed {
		e.Flags |= store.Duplicate
	}
	return read
}

// put stores a block, and then delivers those that it pushed out.
func (cl *cluster) put(n *node, e store.Entry, used store.Mask) {
	e.Lineage, e.At = cl.lineage, cl.now
	n.store.Put(&e, used, nil, 0)
	if n.puts++; n.puts%loadInterval == 0 {
		load := n.store.Load()
		cl.loads[n.Self].Load = policy.LoadOf(load)
		cl.loads[n.Self].Provider = load.Own < policy.BusyShare
	}
	for len(cl.moving) > 0 {
		m := cl.moving[len(cl.moving)-1]
		cl.moving = cl.moving[:len(cl.moving)-1]
		e, to := m.entry, cl.node(m.to)
		e.Flags, e.Origin, e.Hops = e.Flags&(store.Reused|store.Written)|store.Foreign, uint16(m.from), e.Hops+1
		if cl.lineage == 0 {
			if home := to.Home(policy.BlockOf(cl.Geometry, e.Key, 0)); to.Peer(home) {
				cl.nodes[home].leads.Set(e.Key, m.to)
			}
		}
		cl.put(to, e, 0)
	}
}

func (cl *cluster) evicted(n *node, e *store.Entry) {
	if e.Flags&store.Duplicate != 0 || !cl.cooperative() {
		return
	}
	if e.Flags&store.Current != 0 {
		e.Version = cl.clock
	}
	target := cl.policy.Evict(&n.Cluster, policy.VictimOf(cl.Geometry, e, cl.now))
	if target != policy.Nobody {
		cl.moving = append(cl.moving, move{n.Self, target, *e})
	}
	if target != policy.Nobody || e.Flags&store.Foreign == 0 {
		n.leads.Set(e.Key, target)
	}
}
