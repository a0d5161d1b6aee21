package catalog

import (
	"cmp"
	"iter"
	"slices"

	"github.com/cardd/cardd/conf"
)

// Deleted reports whether only the volume's snapshots are left.
func (v Volume) Deleted() bool { return v.ID != "" && v.Top == "" }

// Records yields every volume, and every deleted one that has snapshots.
func (s *State) Records() iter.Seq[Volume] {
	return func(yield func(Volume) bool) {
		for _, table := range []map[string]Volume{s.Volumes, s.Deleted} {
			for _, v := range table {
				if !yield(v) {
					return
				}
			}
		}
	}
}

// Namesakes lists the records of a name: those of deleted volumes, and last the volume that has it now.
func (s *State) Namesakes(name string) (records []Volume) {
	for _, v := range s.Deleted {
		if v.Name == name {
			records = append(records, v)
		}
	}
	slices.SortFunc(records, func(a, b Volume) int { return cmp.Compare(a.ID, b.ID) })
	if v, exists := s.Volumes[name]; exists {
		records = append(records, v)
	}
	return records
}

// FindSnapshot resolves VOLUME@SNAPSHOT, whether or not that volume is deleted.
// No two volumes of one name have snapshots of one name.
func (s *State) FindSnapshot(volume, name string) (Volume, Snapshot, bool) {
	for _, v := range s.Namesakes(volume) {
		if snapshot, exists := s.Snapshot(v, name); exists {
			return v, snapshot, true
		}
	}
	return Volume{}, Snapshot{}, false
}

// Remains is what the snapshots of a deleted volume need of its record.
func (v Volume) Remains() Volume {
	return Volume{
		Name: v.Name, ID: v.ID, Size: v.Size, SectorSize: v.SectorSize, Origin: v.Origin, Source: v.Source, SourceID: v.SourceID, Base: v.Base,
		Settings: conf.Settings{Allow: v.Settings.Allow, CHAP: v.Settings.CHAP, Labels: v.Settings.Labels},
	}
}

// DeleteVolumeOnly removes a volume, and leaves its snapshots. Format 2.
func (t *Tx) DeleteVolumeOnly(name string) {
	if v, exists := t.Volumes[name]; exists {
		t.DeleteSnapshotFor(v.SourceID, v.ID)
		t.editVolume(name, nil)
		t.tellClones(v, name)
		t.PutDeleted(v.Remains())
	}
}

// PutDeleted adds or replaces the record of a deleted volume, if that has snapshots.
func (t *Tx) PutDeleted(v Volume) {
	if len(t.SnapshotsOf(v)) > 0 {
		edit(&t.Deleted, &t.change.Deleted, v.ID, &v)
	}
}

func (t *Tx) dropDeleted(id string) { edit(&t.Deleted, &t.change.Deleted, id, nil) }
