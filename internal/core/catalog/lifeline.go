package catalog

import (
	"path"
	"slices"
	"strings"
)

// Lifeline is a lock that a node's process holds in a directory of layers, for
// as long as the catalog lists it. Unlike the lock on a layer it stays through
// handovers and failures, so only death or the storage can free it.
type Lifeline struct {
	// ID is random, and is the byte that is locked.
	ID    int64  `json:"id"`
	Place string `json:"place"`
}

// Place names the directory of a layer alike on every node. It is empty unless
// the layer is known to be a file that several nodes may open.
func (l Layer) Place() string {
	switch {
	case l.DiskNode != "" || !strings.HasPrefix(l.Stamp.Object, "inode:"):
		return ""
	case l.Pool != "":
		return path.Join(l.Pool, path.Dir(l.Name))
	}
	return path.Dir(l.Backend)
}

// HasLifelineAt reports whether the node lists a lifeline at a place.
func (n Node) HasLifelineAt(place string) bool {
	return slices.ContainsFunc(n.Lifelines, func(l Lifeline) bool { return l.Place == place })
}
