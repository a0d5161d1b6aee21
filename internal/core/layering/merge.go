package layering

import (
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/leaf/fault"
)

// Absorb takes the Depth layers beneath the top of Layers out of the chain, once
// the top holds all that it read from them.
type Absorb struct {
	Layers []catalog.Layer
	Depth  int
	// Doomed is a snapshot that goes together with its layer, or "".
	Doomed string
}

// Parent is the layer that the top then lies over, or the zero Layer.
func (a Absorb) Parent() (parent catalog.Layer) {
	if below := a.Layers[1+a.Depth:]; len(below) > 0 {
		parent = below[0]
	}
	return parent
}

// Apply implements Change.
func (a Absorb) Apply(tx *catalog.Tx, record catalog.Volume) error {
	if !Same(tx.Chain(record.Top), a.Layers) {
		return ErrSuperseded
	}
	if err := dropDoomed(tx, record, a.Doomed, a.Layers[1].ID); err != nil {
		return err
	}
	top := tx.Layers[record.Top]
	top.Parent = a.Parent().ID
	tx.PutLayer(top)
	return nil
}

// BeginSwap says that the file of the sealed layer Layers[0] is being replaced
// by one that also holds what it read from Layers[1].
type BeginSwap struct{ Layers []catalog.Layer }

// Apply implements Change.
func (b BeginSwap) Apply(tx *catalog.Tx, _ catalog.Volume) error {
	child := tx.Layers[b.Layers[0].ID]
	if !Same(tx.Chain(child.ID), b.Layers) {
		return ErrSuperseded
	}
	child.Merging = true
	tx.PutLayer(child)
	return nil
}

// EndSwap follows BeginSwap. Merged describes the new file, and Doomed is as for Absorb.
type EndSwap struct {
	Layers []catalog.Layer
	Merged catalog.Layer
	Doomed string
}

// Apply implements Change.
func (e EndSwap) Apply(tx *catalog.Tx, record catalog.Volume) error {
	child := tx.Layers[e.Layers[0].ID]
	if !Same(tx.Chain(child.ID), e.Layers) {
		return ErrSuperseded
	}
	if err := dropDoomed(tx, record, e.Doomed, e.Layers[1].ID); err != nil {
		return err
	}
	child.Merging, child.Parent, child.Fingerprint, child.Stamp = false, e.Layers[2].ID, e.Merged.Fingerprint, e.Merged.Stamp
	tx.PutLayer(child)
	return nil
}

// SettleSwap records whichever file a swap that was cut short has left. Both
// read the same over the old chain.
type SettleSwap struct{ Old, Found catalog.Layer }

// Apply implements Change.
func (s SettleSwap) Apply(tx *catalog.Tx, _ catalog.Volume) error {
	if s.Found.Merging = false; tx.Layers[s.Old.ID] == s.Old {
		tx.PutLayer(s.Found)
	}
	return nil
}

// dropDoomed deletes the snapshot doomed, if merged was its layer.
func dropDoomed(tx *catalog.Tx, record catalog.Volume, doomed, merged string) error {
	if snapshot, exists := tx.Snapshot(record, doomed); !exists || snapshot.Layer != merged {
		return nil
	}
	if clones := tx.Clones(record.Name + "@" + doomed); len(clones) > 0 {
		return fault.Errorf(fault.ErrConflict, "%s was cloned from %s@%s meanwhile; flatten or delete it first", clones[0], record.Name, doomed)
	}
	tx.DeleteSnapshot(record, doomed)
	return nil
}
