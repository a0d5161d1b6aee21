package catalog

import (
	"slices"
	"time"
)

// Snapshot names a sealed layer of a volume.
type Snapshot struct {
	Name    string    `json:"name"`
	Layer   string    `json:"layer"`
	Size    int64     `json:"size"`
	Created time.Time `json:"created"`
	// Clone is the ID of the clone that it was taken for, and goes with. Format 2.
	Clone string `json:"clone,omitempty"`
	// Schedule is the ID of the schedule that took it, and will delete it. Format 2.
	Schedule string `json:"schedule,omitempty"`
}

// SnapshotEdit puts one snapshot, or without a Layer deletes it.
type SnapshotEdit struct {
	VolumeID string `json:"volume_id"`
	Snapshot
}

// SnapshotsOf lists a volume's snapshots in the order in which they were taken.
func (s *State) SnapshotsOf(v Volume) []Snapshot { return s.Snapshots[v.ID] }

// Snapshot finds one of a volume's snapshots by name.
func (s *State) Snapshot(v Volume, name string) (Snapshot, bool) {
	for _, snapshot := range s.SnapshotsOf(v) {
		if snapshot.Name == name {
			return snapshot, true
		}
	}
	return Snapshot{}, false
}

// Heads lists the layers that a volume names: its top, unless it is deleted, and its snapshots.
func (s *State) Heads(v Volume) (heads []string) {
	if !v.Deleted() {
		heads = append(heads, v.Top)
	}
	for _, snapshot := range s.SnapshotsOf(v) {
		heads = append(heads, snapshot.Layer)
	}
	return heads
}

// PutSnapshot adds a volume's newest snapshot, or replaces the one of that name.
func (t *Tx) PutSnapshot(v Volume, snapshot Snapshot) {
	if len(t.change.Snapshots) == 0 {
		t.Snapshots = clone(t.Snapshots)
	}
	edit := SnapshotEdit{v.ID, snapshot}
	t.change.Snapshots = append(t.change.Snapshots, edit)
	edit.applyTo(t.Snapshots)
}

// DeleteSnapshot forgets the named snapshot, if the volume has it. The record
// of a deleted volume goes with its last.
func (t *Tx) DeleteSnapshot(v Volume, name string) {
	if _, exists := t.Snapshot(v, name); exists {
		t.PutSnapshot(v, Snapshot{Name: name})
	}
	if len(t.SnapshotsOf(v)) == 0 {
		t.dropDeleted(v.ID)
	}
}

func (e SnapshotEdit) applyTo(table map[string][]Snapshot) {
	list := slices.Clone(table[e.VolumeID])
	switch i := slices.IndexFunc(list, func(s Snapshot) bool { return s.Name == e.Name }); {
	case e.Layer != "" && i < 0:
		list = append(list, e.Snapshot)
	case e.Layer != "":
		list[i] = e.Snapshot
	case i >= 0:
		list = slices.Delete(list, i, i+1)
	}
	if table[e.VolumeID] = list; len(list) == 0 {
		delete(table, e.VolumeID)
	}
}
