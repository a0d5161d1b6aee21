package description

import (
	"fmt"
	"slices"
	"strconv"

	"github.com/cardd/cardd/internal/core/catalog"
)

// Heritage has the volumes that a catalog has yet to adopt, by the generation
// that described them, latest first. Each new description repeats them, so a
// catalog that is new or behind costs the pool none.
type Heritage []Part

// OfHistory reports whether a catalog is the one that d describes, or comes from it.
func (d *Description) OfHistory(state *catalog.State) bool {
	return d.Own.Cluster == state.ClusterID && state.Edition.Follows(d.Own.Edition, d.Own.Change)
}

// Inherit says how a current catalog goes on from the pool's newest description, which may be nil.
func Inherit(state *catalog.State, d *Description) (generation uint64, h Heritage) {
	switch {
	case d == nil:
		return 0, nil
	case d.OfHistory(state):
		return d.Own.Generation, d.Heritage.Left(state)
	}
	records := byID(state)
	missed := d.Own.only(func(v catalog.Volume) bool { return !d.Own.agrees(state, v, records[v.ID]) })
	missed.Found = map[string]string{}
	covered := coveredIn(state)
	for _, v := range missed.Volumes {
		if top := missed.Layers[v.Top]; top.Returned && covered[fileOf(top)] != "" && covered[fileOf(top)] != top.ID {
			missed.Found[top.ID] = covered[fileOf(top)]
		}
		if own, known := records[v.ID]; known {
			missed.Found[v.ID] = chainDigest(state, own)
		}
	}
	return d.Own.Generation + 1, append(Heritage{missed}, d.Heritage...).Left(state)
}

// agrees reports whether the catalog has a volume just as the part does, wherever the pool is mounted.
func (p Part) agrees(state *catalog.State, v, own catalog.Volume) bool {
	own = redacted(own)
	own.Declared, own.Origin = v.Declared, v.Origin
	return v.Alike(own) &&
		slices.EqualFunc(p.Snapshots[v.ID], state.SnapshotsOf(own), func(a, b catalog.Snapshot) bool { return a.Name == b.Name && a.Layer == b.Layer }) &&
		!slices.ContainsFunc(p.LayersOf(v), func(l catalog.Layer) bool {
			known := state.Layers[l.ID]
			known.Backend = l.Backend
			return !l.Alike(known)
		})
}

func chainDigest(state *catalog.State, v catalog.Volume) string {
	var ids []byte
	for _, l := range state.Chain(v.Top) {
		ids = append(ids, l.ID...)
	}
	return digest(string(ids))
}

// Left is the heritage without what the catalog has adopted, or has overtaken.
func (h Heritage) Left(state *catalog.State) (left Heritage) {
	if len(h) == 0 {
		return nil
	}
	overtaken := overtakenIn(state)
	for _, p := range h {
		p = p.only(func(v catalog.Volume) bool {
			return !p.done(state, v) && (v.ReadOnly || v.Deleted() || !overtaken(v.Name, p.Layers[v.Top], p.Found[v.Top]))
		})
		if len(p.Volumes) > 0 {
			left = append(left, p)
		}
	}
	return left
}

// file is alike for the layers that SameFile finds alike, if they were named the same way.
type file struct{ place, name string }

func fileOf(l catalog.Layer) file {
	if l.Pool != "" {
		return file{l.Pool, l.Name}
	}
	return file{l.DiskNode, l.Backend}
}

// coveredIn has the ID of each sealed layer that was a top, by its file.
func coveredIn(state *catalog.State) map[file]string {
	covered := map[file]string{}
	for _, l := range state.Layers {
		if l.Sealed && l.Stamp.Cover != "" {
			covered[fileOf(l)] = max(covered[fileOf(l)], l.ID)
		}
	}
	return covered
}

// overtakenIn tests a described top for having been served since, as after
// `volume recover`, and sealed or flattened. Adopting it would bring back old data.
// Former, if any, is the sealed layer that its file was before a merge returned to it.
func overtakenIn(state *catalog.State) func(volume string, top catalog.Layer, former string) bool {
	covered, alone := coveredIn(state), map[file]string{}
	for _, l := range state.Layers {
		if !l.Sealed && l.Parent == "" {
			alone[fileOf(l)] = l.ID
		}
	}
	return func(volume string, top catalog.Layer, former string) bool {
		flattened := alone[fileOf(top)] != "" && alone[fileOf(top)] != top.ID && top.Parent != ""
		own := state.Volumes[volume]
		leftBehind := own.Origin == top.Backend && !own.ReadOnly && !slices.ContainsFunc(state.Chain(own.Top), top.SameFile)
		return covered[fileOf(top)] != "" && covered[fileOf(top)] != former || flattened || leftBehind
	}
}

