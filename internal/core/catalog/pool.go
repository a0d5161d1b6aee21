package catalog

import (
	"encoding/json"
	"slices"
	"strings"

	"github.com/cardd/cardd/conf"
)

// poolsKey names a blob, which nodes of format 1 keep as it is.
const poolsKey = "pools/1"

// Pools maps the ID of each pool of the cluster to the path where it was last seen.
func (s *State) Pools() map[string]string {
	pools := map[string]string{}
	_ = json.Unmarshal(s.Blobs[poolsKey], &pools) // only PutPool writes it
	return pools
}

// PoolsDigest changes whenever Pools does.
func (s *State) PoolsDigest() string { return string(s.Blobs[poolsKey]) }

// PutPool adds a pool, or gives it a new path.
func (t *Tx) PutPool(id, path string) {
	pools := t.Pools()
	if pools[id] != path {
		pools[id] = path
		encoded, _ := json.Marshal(pools) // strings cannot fail
		t.PutBlob(poolsKey, encoded)
	}
}

// PoolHome tells the directory of a pool that is in use from its copies.
func (s *State) PoolHome(id string) string { return string(s.Blobs[poolsKey+"/"+id]) }

// PutPoolHome says which copy of a pool is in use.
func (t *Tx) PutPoolHome(id, home string) { t.PutBlob(poolsKey+"/"+id, []byte(home)) }

// SameFile reports whether two layers are known to name one object.
func (l Layer) SameFile(other Layer) bool {
	if l.Pool != "" && other.Pool != "" {
		return l.Pool == other.Pool && l.Name == other.Name
	}
	return l.Backend == other.Backend && l.DiskNode == other.DiskNode
}

// DescribePools goes on from "this cluster's", in a message about a pool that is none of them.
func (s *State) DescribePools() string {
	var known []string
	for id, location := range s.Pools() {
		known = append(known, id+" at "+location)
	}
	if len(known) == 0 {
		return "pool holds layers that are missing here"
	}
	slices.Sort(known)
	return "pool is " + strings.Join(known, " or ")
}

// LacksSecret reports whether credentials were adopted without their secret, so that no login can pass.
func LacksSecret(c *conf.CHAP) bool { return c != nil && c.Secret == "" }
