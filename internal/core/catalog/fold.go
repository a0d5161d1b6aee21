package catalog

import "errors"

// Format 1 knows a volume only as a whole: its snapshots lie inside its record,
// and a change repeats that record to alter any part of it. Encoding folds the
// parts in, and decoding takes them out, so that no other code sees this.

var errStraySnapshot = errors.New("encode catalog: format 1 cannot hold a snapshot without its volume")

type foldedVolume struct {
	Volume
	Snapshots []Snapshot `json:"snapshots,omitempty"`
}

// The Volumes of these two hide those of the embedded record.
type (
	foldedState struct {
		State
		Volumes map[string]foldedVolume `json:"volumes"`
	}
	foldedChange struct {
		Change
		Volumes map[string]*foldedVolume `json:"volumes,omitempty"`
	}
)

func (s *State) fold() (*foldedState, error) {
	folded := &foldedState{*s, make(map[string]foldedVolume, len(s.Volumes))}
	folded.Snapshots = nil
	stray := clone(s.Snapshots)
	for name, v := range s.Volumes {
		folded.Volumes[name] = foldedVolume{v, s.SnapshotsOf(v)}
		delete(stray, v.ID)
	}
	if len(stray) > 0 {
		return nil, errStraySnapshot
	}
	return folded, nil
}

func (f *foldedState) unfold() *State {
	s := f.State
	s.Volumes, s.Snapshots = make(map[string]Volume, len(f.Volumes)), clone(s.Snapshots)
	for name, v := range f.Volumes {
		s.Volumes[name] = v.Volume
		if len(v.Snapshots) > 0 {
			s.Snapshots[v.ID] = v.Snapshots
		}
	}
	return &s
}

func (c *Change) fold() (*foldedChange, error) {
	folded := &foldedChange{*c, map[string]*foldedVolume{}}
	folded.Owners, folded.Snapshots = nil, nil
	repeat := func(name string) {
		folded.Volumes[name] = nil
		if v, exists := c.outcome.Volumes[name]; exists {
			folded.Volumes[name] = &foldedVolume{v, c.outcome.SnapshotsOf(v)}
		}
	}
	for name := range c.Volumes {
		repeat(name)
	}
	for name := range c.Owners {
		repeat(name)
	}
	if len(c.Snapshots) == 0 {
		return folded, nil
	}
	edited := map[string]bool{}
	for _, e := range c.Snapshots {
		edited[e.VolumeID] = true
	}
	for name, v := range c.outcome.Volumes {
		if edited[v.ID] {
			repeat(name)
			delete(edited, v.ID)
		}
	}
	for id := range edited {
		if len(c.outcome.Snapshots[id]) > 0 {
			return nil, errStraySnapshot
		}
	}
	return folded, nil
}

func (f *foldedChange) unfold() *Change {
	c := f.Change
	c.wholeVolumes = c.Format < 2
	c.Volumes = make(map[string]*Volume, len(f.Volumes))
	for name, v := range f.Volumes {
		if c.Volumes[name] = nil; v == nil {
			continue
		}
		c.Volumes[name] = &v.Volume
		for _, snapshot := range v.Snapshots {
			c.Snapshots = append(c.Snapshots, SnapshotEdit{v.ID, snapshot})
		}
	}
	return &c
}