func (p Part) doneKey(v catalog.Volume) string {
	return fmt.Sprint(catalog.AdoptedPrefix, p.Generation, "/", v.ID)
}

func (p Part) done(state *catalog.State, v catalog.Volume) bool {
	edition, err := strconv.ParseUint(string(state.Blobs[p.doneKey(v)]), 10, 64)
	return err == nil && edition >= p.Edition
}

// Dismiss takes a volume out of every node's heritage, for good.
func (p Part) Dismiss(tx *catalog.Tx, v catalog.Volume) {
	tx.PutBlob(p.doneKey(v), strconv.AppendUint(nil, p.Edition, 10))
}

// Ahead reports whether the part has newer layers for a volume of the catalog.
// It has not once the catalog has changed that volume's chain by itself.
func (p Part) Ahead(state *catalog.State, own catalog.Volume) bool {
	_, v := p.Record(own)
	return v.ID == own.ID && !p.done(state, v) && p.Found[v.ID] == chainDigest(state, own)
}

// Outdates finds the newest data of a volume of the catalog, if serving the
// volume as it is would return older data.
func (h Heritage) Outdates(state *catalog.State, own catalog.Volume) (top catalog.Layer, outdated bool) {
	for _, p := range h {
		if _, v := p.Record(own); !own.ReadOnly && p.Ahead(state, own) && chainDigest(p.State(), v) != p.Found[v.ID] {
			return p.Newest(v), true
		}
	}
	return top, false
}

// Covers finds a volume whose old data lies where same says, and its top.
func (h Heritage) Covers(state *catalog.State, same func(catalog.Layer) bool) (v catalog.Volume, top catalog.Layer, found bool) {
	for _, p := range h {
		for _, v := range p.Volumes {
			if top := p.Newest(v); !v.ReadOnly && (v.Deleted() || !same(top)) && p.began(v, same) && !p.done(state, v) {
				return v, top, true
			}
		}
	}
	return v, top, false
}

func (p Part) began(v catalog.Volume, same func(catalog.Layer) bool) bool {
	if v.Deleted() {
		return slices.ContainsFunc(p.LayersOf(v), func(l catalog.Layer) bool { return l.Stamp.Cover != "" && same(l) })
	}
	for _, l := range p.State().Chain(v.Top) {
		if l.ID == v.Base {
			break
		}
		if l.Stamp.Cover != "" && same(l) {
			return true
		}
	}
	return same(catalog.Layer{Backend: v.Origin})
}

// Needs reports whether a volume of the heritage reads the layer's file.
func (h Heritage) Needs(state *catalog.State, layer catalog.Layer) bool {
	for _, p := range h {
		for _, v := range p.Volumes {
			if !p.done(state, v) && slices.ContainsFunc(p.LayersOf(v), layer.SameFile) {
				return true
			}
		}
	}
	return false
}

// Find gives the part with the newest state of the named volume.
func (d *Description) Find(name string) (found Part, exists bool) {
	for _, p := range append(Heritage{d.Own}, d.Heritage...) {
		if _, has := p.Volumes[name]; has && (!exists || p.Ahead(found.State(), found.Volumes[name])) {
			found, exists = p, true
		}
	}
	return found, exists
}

// FindSnapshot gives the part and the key of a deleted volume that has the snapshot.
func (d *Description) FindSnapshot(volume, snapshot string) (found Part, key string, exists bool) {
	for _, p := range append(Heritage{d.Own}, d.Heritage...) {
		for key, v := range p.Volumes {
			if _, has := p.State().Snapshot(v, snapshot); has && v.Deleted() && v.Name == volume {
				return p, key, true
			}
		}
	}
	return found, "", false
}

// Awaits reports whether the named volume is yet to be adopted, and whether that adoption has begun.
func (h Heritage) Awaits(state *catalog.State, name string) (described, begun bool) {
	for _, p := range h {
		if v, has := p.Volumes[name]; has && !p.done(state, v) {
			described, begun = true, begun || slices.Contains(state.Former(), p.Cluster)
		}
	}
	return described, begun
}
