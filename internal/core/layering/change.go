// Package layering has the changes that an owner makes to a volume's layers in
// the catalog, as data.
package layering

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/extents"
	"github.com/cardd/cardd/internal/leaf/fault"
)

// Change alters a volume, whose record is as tx has it. One that fails leaves tx as it was.
type Change interface {
	Apply(tx *catalog.Tx, record catalog.Volume) error
}

// ErrSuperseded means that the term ended, or the layers changed, during a long operation.
var ErrSuperseded = errors.New("the volume was reopened")

// Same reports whether layers that were opened as a would open alike as b.
func Same(a, b []catalog.Layer) bool {
	return slices.EqualFunc(a, b, func(a, b catalog.Layer) bool { return a.ID == b.ID && a.Fingerprint == b.Fingerprint })
}

// Unsettled reports whether a former owner's late write may still change what a
// chain reads as. No node hears of that write, so none may hold a read lease.
func Unsettled(chain []catalog.Layer) bool { return len(chain) > 1 && chain[1].Unsettled }

// Grow records room that the top layer has made.
type Grow struct{ Size int64 }

// Apply implements Change.
func (g Grow) Apply(tx *catalog.Tx, record catalog.Volume) error {
	top := tx.Layers[record.Top]
	record.Size, top.Size = g.Size, g.Size
	if err := tx.Provision(record); err != nil {
		return err
	}
	tx.PutLayer(top)
	return nil
}

// Snapshot seals the top layer under a name, and lays Top over it.
type Snapshot struct {
	Name    string
	Created time.Time
	// Clone is the ID of the clone that it is taken for, if any.
	Clone string
	Top   catalog.Layer
	// Fingerprint and Stamp, which may be nil, describe the layer once it is closed.
	Fingerprint string
	Stamp       *catalog.Stamp
}

// Apply implements Change.
func (s Snapshot) Apply(tx *catalog.Tx, record catalog.Volume) error {
	if record.Top != s.Top.Parent {
		return fault.Errorf(fault.ErrConflict, "the layers of %s changed during the snapshot; try again", record.Name)
	}
	if err := cmp.Or(CheckSettled(tx.State, record), CheckSnapshotName(tx.State, record, s.Name), extents.CheckNew(tx.State, s.Top)); err != nil {
		return err
	}
	sealed := tx.Layers[record.Top]
	sealed.Sealed, sealed.Returned, sealed.Fingerprint, sealed.Size = true, false, s.Fingerprint, max(sealed.Size, record.Size)
	if s.Stamp != nil {
		sealed.Stamp = *s.Stamp
	}
	if tx.Upgraded() {
		sealed.Stamp.Cover = s.Top.ID
	}
	record.Top = s.Top.ID
	tx.PutLayer(sealed)
	tx.PutLayer(s.Top)
	tx.PutVolume(record)
	if s.Name == "" { // for a merge
		return nil
	}
	tx.PutSnapshot(record, catalog.Snapshot{Name: s.Name, Layer: sealed.ID, Size: record.Size, Created: s.Created, Clone: s.Clone})
	return nil
}

func (s Snapshot) String() string { return fmt.Sprintf("seal %s as snapshot %s", s.Top.Parent, s.Name) }

// CheckSnapshotName keeps VOLUME@SNAPSHOT from meaning two things.
func CheckSnapshotName(state *catalog.State, record catalog.Volume, name string) error {
	if other, _, exists := state.FindSnapshot(record.Name, name); exists && other.ID != record.ID {
		return fault.Errorf(fault.ErrExists, "%s@%s is a snapshot of a deleted volume of that name; choose another name, or delete that snapshot", record.Name, name)
	}
	return nil
}

// CheckSettled refuses to share layers that a late write may still change.
func CheckSettled(state *catalog.State, record catalog.Volume) error {
	top := state.Layers[record.Top]
	if node := state.StuckOn(record, top.ID); node != "" {
		return fault.Errorf(fault.ErrConflict, "it takes no snapshot while node %s has a write stuck on its way to %s; repair that host's path, or reboot it", node, top.Backend)
	}
	if below := state.Layers[top.Parent]; below.Returning {
		return fault.Errorf(fault.ErrConflict, "it takes no snapshot until the end of a merge has brought it back to %s; "+
			"`cardd volume show %s` says what that waits for, and `cardd volume flatten %[2]s` gives it up", below.Backend, record.Name)
	} else if below.Unsettled {
		return fault.Errorf(fault.ErrConflict, "its latest writes lie in %s, and it takes no snapshot, until a former owner's lock on %s is free; "+
			"this ends by itself once that host is back or its NFS lease has run out, or at once with `cardd volume flatten %s`",
			top.Backend, below.Backend, record.Name)
	}
	return nil
}

// Cover lays Top over a layer that a former owner's late write may still reach.
type Cover struct{ Top catalog.Layer }

// Apply implements Change.
func (c Cover) Apply(tx *catalog.Tx, record catalog.Volume) error {
	if record.Top != c.Top.Parent {
		return ErrSuperseded
	}
	if err := extents.CheckNew(tx.State, c.Top); err != nil {
		return err
	}
	old := tx.Layers[record.Top]
	old.Unsettled, record.Top = true, c.Top.ID
	tx.PutLayer(old)
	tx.PutLayer(c.Top)
	tx.PutVolume(record)
	return nil
}

func (c Cover) String() string { return fmt.Sprintf("cover %s with %s", c.Top.Parent, c.Top.ID) }

// Uncover undoes Cover, once the top of Layers has been copied down. It leaves that top unused.
type Uncover struct {
	Layers []catalog.Layer
	// Claimed is the cover that the claim beside the lower layer names, if any. A crash or
	// a full pool may have left an earlier one there, which must not pass for news to the catalog.
	Claimed string
}

// Apply implements Change.
func (u Uncover) Apply(tx *catalog.Tx, record catalog.Volume) error {
	if !Same(tx.Chain(record.Top), u.Layers) {
		return ErrSuperseded
	}
	base := tx.Layers[u.Layers[1].ID]
	base.Unsettled, base.Returning, record.Top = false, false, base.ID
	base.Stamp.Cover = cmp.Or(u.Claimed, base.Stamp.Cover)
	tx.PutLayer(base)
	tx.PutVolume(record)
	return nil
}

func (u Uncover) String() string { return "return to " + u.Layers[1].ID }
