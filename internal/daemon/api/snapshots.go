package api

import "context"

// Snapshots is what can be done with snapshots, besides taking and deleting one.
type Snapshots interface {
	// ListSnapshots lists those of the volumes that have or had a name, or of all.
	ListSnapshots(ctx context.Context, volume string, frees bool) ([]ListedSnapshot, error)
	// SnapshotGroup takes a snapshot of each volume at one instant, or of none.
	SnapshotGroup(ctx context.Context, volumes []string, name string) ([]ListedSnapshot, error)
	// Rollback makes a volume that is not attached read as one of its snapshots.
	Rollback(ctx context.Context, volume, snapshot string) (Volume, error)
	// Diff covers every byte in which two snapshots, each a VOLUME@SNAPSHOT, differ.
	Diff(ctx context.Context, from, to string) (Diff, error)
}

// ListedSnapshot is a snapshot with its volume.
type ListedSnapshot struct {
	Volume        string `json:"volume"`
	VolumeDeleted bool   `json:"volume_deleted,omitempty"`
	Snapshot
	// Labels are those of its volume.
	Labels map[string]string `json:"labels,omitempty"`
	// Frees is the bytes that deleting only this snapshot would free, if they could be counted.
	Frees *int64 `json:"frees,omitempty"`
}

// CreateSnapshots asks for a snapshot of several volumes at one instant.
type CreateSnapshots struct {
	Volumes []string `json:"volumes"`
	Name    string   `json:"name"`
}

// Rollback names the snapshot that a volume returns to.
type Rollback struct {
	Snapshot string `json:"snapshot"`
}

// Rename gives a volume's new name.
type Rename struct {
	Name string `json:"name"`
}

// Diff has sorted ranges that neither overlap nor touch.
type Diff struct {
	Ranges []Range `json:"ranges"`
}
