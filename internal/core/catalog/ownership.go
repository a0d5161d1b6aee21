package catalog

// Ownership says who serves a volume.
type Ownership struct {
	// Owner serves the volume for Term, while its lease of OwnerEpoch lasts.
	Owner      string `json:"owner,omitempty"`
	OwnerEpoch uint64 `json:"owner_epoch,omitempty"`
	Term       uint64 `json:"term,omitempty"`
	// Clean says that the term before an owner's, or the last term of a volume
	// with no owner, ended with all its writes drained and leases recalled.
	Clean bool `json:"clean,omitempty"`
	// Pinned keeps ownership from following the I/O.
	Pinned bool `json:"pinned,omitempty"`
	// Stuck lists the writes that former owners left in their kernels. Format 2.
	Stuck []StuckWrites `json:"stuck,omitempty"`
	// FlushFailed says that a flush failed and no initiator has heard of it. Format 2.
	FlushFailed bool `json:"flush_failed,omitempty"`
}

// StuckWrites says that a node may still write to a layer while its lease of
// Epoch lasts. After that its kill timer has fired, or the writes have ended.
type StuckWrites struct {
	Node  string `json:"node"`
	Epoch uint64 `json:"epoch"`
	Layer string `json:"layer"`
}

// Assign starts the volume's next term at node, or with the zero Node leaves it
// without an owner. Clean says whether the term that ends was closed in order.
func (o *Ownership) Assign(node Node, clean bool) {
	if node.Name != "" {
		o.Term++
	}
	if node.Name != o.Owner {
		o.Pinned = false
	}
	o.Owner, o.OwnerEpoch, o.Clean = node.Name, node.Epoch, clean
}

// Owned reports whether the lease under which v's owner took it may still run.
// When it is false, another node may take the volume. A dead owner keeps
// those that lie elsewhere than the proof of its death: no lock may stop their late writes.
func (s *State) Owned(v Volume) bool {
	node := s.Nodes[v.Owner]
	return node.Epoch == v.OwnerEpoch && (node.Live || node.Dead && !node.HasLifelineAt(s.Layers[v.Top].Place()))
}

// StuckOn names a node that may still write to a layer of the volume, if there is one.
func (s *State) StuckOn(v Volume, layer string) string {
	for _, w := range v.Stuck {
		if node := s.Nodes[w.Node]; w.Layer == layer && node.Leased() && node.Epoch == w.Epoch {
			return w.Node
		}
	}
	return ""
}

// PutOwnership changes who serves the volume of that name, if it exists, and
// leaves the rest of its record out of the change.
func (t *Tx) PutOwnership(volume string, o Ownership) {
	record, exists := t.Volumes[volume]
	if !exists {
		return
	}
	t.unshareVolumes()
	record.Ownership = o
	t.Volumes[volume] = record
	if t.change.Owners == nil {
		t.change.Owners = map[string]Ownership{}
	}
	t.change.Owners[volume] = o
}
