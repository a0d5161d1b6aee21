package policy

// hscc is the Home-based Serverless Cooperative Caching of CARDs. A home that
// is short of room keeps a lead in place of the block, and the last copy of a
// block is saved on the least loaded node.
type hscc struct{}

// hsccDepth bounds the times that a block is forwarded between two uses.
const hsccDepth = 2

func (hscc) Name() string { return "hscc" }
func (hscc) Reach() Reach { return Everywhere }

func (hscc) Lookup(c *Cluster, b Block, lead ID) ID { return c.locate(b, lead) }

func (hscc) Evict(c *Cluster, v Victim) ID {
	if v.Hops >= hsccDepth {
		return Nobody
	}
	// While the keeper has room it is best, as it is found without a lead.
	keeper := c.Keeper(v.Block, v.Origin)
	if keeper == Nobody || c.Nodes[keeper].Room > 0 {
		return keeper
	}
	least, most := Nobody, 0.0
	for i := range c.Nodes {
		if room := float64(c.Nodes[i].Room) * c.Nodes[i].Weight; room > most && c.takes(ID(i), v.Origin) {
			least, most = ID(i), room
		}
	}
	if least == Nobody && !v.Foreign { // a foreign block would only push out another foreign block
		return keeper
	}
	return least
}

func (hscc) Yield(c *Cluster, b Block) bool { return !b.Sealed || c.crowded() }
