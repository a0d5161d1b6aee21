package policy

import (
	"hash/fnv"
	"math"
	"math/bits"

	"github.com/cardd/cardd/coop/internal/store"
)

// ID is one node's number for another: an index into Cluster.Nodes.
type ID uint16

const (
	// Nobody is no node.
	Nobody ID = 0
	// MaxID is the highest ID that a lead can hold.
	MaxID ID = 1<<leadNodeBits - 1
	// Steps is the whole in Load.Room and Node.Idle.
	Steps = 32
	// busyShare is the share of its memory that a node's own volumes must use for it to stop providing.
	busyShare = 0.875
)

// Load is a node's store as others see it, in steps coarse enough to change seldom.
type Load struct {
	// Room is the share of its memory that could be filled at no loss.
	Room uint8
	// AgeLog is the number of bits in the age of its least valuable foreign blocks.
	AgeLog uint8
}

// LoadOf rounds a store's load.
func LoadOf(l store.Load) Load {
	return Load{Room: uint8(l.Room * Steps), AgeLog: uint8(bits.Len32(uint32(l.Age)))}
}

func (l Load) age() float64 { return float64(uint64(1) << min(l.AgeLog, 32)) }

// Node is what is known of one node.
type Node struct {
	// Up is false for an unused ID and for a node that does not answer.
	Up bool
	// Seed comes from the name, so that all nodes rank alike.
	Seed uint64
	// Weight is its claim to be a home: its memory in KiB, or less if it is short of that.
	Weight float64
	// Provider is set if it takes evicted blocks.
	Provider bool
	// Idle is the unused share of its CPUs.
	Idle uint8
	Load
}

// Seed hashes a node's name.
func Seed(name string) uint64 {
	h := fnv.New64a()
	h.Write([]byte(name))
	return store.Mix(h.Sum64())
}

// Cluster is one node's view for one epoch. A change makes a new one.
type Cluster struct {
	Self  ID
	Nodes []Node
}

// Peer reports whether id is another node that answers.
func (c *Cluster) Peer(id ID) bool { return id != c.Self && int(id) < len(c.Nodes) && c.Nodes[id].Up }

// Home is the node, perhaps this one, that merges the cluster's misses on a block.
func (c *Cluster) Home(b Block) ID {
	return c.rank(b, func(_ ID, n *Node) float64 { return n.Weight })
}

// Keeper is the provider that is first in line for a block, other than this node and except.
func (c *Cluster) Keeper(b Block, except ID) ID {
	return c.rank(b, func(id ID, n *Node) float64 {
		if !c.takes(id, except) {
			return 0
		}
		return n.Weight
	})
}

func (c *Cluster) takes(id, except ID) bool {
	return id != except && c.Peer(id) && c.Nodes[id].Provider
}

// locate follows a lead, or else goes where a block would be by default.
func (c *Cluster) locate(b Block, lead ID) ID {
	if c.Peer(lead) {
		return lead
	}
	if !b.Sealed {
		return c.Keeper(b, Nobody)
	}
	if home := c.Home(b); home != c.Self {
		return home
	}
	return Nobody
}

// crowded reports whether this node must lose a block to take one.
func (c *Cluster) crowded() bool { return c.Nodes[c.Self].Room == 0 }

// rank is weighted rendezvous hashing: each node draws a number for the
// extent, so a change in one node's weight moves blocks only to or from it.
func (c *Cluster) rank(b Block, weight func(ID, *Node) float64) ID {
	winner, best := Nobody, 0.0
	for i := range c.Nodes {
		n := &c.Nodes[i]
		if !n.Up {
			continue
		}
		w := weight(ID(i), n)
		draw := (float64(store.Mix(b.Extent^n.Seed)>>12) + 0.5) / (1 << 52)
		if w <= best*(1-draw) { // -ln(x) >= 1-x, which spares most logarithms
			continue
		}
		if score := w / -math.Log(draw); score > best {
			winner, best = ID(i), score
		}
	}
	return winner
}
