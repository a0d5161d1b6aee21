package api

import (
	"context"
	"time"
)

// Status is one node's view of the cluster.
type Status struct {
	Node    string `json:"node"`
	Version string `json:"version"`
	Leader  string `json:"leader"`
	Quorum  bool   `json:"quorum"`
	// Warnings has the texts of Problems, each cause before its effects, and abridges long lists.
	Warnings []string   `json:"warnings"`
	Problems []Problem  `json:"problems"`
	Members  []Member   `json:"members"`
	Volumes  []Volume   `json:"volumes"`
	Reads    Reads      `json:"reads"`
	Latency  Latency    `json:"latency"`
	Pool     *PoolSpace `json:"pool,omitempty"`
	Cache    Cache      `json:"cache"`
	Bank     BankStatus `json:"bank"`
}

// Problem is a cause, and what follows from it.
type Problem struct {
	Warning
	Effects []Warning `json:"effects"`
}

// Warning is one thing that an operator should look at.
type Warning struct {
	Kind string `json:"kind"`
	// Text says what is wrong and, after a semicolon, what to do.
	Text   string `json:"text"`
	Node   string `json:"node,omitempty"`
	Volume string `json:"volume,omitempty"`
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

// BackupSummary is what an open route tells of a Backup.
type BackupSummary struct {
	Snapshot  string    `json:"snapshot"`
	Size      int64     `json:"size"`
	Stored    int64     `json:"stored"`
	Taken     time.Time `json:"taken"`
	Scheduled bool      `json:"scheduled,omitempty"`
	Damaged   bool      `json:"damaged,omitempty"`
}

// Monitor reports on a node and its cluster.
type Monitor interface {
	Historian
	// Ready is nil once the node serves its volumes, or else the reason.
	Ready() error
	Status(ctx context.Context) Status
}
