package layering

import (
	"fmt"
	"maps"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/cardd/cardd/internal/core/catalog"
)

const modelBlocks = 4

type blocks [modelBlocks]int

// forest is a catalog with the content of its files, where 0 is a block that a file does not hold.
type forest struct {
	*catalog.Tx
	files map[string]*blocks
	// want is what each volume, and each VOLUME@SNAPSHOT, reads as.
	want map[string]blocks
	next int
}

func (f *forest) id() string {
	f.next++
	return fmt.Sprint(f.next)
}

func (f *forest) newLayer(parent string) catalog.Layer {
	id := f.id()
	f.files["/pool/"+id] = &blocks{}
	return catalog.Layer{ID: id, Backend: "/pool/" + id, Pool: "pool", Name: id, Format: catalog.Qcow2, Parent: parent, Created: true}
}

func (f *forest) read(head string) (seen blocks) {
	for _, l := range slices.Backward(f.Chain(head)) {
		for b, value := range f.files[l.Backend] {
			if value != 0 {
				seen[b] = value
			}
		}
	}
	return seen
}

func (f *forest) volume(t *rapid.T) catalog.Volume {
	return f.Volumes[rapid.SampledFrom(slices.Sorted(maps.Keys(f.Volumes))).Draw(t, "volume")]
}

func (f *forest) snapshot(t *rapid.T) (catalog.Volume, catalog.Snapshot) {
	v := f.volume(t)
	if len(f.SnapshotsOf(v)) == 0 {
		t.Skip("no snapshot")
	}
	return v, rapid.SampledFrom(f.SnapshotsOf(v)).Draw(t, "snapshot")
}

func (f *forest) actions() map[string]func(*rapid.T) {
	return map[string]func(*rapid.T){
		"write": func(t *rapid.T) {
			v, b := f.volume(t), rapid.IntRange(0, modelBlocks-1).Draw(t, "block")
			want := f.want[v.Name]
			f.next++
			want[b], f.files[f.Layers[v.Top].Backend][b] = f.next, f.next
			f.want[v.Name] = want
		},
		"snapshot": func(t *rapid.T) {
			v, name := f.volume(t), "s"+f.id()
			if (Snapshot{Name: name, Top: f.newLayer(v.Top), Fingerprint: name}).Apply(f.Tx, v) == nil {
				f.want[v.Name+"@"+name] = f.want[v.Name]
			}
		},
		"clone": func(t *rapid.T) {
			v, s := f.snapshot(t)
			top := f.newLayer(s.Layer)
			f.PutLayer(top)
			f.PutVolume(catalog.Volume{Name: "v" + top.ID, ID: top.ID, Top: top.ID, Base: s.Layer, Origin: top.Backend})
			f.want["v"+top.ID] = f.want[v.Name+"@"+s.Name]
		},
		"delete a snapshot": func(t *rapid.T) {
			v, s := f.snapshot(t)
			f.DeleteSnapshot(v, s.Name)
		},
		"delete a clone": func(t *rapid.T) {
			if v := f.volume(t); v.Base != "" {
				f.DeleteVolume(v.Name)
			}
		},
		"lose the lease": func(*rapid.T) { f.PutNode(catalog.Node{Name: "a", Live: true, Epoch: f.Nodes["a"].Epoch + 1}) },
		"merge":          func(t *rapid.T) { f.merge(t, true) },
		"merge again":    func(t *rapid.T) { f.merge(t, true) },
		"":               f.check,
	}
}

// merge goes on with any pending merge, and with crashes may stop after any block.
func (f *forest) merge(t *rapid.T, crashes bool) (found bool) {
	pending := Pending(f.State)
	if len(pending) == 0 {
		return false
	}
	m := rapid.SampledFrom(pending).Draw(t, "merge")
	way, target, source := Up, m.Upper, m.Lower
	if m.Down && (!m.Up || m.Lower.Merging || !m.Upper.Merging && rapid.Bool().Draw(t, "down")) {
		way, target, source = Down, m.Lower, m.Upper
	}
	if m.Lower.ID == "" {
		way = Wait
	}
	must := func(err error) {
		if err != nil {
			t.Fatalf("%+v: %v", m, err)
		}
	}
	if target.Sealed {
		must(Begin{Merge: m, Target: target.ID, By: catalog.Merger{Node: "a", Epoch: f.Nodes["a"].Epoch}}.Apply(f.Tx))
		target = f.Layers[target.ID]
	}
	for b := int(target.Stamp.Merged); b < modelBlocks && way != Wait; b++ {
		if to, value := f.files[target.Backend], f.files[source.Backend][b]; value != 0 && (way == Down || to[b] == 0) {
			to[b] = value
		}
		if m.Upper.Sealed {
			must(Advance{Layer: target, Offset: int64(b + 1)}.Apply(f.Tx))
		}
		if crashes && rapid.IntRange(0, 5).Draw(t, "crash") == 0 {
			return true
		}
	}
	closed, v := target, f.Volumes[m.Volume]
	closed.Fingerprint, closed.Stamp = f.id(), catalog.Stamp{}
	switch {
	case m.Upper.Sealed && way == Up:
		must(End{Closed: closed, Parent: f.Layers[source.Parent], Way: way}.Apply(f.Tx))
	case m.Upper.Sealed:
		must(End{Closed: closed, Parent: f.Layers[target.Parent], Way: way, Spare: f.id()}.Apply(f.Tx))
	case way == Down:
		must(Return{Closed: closed, ID: f.id()}.Apply(f.Tx, v))
		must(Uncover{Layers: f.Chain(v.Top)}.Apply(f.Tx, v))
	default:
		must(Absorb{Layers: f.Chain(v.Top), Depth: int(min(way, 1))}.Apply(f.Tx, v))
	}
	return true
}

