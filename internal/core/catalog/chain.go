package catalog

import (
	"crypto/rand"
	"encoding/hex"
	"slices"
)

// Formats of a layer.
const (
	Raw   = "raw"
	Qcow2 = "qcow2"
)

// MaxChain is the most layers that one volume may have.
const MaxChain = 256

// NewID returns a random identity for a volume or a layer.
func NewID() string {
	var id [16]byte
	rand.Read(id[:])
	return hex.EncodeToString(id[:])
}

// IDBytes is the binary form of an identity from NewID.
func IDBytes(id string) (raw [16]byte) {
	decoded, _ := hex.DecodeString(id)
	copy(raw[:], decoded)
	return raw
}

// ProfileKey names the blob that holds the boot profile of a layer's clones.
func ProfileKey(layer string) string { return "profile/" + layer }

// Chain lists the layer top and all beneath it, from the top down.
func (s *State) Chain(top string) []Layer {
	var chain []Layer
	for layer, ok := s.Layers[top]; ok && len(chain) <= MaxChain; layer, ok = s.Layers[layer.Parent] {
		chain = append(chain, layer)
	}
	return chain
}

// Owned reports whether the lease under which v's owner took it may still run.
// When it is false, another node may take the volume.
func (s *State) Owned(v Volume) bool {
	node := s.Nodes[v.Owner]
	return node.Live && node.Epoch == v.OwnerEpoch
}

// Assign starts the volume's next term at node, or with the zero Node leaves it
// without an owner. Clean says whether the term that ends was closed in order.
func (v *Volume) Assign(node Node, clean bool) {
	if node.Name != "" {
		v.Term++
	}
	if node.Name != v.Owner {
		v.Pinned = false
	}
	v.Owner, v.OwnerEpoch, v.Clean = node.Name, node.Epoch, clean
}

// Snapshot finds one of the volume's snapshots by name.
func (v Volume) Snapshot(name string) (Snapshot, bool) {
	i := slices.IndexFunc(v.Snapshots, func(s Snapshot) bool { return s.Name == name })
	if i < 0 {
		return Snapshot{}, false
	}
	return v.Snapshots[i], true
}

// DropSnapshot forgets the named snapshot, if the volume has it.
func (v *Volume) DropSnapshot(name string) {
	v.Snapshots = slices.DeleteFunc(slices.Clone(v.Snapshots), func(s Snapshot) bool { return s.Name == name })
}

// Heads lists the layers that the volume names: its top and its snapshots.
func (v Volume) Heads() []string {
	heads := []string{v.Top}
	for _, snapshot := range v.Snapshots {
		heads = append(heads, snapshot.Layer)
	}
	return heads
}
