package catalog

import (
	"maps"
	"strings"
)

// maxProfileBytes bounds all boot profiles together.
const maxProfileBytes = 32 << 20

// Empty returns the catalog at revision 0.
func Empty() *State {
	return &State{
		Nodes:     map[string]Node{},
		Volumes:   map[string]Volume{},
		Layers:    map[string]Layer{},
		Snapshots: map[string][]Snapshot{},
		Blobs:     map[string][]byte{},
	}
}

// Change is the difference between revision Base and the next. A nil record
// is a deletion.
type Change struct {
	Base uint64 `json:"base"`
	// ID is random, so that a proposer can tell whether its change won.
	ID uint64 `json:"id"`
	// Format is that of the state after the change; 0 stands for 1.
	Format    int                `json:"format,omitempty"`
	ClusterID string             `json:"cluster_id,omitempty"`
	Nodes     map[string]*Node   `json:"nodes,omitempty"`
	Volumes   map[string]*Volume `json:"volumes,omitempty"`
	Layers    map[string]*Layer  `json:"layers,omitempty"`
	Blobs     map[string]*[]byte `json:"blobs,omitempty"`
	Deleted   map[string]*Volume `json:"deleted,omitempty"`
	// Owners replace that part of their volumes, after Volumes.
	Owners map[string]Ownership `json:"owners,omitempty"`
	// Snapshots take effect in order.
	Snapshots []SnapshotEdit `json:"snapshots,omitempty"`

	reformats bool
	// outcome is the view of the Tx, from which format 1 repeats whole volumes.
	outcome *State
	// wholeVolumes says that Volumes keep no snapshots but those in this change.
	wholeVolumes bool
}

// Empty reports whether the change touches nothing.
func (c *Change) Empty() bool {
	return !c.reformats && c.ClusterID == "" && len(c.Nodes)+len(c.Volumes)+len(c.Layers)+len(c.Blobs)+len(c.Deleted)+len(c.Owners)+len(c.Snapshots) == 0
}

// Apply returns the state after c. If c was made against another revision it
// returns s and false, so applying a change twice is harmless.
func (s *State) Apply(c *Change) (*State, bool) {
	if c.Base != s.Revision {
		return s, false
	}
	next := *s
	next.Revision++
	next.Edition = s.editionAfter(c)
	next.Format = max(s.Format, c.Format)
	if c.ClusterID != "" {
		next.ClusterID = c.ClusterID
	}
	next.Nodes = patched(s.Nodes, c.Nodes)
	next.Volumes, next.Snapshots = s.volumesAfter(c), s.snapshotsAfter(c)
	next.Deleted = patched(s.Deleted, c.Deleted)
	next.Layers = patched(s.Layers, c.Layers)
	next.Blobs = patched(s.Blobs, c.Blobs)
	return &next, true
}

func (s *State) volumesAfter(c *Change) map[string]Volume {
	volumes := patched(s.Volumes, c.Volumes)
	if len(c.Volumes) == 0 && len(c.Owners) > 0 {
		volumes = clone(volumes)
	}
	for name, ownership := range c.Owners {
		if v, exists := volumes[name]; exists {
			v.Ownership = ownership
			volumes[name] = v
		}
	}
	return volumes
}

func (s *State) snapshotsAfter(c *Change) map[string][]Snapshot {
	replaces := c.wholeVolumes && len(c.Volumes) > 0
	if !replaces && len(c.Snapshots) == 0 {
		return s.Snapshots
	}
	snapshots := clone(s.Snapshots)
	for name := range c.Volumes {
		if v, existed := s.Volumes[name]; existed && replaces {
			delete(snapshots, v.ID)
		}
	}
	for _, edit := range c.Snapshots {
		edit.applyTo(snapshots)
	}
	return snapshots
}

func patched[T any](table map[string]T, edits map[string]*T) map[string]T {
	if len(edits) == 0 {
		return table
	}
	table = clone(table)
	for key, record := range edits {
		set(table, key, record)
	}
	return table
}

func clone[T any](table map[string]T) map[string]T {
	if table == nil {
		return map[string]T{}
	}
	return maps.Clone(table)
}

func set[T any](table map[string]T, key string, record *T) {
	if record == nil {
		delete(table, key)
	} else {
		table[key] = *record
	}
}

