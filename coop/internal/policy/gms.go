package policy

import "math"

// gms is the global memory system of PGMS. In each epoch a node's weight is
// its share of the cluster's idle or oldest memory, scaled by its idle CPU.
// Evicted blocks are spread by weight, so each tends to replace the least
// valuable block in the cluster.
type gms struct{}

const gmsDepth = 2

func (gms) Name() string { return "gms" }
func (gms) Reach() Reach { return Everywhere }

func (gms) Lookup(c *Cluster, b Block, lead ID) ID { return c.locate(b, lead) }

func (gms) Evict(c *Cluster, v Victim) ID {
	if v.Hops >= gmsDepth {
		return Nobody
	}
	room, oldest := false, 0.0
	for i := range c.Nodes {
		if n := &c.Nodes[i]; c.takes(ID(i), v.Origin) {
			room = room || n.Room > 0
			oldest = max(oldest, n.age())
		}
	}
	// With no room anywhere, a foreign block has already had its time in the pool, and
	// an own block may itself be the least valuable.
	if !room && (v.Foreign || float64(v.Age) > 2*oldest) {
		return Nobody
	}
	return c.rank(v.Block, func(id ID, n *Node) float64 {
		if !c.takes(id, v.Origin) {
			return 0
		}
		memory := float64(n.Room)
		if !room {
			memory = math.Sqrt(n.age()) // the root damps the steps in which ages are known
		}
		return n.Weight * memory * float64(Steps+n.Idle)
	})
}

func (gms) Yield(c *Cluster, b Block) bool { return !b.Sealed || c.crowded() }
