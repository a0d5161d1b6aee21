package layering

import (
	"fmt"
	"slices"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/extents"
)

// A sealed layer is merged in place. Begin gives one node the right to write it,
// and makes its readers open it anew, without their locks. That node then changes
// only what no reader sees, so a crash at any point leaves every chain whole.

// merging is the Fingerprint of a layer between Begin and its end.
const merging = "merging"

// Begin lets By write Target, which is one of the merge's sealed layers.
type Begin struct {
	Merge
	Target string
	By     catalog.Merger
	// Afresh voids the progress that was noted.
	Afresh bool
}

// Apply makes the change in tx.
func (b Begin) Apply(tx *catalog.Tx) error {
	l, other := tx.Layers[b.Upper.ID], tx.Layers[b.Lower.ID]
	if b.Target != l.ID {
		l, other = other, l
	}
	node := tx.Nodes[b.By.Node]
	switch {
	case !node.Live || node.Epoch != b.By.Epoch, tx.MergerLives(l) && l.Merger.Node != node.Name, !l.Sealed, other.Merging:
		return ErrSuperseded
	case l.Merging && other.ID == "": // a merge can be given up at any time
	case !slices.ContainsFunc(Pending(tx.State), b.same):
		return ErrSuperseded
	}
	if b.Afresh || l.Merger.With != other.ID {
		l.Stamp.Merged = 0
	}
	l.Merging, l.Merger, l.Fingerprint = true, catalog.Merger{Node: node.Name, Epoch: node.Epoch, With: other.ID}, merging
	l.Stamp.Rest, l.Stamp.Digest = catalog.Rest{}, ""
	tx.PutLayer(l)
	return nil
}

// same reports whether now is the merge m, and still allows its ways.
func (m Merge) same(now Merge) bool {
	return Same([]catalog.Layer{now.Upper, now.Lower}, []catalog.Layer{m.Upper, m.Lower}) && now.Upper.Sealed == m.Upper.Sealed && (now.Up || !m.Up) && (now.Down || !m.Down)
}

// Claimed finds a layer again, as Begin left it, if it is still that merger's to write.
func Claimed(state *catalog.State, begun catalog.Layer) (catalog.Layer, error) {
	now := state.Layers[begun.ID]
	if now.Merger != begun.Merger || !state.MergerLives(now) {
		return now, ErrSuperseded
	}
	return now, nil
}

// Advance notes that the merge which writes Layer is durably done up to Offset.
type Advance struct {
	Layer  catalog.Layer
	Offset int64
	// Show makes readers open the layer anew, so that they find what it has gained.
	Show bool
}

// Apply makes the change in tx.
func (a Advance) Apply(tx *catalog.Tx) error {
	l, err := Claimed(tx.State, a.Layer)
	if err != nil {
		return err
	}
	if l.Stamp.Merged = a.Offset; a.Show {
		l.Fingerprint = fmt.Sprint(merging, ":", a.Offset)
	}
	tx.PutLayer(l)
	return nil
}

// StartOver voids the progress of every merge, for storage that may be an older copy.
func StartOver(tx *catalog.Tx) error {
	for _, l := range tx.Layers {
		if l.Stamp.Merged != 0 {
			l.Stamp.Merged = 0
			tx.PutLayer(l)
		}
	}
	return nil
}

// StepDown lets another node go on with the merge that writes Layer, which is as Begin left it, and closed.
type StepDown struct{ Layer catalog.Layer }

// Apply makes the change in tx.
func (s StepDown) Apply(tx *catalog.Tx) error {
	l, err := Claimed(tx.State, s.Layer)
	if err == nil {
		l.Merger.Epoch = 0 // no lease has it
		tx.PutLayer(l)
	}
	return err
}

// End seals a layer again. Closed is as Begin left it, but for the Fingerprint and
// the Stamp of its file. Its header names the file of Parent.
type End struct {
	Closed, Parent catalog.Layer
	// Way is Up or Down if the merge is complete.
	Way Way
	// Spare is a new ID.
	Spare string
}

// Apply makes the change in tx.
func (e End) Apply(tx *catalog.Tx) error {
	l, err := Claimed(tx.State, e.Closed)
	if err != nil {
		return err
	}
	upper := tx.Layers[l.Merger.With]
	if e.Way == Down && (upper.Parent != l.ID || !upper.Sealed) || e.Way == Up && tx.Layers[l.Parent].Parent != e.Parent.ID {
		return ErrSuperseded
	}
	l.Merging, l.Merger, l.Fingerprint, l.Stamp = false, catalog.Merger{}, e.Closed.Fingerprint, e.Closed.Stamp
	if e.Way == Up {
		l.Parent = e.Parent.ID
	}
	l.Misnamed = Misnames(tx.State, l, e.Parent)
	switch children := childrenOf(tx.State, l.ID); {
	case e.Way == Down:
		replace(tx, upper, l, e.Spare)
	case e.Way != Up && len(children) == 1 && !tx.Named(l.ID) && !e.Parent.InBackup():
		// What its child hides may have changed, so nothing that was cached or backed up of it holds.
		forget(tx, l.ID)
		l.ID, children[0].Parent = e.Spare, e.Spare
		tx.PutLayer(l)
		tx.PutLayer(children[0])
	default:
		tx.PutLayer(l)
	}
	return nil
}

// replace gives lower the ID of upper, whose bytes it now shows, with all that is
// cached under it. The file of upper is left unused, as spare.
func replace(tx *catalog.Tx, upper, lower catalog.Layer, spare string) {
	forget(tx, lower.ID)
	lower.ID, lower.Size = upper.ID, upper.Size
	upper.ID, upper.Parent = spare, ""
	tx.PutLayer(lower)
	tx.PutLayer(upper)
	for _, child := range childrenOf(tx.State, lower.ID) {
		child.Misnamed = Misnames(tx.State, child, upper)
		tx.PutLayer(child)
	}
}

// childrenOf leaves out those that are unused.
func childrenOf(state *catalog.State, layer string) (children []catalog.Layer) {
	for _, id := range treeOf(state).order {
		if l := state.Layers[id]; l.Parent == layer {
			children = append(children, l)
		}
	}
	return children
}

// Misnames reports whether l needs another header than one that names the file of named.
// Only QEMU goes by that name, and it cannot open a layer on a device.
func Misnames(state *catalog.State, l, named catalog.Layer) bool {
	return l.Created && l.Parent != "" && !extents.OnDevice(l.Backend) && !state.Layers[l.Parent].SameFile(named)
}

func forget(tx *catalog.Tx, layer string) {
	tx.DeleteLayer(layer)
	tx.DeleteBlob(catalog.ProfileKey(layer))
}
