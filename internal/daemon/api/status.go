package api

import (
	"time"

	"github.com/cardd/cardd/conf"
)

// Status is one node's view of the cluster.
type Status struct {
	Node     string     `json:"node"`
	Version  string     `json:"version"`
	Leader   string     `json:"leader"`
	Quorum   bool       `json:"quorum"`
	Warnings []string   `json:"warnings"`
	Members  []Member   `json:"members"`
	Volumes  []Volume   `json:"volumes"`
	Reads    Reads      `json:"reads"`
	Latency  Latency    `json:"latency"`
	Cache    Cache      `json:"cache"`
	Bank     BankStatus `json:"bank"`
}

// Member is a node or a volunteer.
type Member struct {
	Name string `json:"name"`
	// Role is "node" or "volunteer".
	Role string `json:"role"`
	// State is "alive", "failed" or "left".
	State    string `json:"state"`
	Address  string `json:"address,omitempty"`
	Portal   string `json:"portal,omitempty"`
	Domain   string `json:"domain,omitempty"`
	Version  string `json:"version,omitempty"`
	Voter    bool   `json:"voter,omitempty"`
	Draining bool   `json:"draining,omitempty"`
	// CacheRole is "provider" or "consumer".
	CacheRole string `json:"cache_role,omitempty"`
	Memory    int64  `json:"memory,omitempty"`
}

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

// Reads counts the bytes that this node's reads took from each source since it started.
type Reads struct {
	RAM       uint64 `json:"ram"`
	SSD       uint64 `json:"ssd"`
	Peer      uint64 `json:"peer"`
	Volunteer uint64 `json:"volunteer"`
	Disk      uint64 `json:"disk"`
}

// Latency is the recent time of one read from each source, in seconds.
type Latency struct {
	SSD       float64 `json:"ssd"`
	Peer      float64 `json:"peer"`
	Volunteer float64 `json:"volunteer"`
	Disk      float64 `json:"disk"`
}

// Cache is the size and use of this node's tiers, in bytes.
type Cache struct {
	Memory     int64 `json:"memory"`
	MemoryUsed int64 `json:"memory_used"`
	Disk       int64 `json:"disk"`
	DiskUsed   int64 `json:"disk_used"`
}

// BankStatus is the health of the volunteers' memory.
type BankStatus struct {
	Capacity        int64       `json:"capacity"`
	Used            int64       `json:"used"`
	Stripes         int         `json:"stripes"`
	DegradedStripes int         `json:"degraded_stripes"`
	Levels          []BankLevel `json:"levels"`
	Accounts        []Account   `json:"accounts"`
}

// BankLevel is the code that a reliability level would get now.
type BankLevel struct {
	Level        string  `json:"level"`
	Met          bool    `json:"met"`
	DataShards   int     `json:"data_shards"`
	ParityShards int     `json:"parity_shards"`
	Survival     float64 `json:"survival"`
}

// Account is a volunteer's line in the ledger.
type Account struct {
	Name           string    `json:"name"`
	Present        bool      `json:"present"`
	Memory         int64     `json:"memory"`
	Used           int64     `json:"used"`
	Since          time.Time `json:"since"`
	Until          time.Time `json:"until,omitzero"`
	LossRate       float64   `json:"loss_rate"`
	ByteHours      float64   `json:"byte_hours"`
	PromisesKept   int       `json:"promises_kept"`
	PromisesBroken int       `json:"promises_broken"`
	WrongReplies   int       `json:"wrong_replies"`
}