func (f *forest) check(t *rapid.T) {
	for _, l := range f.Unused() {
		if !l.Created {
			t.Fatalf("the volume has left its user's file")
		}
		delete(f.files, l.Backend)
		f.DeleteLayer(l.ID)
	}
	for name, v := range f.Volumes {
		if got := f.read(v.Top); got != f.want[name] {
			t.Fatalf("%s reads as %v, want %v", name, got, f.want[name])
		}
		for _, s := range f.SnapshotsOf(v) {
			if got, want := f.read(s.Layer), f.want[name+"@"+s.Name]; got != want || f.Layers[s.Layer].Merging && f.Layers[f.Layers[s.Layer].Merger.With].Parent == s.Layer {
				t.Fatalf("%s@%s reads as %v, want %v, or is being filled", name, s.Name, got, want)
			}
		}
	}
}

func TestMergesChangeNoViewAndLeaveOnlyNeededLayers(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		f := &forest{Tx: catalog.Begin(catalog.Empty()), files: map[string]*blocks{}, want: map[string]blocks{}}
		f.SetFormat(2)
		f.PutNode(catalog.Node{Name: "a", Live: true, Epoch: 1})
		first := f.newLayer("")
		if rapid.Bool().Draw(t, "a user's file") {
			first.Created, first.Format = false, catalog.Raw
		}
		f.PutLayer(first)
		f.PutVolume(catalog.Volume{Name: "db", ID: "db", Top: first.ID, Origin: first.Backend})
		t.Repeat(f.actions())
		for rounds := 0; f.merge(t, false); rounds++ {
			if f.check(t); rounds > 3*f.next {
				t.Fatalf("the merges do not end: %+v", Pending(f.State))
			}
		}
		children := map[string]int{}
		for _, l := range f.Layers {
			children[l.Parent]++
		}
		for id, l := range f.Layers {
			if l.Merging || l.Misnamed || children[id] == 1 && !f.Named(id) {
				t.Fatalf("%+v is left", l)
			}
		}
	})
}

func TestTheCheaperWayThatFitsIsChosen(t *testing.T) {
	const mib = 1 << 20
	both, plenty, full := Merge{Up: true, Down: true, Lower: catalog.Layer{Created: true}}, Room{Unlimited, Unlimited}, Room{SmallRoom, SmallRoom}
	begun := both
	begun.Lower.Stamp.Merged = 1
	for name, c := range map[string]struct {
		Merge
		Weight
		Room
		want Way
	}{
		"a small change":           {both, Weight{Upper: mib, Unplaced: mib, Shown: 256 * mib}, plenty, Down},
		"a small lower layer":      {both, Weight{Upper: 256 * mib, Unplaced: 256 * mib, Shown: mib}, plenty, Up},
		"one that has got far":     {begun, Weight{Upper: 256 * mib, Shown: mib}, plenty, Down},
		"a user's file":            {Merge{Down: true}, Weight{Upper: 256 * mib, Shown: 0}, plenty, Down},
		"overwrites in full":       {both, Weight{Upper: 64 * mib, Shown: 16 * mib}, full, Down},
		"new data in full":         {both, Weight{Upper: 64 * mib, Unplaced: 32 * mib, Shown: 32 * mib, Hidden: 1}, full, Thin},
		"nothing to free in full":  {both, Weight{Upper: 64 * mib, Unplaced: 64 * mib, Shown: 32 * mib}, full, Wait},
		"a user's file is not cut": {Merge{Down: true}, Weight{Upper: 64 * mib, Unplaced: 32 * mib, Hidden: 1}, full, Wait},
	} {
		if got := c.Choose(c.Weight, c.Room); got != c.want {
			t.Errorf("%s: way %d, want %d", name, got, c.want)
		}
	}
}
