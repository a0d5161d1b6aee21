package layering

import (
	"cmp"
	"maps"
	"slices"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/extents"
)

// Merge is work that the layers call for: to make one layer of Upper and Lower,
// which nothing names and only Upper lies over. With no Lower, Upper only needs
// its header mended, or its file described again after a merge that was given up.
type Merge struct {
	Upper, Lower catalog.Layer
	// Up allows copying Lower into Upper, and Down the opposite.
	Up, Down bool
	// Volume, if not empty, is a writable volume that has Upper, by choice in its own chain.
	Volume string
}

// Pending lists the merges that can start or go on, the lowest of each chain
// first, so that data is copied once. Two of them may share a layer.
func Pending(state *catalog.State) (merges []Merge) {
	if !state.Upgraded() {
		return nil
	}
	t := treeOf(state)
	for _, id := range t.order {
		upper := state.Layers[id]
		m := Merge{Upper: upper, Volume: t.user[id]}
		if lower, exists := state.Layers[upper.Parent]; exists && t.mayMerge(upper, lower) {
			if m.Up, m.Down = t.ways(upper, lower); m.Up || m.Down {
				m.Lower = lower
			}
		}
		if m.Lower.ID != "" || t.needsMending(upper) {
			merges = append(merges, m)
		}
	}
	return merges
}

// Runner is the node that is to do the merge, or "" if none can now.
func (m Merge) Runner(state *catalog.State) string {
	for _, l := range []catalog.Layer{m.Upper, m.Lower} {
		if state.MergerLives(l) {
			return l.Merger.Node
		}
	}
	return m.Fittest(state)
}

// Fittest is the Runner if no node has begun the merge.
func (m Merge) Fittest(state *catalog.State) string {
	if volume := state.Volumes[m.Volume]; m.Volume != "" && (!m.Upper.Sealed || m.Upper.DiskNode == "") {
		if state.Owned(volume) {
			return volume.Owner
		}
		return ""
	}
	for _, name := range slices.Sorted(maps.Keys(state.Nodes)) {
		if node := state.Nodes[name]; node.Live && (m.Upper.DiskNode == name || m.Upper.DiskNode == "" && !node.Draining) {
			return name
		}
	}
	return ""
}

// tree is the layers that are in use.
type tree struct {
	*catalog.State
	// order has each layer after its parent.
	order    []string
	children map[string]int
	named    map[string]bool
	user     map[string]string
	// begun pairs the layers of the merges that have begun.
	begun map[string]string
	// origins has the volumes that began on each backend.
	origins map[string][]catalog.Volume
}

func treeOf(state *catalog.State) *tree {
	t := &tree{State: state, children: map[string]int{}, named: map[string]bool{}, user: map[string]string{}, begun: map[string]string{}, origins: map[string][]catalog.Volume{}}
	add := func(head, volume string) {
		t.named[head] = true
		first := len(t.order)
		for l, exists := state.Layers[head]; exists; l, exists = state.Layers[l.Parent] {
			if _, seen := t.user[l.ID]; seen {
				break
			}
			t.order, t.user[l.ID] = append(t.order, l.ID), volume
			if t.children[l.Parent]++; l.Merging {
				t.begun[l.ID], t.begun[l.Merger.With] = l.Merger.With, l.ID
			}
		}
		slices.Reverse(t.order[first:])
	}
	writable := slices.DeleteFunc(slices.Collect(maps.Values(state.Volumes)), func(v catalog.Volume) bool { return v.ReadOnly })
	slices.SortFunc(writable, func(a, b catalog.Volume) int { return cmp.Compare(a.Name, b.Name) })
	for _, v := range writable {
		add(v.Top, v.Name)
		t.origins[v.Origin] = append(t.origins[v.Origin], v)
	}
	for _, v := range writable {
		for _, snapshot := range state.SnapshotsOf(v) {
			add(snapshot.Layer, v.Name)
		}
	}
	for _, head := range slices.Sorted(state.AllHeads()) {
		add(head, "")
	}
	return t
}

func (t *tree) mayMerge(upper, lower catalog.Layer) bool {
	return !t.named[lower.ID] && t.children[lower.ID] == 1 && lower.Sealed && upper.Created && upper.Format == catalog.Qcow2 &&
		!t.Layers[lower.Parent].InBackup() && // later restores of that backup lie over it too
		!upper.Unsettled && !upper.Stamp.Spoilt && !lower.Stamp.Spoilt && !t.Volumes[t.user[upper.ID]].Flattening &&
		t.freeFor(upper, lower.ID) && t.freeFor(lower, upper.ID) && !t.sharesFile(upper) && !t.sharesFile(lower)
}

// freeFor reports whether a layer is part of no merge that has begun, other than with partner.
func (t *tree) freeFor(l catalog.Layer, partner string) bool {
	with, begun := t.begun[l.ID]
	return !begun || with == partner
}

// ways keeps each file that a user has named in the volume that it was named for, and gives it no other's data.
func (t *tree) ways(upper, lower catalog.Layer) (up, down bool) {
	if lower.InBackup() {
		return true, false
	}
	founded := t.origins[lower.Backend]
	home := slices.ContainsFunc(founded, func(v catalog.Volume) bool { return t.Beneath(upper.ID, v.Top) && !t.Beneath(lower.ID, v.Base) })
	down = upper.DiskNode == lower.DiskNode && !t.stays(upper)
	if lower.Created {
		return !home || !t.stays(lower), down && (home || len(founded) == 0)
	}
	// Others cannot read a user's qcow2 file while it is written, since its compressed clusters move.
	return false, down && home && (lower.Format == catalog.Raw || !upper.Sealed)
}

// stays reports whether a file that cardd made has a path that a user chose, or that a config relies on.
func (t *tree) stays(l catalog.Layer) bool {
	return slices.ContainsFunc(t.origins[l.Backend], func(v catalog.Volume) bool {
		return l.Pool == "" || len(v.Declared) > 0 && !extents.OnDevice(l.Backend)
	})
}

// sharesFile reports whether another layer reads the same file, as after a recovery.
func (t *tree) sharesFile(l catalog.Layer) bool {
	return !l.InBackup() && slices.ContainsFunc(t.order, func(id string) bool { return id != l.ID && t.Layers[id].SameFile(l) })
}

// needsMending is false for a layer that a merge will see to anyway.
func (t *tree) needsMending(l catalog.Layer) bool {
	if !l.Merging {
		return l.Misnamed && !l.Unsettled && t.freeFor(l, "")
	}
	child, exists := t.Layers[l.Merger.With]
	if _, used := t.user[child.ID]; !exists || !used || child.Parent != l.ID || !t.mayMerge(child, l) {
		return true
	}
	up, down := t.ways(child, l)
	return !up && !down
}
