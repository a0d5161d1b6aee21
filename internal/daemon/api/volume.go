package api

import (
	"time"

	"github.com/cardd/cardd/conf"
)

// Volume describes a volume. Its settings hold no secret.
type Volume struct {
	Name       string `json:"name"`
	Size       int64  `json:"size"`
	Owner      string `json:"owner"`
	ID         string `json:"id"`
	Target     string `json:"target"`
	SectorSize int    `json:"sector_size"`
	ReadOnly   bool   `json:"read_only"`
	Term       uint64 `json:"term,omitempty"`
	Pinned     bool   `json:"pinned,omitempty"`
	Source     string `json:"source,omitempty"`
	// SourceDeleted says that Source is gone, though something else may have its name.
	SourceDeleted bool `json:"source_deleted,omitempty"`
	// RestoredFrom names the backup that it was made from. Restoring is set for as long as it reads one.
	RestoredFrom string     `json:"restored_from,omitempty"`
	Restoring    *Restoring `json:"restoring,omitempty"`
	// Existed is set in the answer to a restore that found the volume there, and changed nothing.
	Existed bool `json:"existed,omitempty"`
	// State is "online", "degraded", "waiting" or "offline"; Reason explains all but the first.
	State  string `json:"state"`
	Reason string `json:"reason,omitempty"`
	conf.Settings
	// SettingsTag changes with Settings, so that a change can depend on what was read.
	SettingsTag string `json:"settings_tag"`
	// Holder is the initiator that has an exclusive volume.
	Holder string `json:"holder,omitempty"`
	// Evicted initiators may not log in.
	Evicted []string `json:"evicted,omitempty"`
	// Used is the bytes that its own layers take. It is 0 and unknown while no node that has it open says.
	Used        int64    `json:"used"`
	UsedUnknown bool     `json:"used_unknown,omitempty"`
	IO          IO       `json:"io"`
	Activity    Activity `json:"activity"`
	// Uncounted names the nodes that did not answer, whose part IO, Activity and Sessions lack.
	Uncounted []string `json:"uncounted,omitempty"`
	// Layers lists the chain from the top down.
	Layers    []Layer    `json:"layers"`
	Snapshots []Snapshot `json:"snapshots"`
	Sessions  []Session  `json:"sessions"`
	// Merging is set while data is copied between its layers, or is to be.
	Merging *Merge `json:"merging,omitempty"`
	// WriteBack is set when the volume asks for write-back, or still has dirty data.
	WriteBack *WriteBack `json:"write_back,omitempty"`
}

// Layer is one backing object of a volume.
type Layer struct {
	Backend  string `json:"backend"`
	Format   string `json:"format"`
	Sealed   bool   `json:"sealed"`
	DiskNode string `json:"disk_node,omitempty"`
	// Created marks a file that cardd made, and removes with its last user.
	Created bool `json:"created"`
}

// Snapshot is a volume's content at one moment.
type Snapshot struct {
	Name    string    `json:"name"`
	Size    int64     `json:"size"`
	Created time.Time `json:"created"`
	// Automatic says that it was taken for a clone, and goes with that.
	Automatic bool `json:"automatic,omitempty"`
	// Scheduled marks one that a schedule took.
	Scheduled bool `json:"scheduled,omitempty"`
}

// Session is an initiator logged in to a volume.
type Session struct {
	Node      string `json:"node"`
	Initiator string `json:"initiator"`
	Address   string `json:"address"`
}

// WriteBack is the state of a volume's journal.
type WriteBack struct {
	// Unknown says that no owner has it open and answers, so the other fields mean nothing.
	Unknown bool `json:"unknown,omitempty"`
	// Active is false while the volume has fallen back to write-through.
	Active     bool   `json:"active"`
	Reason     string `json:"reason,omitempty"`
	DirtyBytes int64  `json:"dirty_bytes"`
	// DirtySeconds is the age of the oldest dirty data, and DrainSeconds what all of it would take at the disk's recent rate.
	DirtySeconds float64 `json:"dirty_seconds"`
	DrainSeconds float64 `json:"drain_seconds"`
	// Tolerance is how many holders may be lost together with the owner.
	Tolerance int      `json:"tolerance"`
	Holders   []string `json:"holders"`
	// Alone says that only the owner has some of the journal.
	Alone bool `json:"alone,omitempty"`
}
