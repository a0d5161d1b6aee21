package layering

import (
	"cmp"
	"fmt"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/extents"
	"github.com/cardd/cardd/internal/leaf/fault"
)

// The changes here need a volume that no initiator has. Each names the
// catalog.Bar under which that was found, and lifts it.

func checkBarred(state *catalog.State, record catalog.Volume, id string) error {
	if bar, holds := state.BarOn(record.ID); !holds || bar.ID != id {
		return fault.Errorf(fault.ErrUnavailable, "an initiator may have attached volume %s meanwhile, so it stays as it was; try again", record.Name)
	}
	return nil
}

// Rollback lays Top over a snapshot's layer, and leaves the volume's old top unused.
type Rollback struct {
	Bar, Snapshot string
	// Over is that layer as it was when Top was made.
	Over, Top catalog.Layer
}

// Apply implements Change.
func (r Rollback) Apply(tx *catalog.Tx, record catalog.Volume) error {
	if snapshot, exists := tx.Snapshot(record, r.Snapshot); !exists || snapshot.Layer != r.Over.ID || !tx.Layers[r.Over.ID].SameFile(r.Over) {
		return fault.Errorf(fault.ErrConflict, "snapshot %s@%s changed during the rollback; try again", record.Name, r.Snapshot)
	}
	// The next term would replay it over the snapshot.
	if tx.HasJournal(record) {
		return fault.Errorf(fault.ErrUnavailable, "the journal of volume %s has not ended yet, so it stays as it was; try again", record.Name)
	}
	if err := cmp.Or(checkBarred(tx.State, record, r.Bar), CheckUnstuck(tx.State, record), extents.CheckNew(tx.State, r.Top)); err != nil {
		return err
	}
	record.Top = r.Top.ID
	tx.PutLayer(r.Top)
	tx.PutVolume(record)
	tx.LiftBar(record.ID, r.Bar)
	return nil
}

func (r Rollback) String() string { return "roll back to " + r.Snapshot }

// CheckUnstuck refuses to give up layers whose space a late write could still reach.
// A file needs no such care, since that write goes with it.
func CheckUnstuck(state *catalog.State, record catalog.Volume) error {
	for _, l := range state.Chain(record.Top) {
		if node := state.StuckOn(record, l.ID); node != "" && extents.OnDevice(l.Backend) {
			return fault.Errorf(fault.ErrConflict, "volume %s cannot roll back while node %s has a write stuck on its way to %s; repair that host's path, or reboot it", record.Name, node, l.Backend)
		}
	}
	return nil
}

// Rename gives a volume another name.
type Rename struct{ Bar, Name string }

// Check says why Apply would fail.
func (r Rename) Check(state *catalog.State, record catalog.Volume) error {
	return cmp.Or(CheckVolumeName(state, record, r.Name), checkBarred(state, record, r.Bar))
}

// Apply implements Change.
func (r Rename) Apply(tx *catalog.Tx, record catalog.Volume) error {
	if err := r.Check(tx.State, record); err != nil {
		return err
	}
	record.Declared = nil // no config has it under its new name
	tx.RenameVolume(record, r.Name)
	tx.LiftBar(record.ID, r.Bar)
	return nil
}

func (r Rename) String() string { return fmt.Sprint("rename to ", r.Name) }

// CheckVolumeName says why a volume cannot take a name, if it cannot.
func CheckVolumeName(state *catalog.State, record catalog.Volume, name string) error {
	if _, taken := state.Volumes[name]; taken {
		return fault.Errorf(fault.ErrExists, "a volume named %s exists; choose another name, or delete that one", name)
	}
	record.Name = name
	for _, snapshot := range state.SnapshotsOf(record) {
		if err := CheckSnapshotName(state, record, snapshot.Name); err != nil {
			return err
		}
	}
	return nil
}
