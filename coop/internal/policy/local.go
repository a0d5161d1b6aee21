package policy

// local caches on the node that reads, and involves no other.
type local struct{}

func (local) Name() string                  { return "local" }
func (local) Reach() Reach                  { return ThisNode }
func (local) Lookup(*Cluster, Block, ID) ID { return Nobody }
func (local) Evict(*Cluster, Victim) ID     { return Nobody }
func (local) Yield(*Cluster, Block) bool    { return false }
