package catalog

import (
	"bytes"
	"encoding/json"
	"slices"
	"strings"
)

// recentEditions is how many editions a state can tell from those of another history.
const recentEditions = 128

// AdoptedPrefix begins the keys of the blobs that say what was taken from a pool's description.
const AdoptedPrefix = "adopted/"

// Edition counts the changes to what a pool says of itself. Unlike the revision,
// it stands still for owners, leases, stamps and journals. Format 2.
type Edition struct {
	Number uint64 `json:"number"`
	// Recent has the IDs of the changes that made the last editions, newest first.
	Recent []uint64 `json:"recent,omitempty"`
}

// Change is the ID of the change that made the edition, or 0.
func (e Edition) Change() uint64 {
	if len(e.Recent) == 0 {
		return 0
	}
	return e.Recent[0]
}

// Follows reports whether e is the edition of that number and change, or comes
// from it. A catalog that was restored does not follow the editions that it missed.
func (e Edition) Follows(number, change uint64) bool {
	age := e.Number - number
	return number <= e.Number && (age >= uint64(len(e.Recent)) || e.Recent[age] == change)
}

func (s *State) editionAfter(c *Change) Edition {
	if c.Format < 2 || !s.redescribedBy(c) {
		return s.Edition
	}
	kept := s.Edition.Recent[:min(len(s.Edition.Recent), recentEditions-1)]
	return Edition{s.Edition.Number + 1, append([]uint64{c.ID}, kept...)}
}

func (s *State) redescribedBy(c *Change) bool {
	for name, v := range c.Volumes {
		if v == nil || !v.Alike(s.Volumes[name]) {
			return true
		}
	}
	for id, l := range c.Layers {
		// A layer is deleted once no volume has it, and so no description.
		if l != nil && !l.Alike(s.Layers[id]) {
			return true
		}
	}
	for key := range c.Blobs {
		if strings.HasPrefix(key, poolsKey) || strings.HasPrefix(key, AdoptedPrefix) {
			return true
		}
	}
	return len(c.Snapshots)+len(c.Deleted) > 0
}

// Alike reports whether two records differ at most in who serves, uses and has reserved them.
func (v Volume) Alike(other Volume) bool {
	other.Ownership, other.Reservations, other.Attachment = v.Ownership, v.Reservations, v.Attachment
	// As stored, so that nil and empty are alike on every node.
	a, _ := json.Marshal(v) // it has no field that can fail
	b, _ := json.Marshal(other)
	return bytes.Equal(a, b)
}

// Alike reports whether two records differ at most in their stamps.
func (l Layer) Alike(other Layer) bool {
	other.Stamp = l.Stamp
	return l == other
}

const formerKey = AdoptedPrefix + "clusters"

// Former lists the lost clusters whose volumes this one adopts. Their claims count as its own.
func (s *State) Former() []string { return strings.Fields(string(s.Blobs[formerKey])) }

// AddFormer adds to Former.
func (t *Tx) AddFormer(clusters ...string) {
	for _, id := range clusters {
		if former := t.Former(); id != t.ClusterID && !slices.Contains(former, id) {
			t.PutBlob(formerKey, []byte(strings.Join(append(former, id), " ")))
		}
	}
}
