package policy

// hdc is Hash Distributed Caching: a block's place follows from its hash,
// whatever the load. The home holds it, and readers keep hot copies.
type hdc struct{}

func (hdc) Name() string { return "hdc" }
func (hdc) Reach() Reach { return Everywhere }

func (hdc) Lookup(c *Cluster, b Block, lead ID) ID { return c.locate(b, lead) }

func (hdc) Evict(c *Cluster, v Victim) ID {
	if v.Foreign {
		return Nobody
	}
	return c.Keeper(v.Block, Nobody)
}

// An open layer has one reader, so a second copy would serve nobody.
func (hdc) Yield(_ *Cluster, b Block) bool { return !b.Sealed }
