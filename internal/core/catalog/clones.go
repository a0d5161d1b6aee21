package catalog

import (
	"slices"
	"strings"
)

// ClonedFrom reports whether v is a clone of source, or of one of its snapshots.
func (v Volume) ClonedFrom(source Volume) bool {
	if v.SourceID != "" {
		return v.SourceID == source.ID
	}
	name, _, _ := strings.Cut(v.Source, "@")
	return name == source.Name && v.ID != source.ID && !source.Deleted()
}

// ClonesOf names what was cloned from source and still reads through it:
// volumes, and of the flattened ones their snapshots.
func (s *State) ClonesOf(source Volume) []string {
	var names []string
	for name, volume := range s.Volumes {
		// A merge may have taken its base away.
		depends := func(head string) bool {
			return slices.ContainsFunc(s.Chain(head), func(l Layer) bool { return l.ID == volume.Base || !l.Created && l.Backend == source.Origin })
		}
		switch {
		case !volume.ClonedFrom(source):
		case depends(volume.Top):
			names = append(names, name)
		default:
			for _, snapshot := range s.SnapshotsOf(volume) {
				if depends(snapshot.Layer) {
					names = append(names, name+"@"+snapshot.Name)
				}
			}
		}
	}
	slices.Sort(names)
	return names
}

// SourceDeleted reports whether what a clone was made from is gone, though something else may have its name.
func (s *State) SourceDeleted(clone Volume) bool {
	name, snapshot, _ := strings.Cut(clone.Source, "@")
	source, deleted := s.Deleted[clone.SourceID]
	if !deleted {
		source = s.Volumes[name]
	}
	if snapshot == "" {
		return name != "" && (deleted || !clone.ClonedFrom(source))
	}
	found, exists := s.Snapshot(source, snapshot)
	// A recovery gives a layer a new ID, but leaves it its file.
	return !exists || !clone.ClonedFrom(source) || found.Layer != clone.Base && !s.Layers[found.Layer].SameFile(s.Layers[clone.Base])
}

// tellClones makes the clones of a volume know it by its ID, and as name.
func (t *Tx) tellClones(source Volume, name string) {
	for _, clone := range slices.Collect(t.Records()) {
		if !clone.ClonedFrom(source) || clone.SourceID != "" && name == source.Name {
			continue
		}
		clone.Source, clone.SourceID = name+strings.TrimPrefix(clone.Source, source.Name), source.ID
		if clone.Deleted() {
			t.PutDeleted(clone)
		} else {
			t.editVolume(clone.Name, &clone)
		}
	}
}

// SnapshotsForClones lists, as the edits that put them, the snapshots that were taken for a clone
// that has been flattened since, and those for a clone that does not exist, or not yet.
func (s *State) SnapshotsForClones() (spent, unclaimed []SnapshotEdit) {
	var tops map[string]string
	for id, snapshots := range s.Snapshots {
		for _, snapshot := range snapshots {
			if snapshot.Clone == "" {
				continue
			}
			if tops == nil {
				tops = map[string]string{}
				for _, v := range s.Volumes {
					tops[v.ID] = v.Top
				}
			}
			if top, exists := tops[snapshot.Clone]; !exists {
				unclaimed = append(unclaimed, SnapshotEdit{id, snapshot})
			} else if !s.Beneath(snapshot.Layer, top) {
				spent = append(spent, SnapshotEdit{id, snapshot})
			}
		}
	}
	return spent, unclaimed
}

// DeleteSnapshotFor deletes the snapshot of a volume that was taken to make a clone, if there is one. Both are IDs.
func (t *Tx) DeleteSnapshotFor(volume, clone string) {
	for _, snapshot := range t.Snapshots[volume] {
		if snapshot.Clone == clone {
			t.DeleteSnapshot(Volume{ID: volume}, snapshot.Name)
		}
	}
}
