package layering

import (
	"fmt"

	"github.com/cardd/cardd/internal/core/catalog"
)

// Absorb takes the Depth layers beneath the top of Layers out of the chain, once
// the top holds all that it read from them.
type Absorb struct {
	Layers []catalog.Layer
	Depth  int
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
	top := tx.Layers[record.Top]
	top.Parent, top.Misnamed = a.Parent().ID, false
	if tx.PutLayer(top); top.Parent == "" && record.Flattening {
		record.Flattening = false
		tx.PutVolume(record)
	}
	return nil
}

// Return unsettles the layer beneath a volume's top, so that the top is copied
// down and dropped as after a Cover. Closed is that layer as for End.
type Return struct {
	Closed catalog.Layer
	// Size is what it has room for.
	Size int64
	// ID is new, since what is cached under the old one is about to be wrong.
	ID string
}

// Apply implements Change.
func (r Return) Apply(tx *catalog.Tx, record catalog.Volume) error {
	base, err := Claimed(tx.State, r.Closed)
	top := tx.Layers[record.Top]
	if err != nil || top.Parent != base.ID || record.Size > r.Size || CheckSettled(tx.State, record) != nil {
		return ErrSuperseded
	}
	forget(tx, base.ID)
	base.Stamp = r.Closed.Stamp
	base.Stamp.Rest, base.Stamp.Mark = catalog.Rest{}, 0 // its marks may be of another volume's terms
	base.Sealed, base.Merging, base.Merger, base.Fingerprint = false, false, catalog.Merger{}, ""
	base.ID, base.Size, base.Unsettled, base.Returning, base.Returned = r.ID, record.Size, true, true, true
	top.Parent = base.ID
	tx.PutLayer(base)
	tx.PutLayer(top)
	return nil
}

func (r Return) String() string { return fmt.Sprintf("unsettle %s as %s", r.Closed.ID, r.ID) }

// Returning reports whether a volume's top is being copied down at the end of a merge.
func Returning(state *catalog.State, v catalog.Volume) bool {
	return state.Layers[state.Layers[v.Top].Parent].Returning
}

// Flatten says whether a volume's owner is to absorb all that lies beneath its top.
type Flatten struct {
	Volume, VolumeID string
	Wanted           bool
}

// Apply makes the change in tx. Before the cluster's upgrade it makes none.
func (f Flatten) Apply(tx *catalog.Tx) error {
	record := tx.Volumes[f.Volume]
	wanted := f.Wanted && tx.Upgraded() && tx.Layers[record.Top].Parent != ""
	if record.ID == f.VolumeID && record.Flattening != wanted {
		record.Flattening = wanted
		tx.PutVolume(record)
	}
	return nil
}
