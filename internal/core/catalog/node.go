package catalog

// Node is a full member of the cluster.
type Node struct {
	Name string `json:"name"`
	// Port is the portal group tag, relative target port and ALUA group. It is
	// at least 1, and stays with the name.
	Port uint16 `json:"port"`
	// Portal is the iSCSI address that discovery reports for this node.
	Portal string `json:"portal"`
	// Instance identifies the data directory of the process that began Epoch.
	Instance string `json:"instance"`
	// Epoch numbers the node's leases. It rises when a new one begins.
	Epoch uint64 `json:"epoch"`
	// Live is false once the lease of Epoch, and its kill timer, have run out,
	// or its process is known to have ended.
	Live bool `json:"live"`
	// Dead is set from the proof that the process has ended until its lease
	// would have run out. Lifelines then has those that were found free. Format 2.
	Dead      bool       `json:"dead,omitempty"`
	Lifelines []Lifeline `json:"lifelines,omitempty"`
	// Draining nodes take no volumes and hold no blocks for others.
	Draining bool `json:"draining,omitempty"`
}

// Leased reports whether the time of the node's lease may not be over, even if its process is dead.
func (n Node) Leased() bool { return n.Live || n.Dead }
