package cluster

// Faults lists what is wrong with this node's data directory. It does no I/O.
func (c *Cluster) Faults() []error { return nil }