// Tx is a view of the catalog that includes the changes made through it. Its
// maps, and the slices in its records, are shared and must not be written to.
type Tx struct {
	*State
	change Change
}

// Begin starts a transaction. It never alters s.
func Begin(s *State) *Tx {
	view := *s
	return &Tx{State: &view, change: Change{Base: s.Revision, Format: s.Format, outcome: &view}}
}

// Change returns what the transaction has done.
func (t *Tx) Change() *Change { return &t.change }

// edit copies a table before its first change.
func edit[T any](table *map[string]T, edits *map[string]*T, key string, record *T) {
	if _, exists := (*table)[key]; !exists && record == nil {
		return
	}
	if *edits == nil {
		*edits = map[string]*T{}
		*table = clone(*table)
	}
	(*edits)[key] = record
	set(*table, key, record)
}

// SetClusterID names the cluster.
func (t *Tx) SetClusterID(id string) { t.ClusterID, t.change.ClusterID = id, id }

// SetFormat raises the format, from this change on.
func (t *Tx) SetFormat(format int) {
	if format > t.Format {
		t.Format, t.change.Format, t.change.reformats = format, format, true
	}
}

// PutNode adds or replaces the node of that name.
func (t *Tx) PutNode(n Node) { edit(&t.Nodes, &t.change.Nodes, n.Name, &n) }

// DeleteNode removes a node, if it exists.
func (t *Tx) DeleteNode(name string) { edit(&t.Nodes, &t.change.Nodes, name, nil) }

// PutVolume adds or replaces the volume of that name.
func (t *Tx) PutVolume(v Volume) {
	if t.Volumes[v.Name].ID != v.ID {
		t.DeleteVolume(v.Name)
	}
	if !v.Exclusive() {
		v.Attachment.Holder, v.Attachment.Paths = "", nil
	}
	t.dropDeleted(v.ID)
	t.editVolume(v.Name, &v)
}

// DeleteVolume removes a volume with its snapshots, if it exists.
func (t *Tx) DeleteVolume(name string) {
	if v, exists := t.Volumes[name]; exists {
		for _, snapshot := range t.SnapshotsOf(v) {
			t.DeleteSnapshot(v, snapshot.Name)
		}
		t.DeleteSnapshotFor(v.SourceID, v.ID)
		t.editVolume(name, nil)
	}
}

// RenameVolume puts v in place of its record, under a name that is free. A
// writable one needs a new term too, since each node then knows it anew. Format 2.
func (t *Tx) RenameVolume(v Volume, name string) {
	t.editVolume(v.Name, nil)
	t.tellClones(v, name)
	v.Name, v.FormerName = name, v.Name
	t.editVolume(name, &v)
}

func (t *Tx) editVolume(name string, v *Volume) {
	t.unshareVolumes()
	if t.change.Volumes == nil {
		t.change.Volumes = map[string]*Volume{}
	}
	t.change.Volumes[name] = v
	delete(t.change.Owners, name)
	set(t.Volumes, name, v)
}

func (t *Tx) unshareVolumes() {
	if t.change.Volumes == nil && t.change.Owners == nil {
		t.Volumes = clone(t.Volumes)
	}
}

// PutLayer adds or replaces the layer of that ID.
func (t *Tx) PutLayer(l Layer) { edit(&t.Layers, &t.change.Layers, l.ID, &l) }

// DeleteLayer removes a layer, if it exists.
func (t *Tx) DeleteLayer(id string) { edit(&t.Layers, &t.change.Layers, id, nil) }

// PutBlob stores a copy of value.
func (t *Tx) PutBlob(key string, value []byte) {
	// Never nil, which would be encoded like a deletion.
	value = append([]byte{}, value...)
	edit(&t.Blobs, &t.change.Blobs, key, &value)
}

// PutProfile is PutBlob for a boot profile. One that does not fit is left out,
// which only makes boots slower.
func (t *Tx) PutProfile(key string, profile []byte) {
	total := len(profile)
	for other, blob := range t.Blobs {
		if other != key && strings.HasPrefix(other, ProfileKey("")) {
			total += len(blob)
		}
	}
	if total <= maxProfileBytes {
		t.PutBlob(key, profile)
	}
}

// DeleteBlob removes a blob, if it exists.
func (t *Tx) DeleteBlob(key string) { edit(&t.Blobs, &t.change.Blobs, key, nil) }
