package ownership

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"maps"
	"slices"

	"github.com/cardd/cardd/internal/core/catalog"
)

// DiskNode names the only node that can own the volume, if there is one.
func DiskNode(state *catalog.State, record *catalog.Volume) string {
	return state.Layers[record.Top].DiskNode
}

// Nodes lists the cluster's nodes in the order of their ports.
func Nodes(state *catalog.State) []catalog.Node {
	return slices.SortedFunc(maps.Values(state.Nodes), func(a, b catalog.Node) int { return cmp.Compare(a.Port, b.Port) })
}

func claimable(state *catalog.State, record *catalog.Volume, node string) bool {
	if record.ReadOnly || state.Owned(*record) || !state.Nodes[node].Live {
		return false
	}
	if only := DiskNode(state, record); only != "" {
		return only == node
	}
	return !state.Nodes[node].Draining || len(successors(state, node, record.ID)) == 0
}

// CanLeave reports whether another node than self could own the volume.
func CanLeave(state *catalog.State, record *catalog.Volume, self string) bool {
	return !record.ReadOnly && DiskNode(state, record) == "" && len(successors(state, self, record.ID)) > 0
}

// successors lists the nodes other than self that could own a volume, in an
// order that spreads different volumes over them.
func successors(state *catalog.State, self, volumeID string) (names []string) {
	for _, node := range Nodes(state) {
		if node.Live && !node.Draining && node.Name != self {
			names = append(names, node.Name)
		}
	}
	if len(names) == 0 {
		return nil
	}
	first := int(catalog.IDBytes(volumeID)[0]) % len(names)
	return slices.Concat(names[first:], names[:first])
}

// firstClaimant is the node that should claim a volume that nobody has a use for.
func firstClaimant(state *catalog.State, self, volumeID string) string {
	names := append(successors(state, self, volumeID), self)
	slices.Sort(names)
	return names[int(catalog.IDBytes(volumeID)[1])%len(names)]
}

// FenceKeys gives a node's key for locks and reservations: 32 bits for the
// cluster, then 32 for the node. Release f751552 made IDs that are not hex, and
// from them keys that clusters share. Such a cluster changes its keys once
// every node knows the new ones, and former is the old.
func FenceKeys(state *catalog.State, node string) (key, former uint64) {
	id, port := catalog.IDBytes(state.ClusterID), uint64(state.Nodes[node].Port)
	key = uint64(binary.BigEndian.Uint32(id[:]))<<32 | port
	if _, err := hex.DecodeString(state.ClusterID); err == nil || !state.Upgraded() {
		return key, 0
	}
	sum := sha256.Sum256([]byte(state.ClusterID))
	return uint64(binary.BigEndian.Uint32(sum[:])|1)<<32 | port, key
}
