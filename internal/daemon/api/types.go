// Package api is the vocabulary of the admin interface: what a node can be
// asked, and what it answers. The JSON names are public.
package api

import (
	"context"
	"io"
	"time"

	"github.com/cardd/cardd/conf"
)

// Progress hears how many bytes of a long operation are done.
type Progress func(done, total int64)

// Volumes is the management of volumes. Every call is safe to repeat.
type Volumes interface {
	Attachments
	Transfers
	Snapshots
	List(ctx context.Context) []Volume
	Show(ctx context.Context, name string) (Volume, error)
	Create(ctx context.Context, request CreateVolume) (Volume, error)
	// Set applies change to the volume's settings, then validates them.
	Set(ctx context.Context, name string, change func(*conf.Settings) error) (Volume, error)
	Resize(ctx context.Context, name string, size int64) (Volume, error)
	Move(ctx context.Context, name, node string, pin bool) (Volume, error)
	Rename(ctx context.Context, name, to string) (Volume, error)
	Delete(ctx context.Context, name string, keepSnapshots bool) error
	Flatten(ctx context.Context, name string, progress Progress) error
	// Export writes VOLUME or VOLUME@SNAPSHOT to a new file at path.
	Export(ctx context.Context, source, path, format string, progress Progress) error
	// Verify compares every byte of a volume's sealed layers with their digests.
	Verify(ctx context.Context, name string, progress Progress) error
	ShowPool(ctx context.Context) (PoolSpace, error)
	CheckPool(ctx context.Context, request CheckPool) (PoolCheck, error)
	// AcceptPool makes whatever is at the node's `pool` a pool of the cluster.
	AcceptPool(ctx context.Context) (Pool, error)
	// AdoptPool is AcceptPool that also takes every volume that the pool describes.
	AdoptPool(ctx context.Context) (Adoption, error)
	// Recover brings a volume online although its journal is lost, or a layer was replaced.
	Recover(ctx context.Context, name string) error
	Snapshot(ctx context.Context, volume, name string) (Snapshot, error)
	DeleteSnapshot(ctx context.Context, volume, name string, progress Progress) error
	// Hint queues ranges for prefetch, in order, and says how many it took.
	Hint(ctx context.Context, name string, ranges []Range) (accepted int, err error)
	Warm(ctx context.Context, name string, request Warm, progress Progress) error
	// DropCache forgets what every node caches of a volume, or of all if name is empty.
	DropCache(ctx context.Context, name string) error
}

// Cluster is the management of nodes and keys.
type Cluster interface {
	// Drain moves a node's volumes, blocks and initiators away, or lets it take work again.
	Drain(ctx context.Context, node string, request Drain) error
	Remove(ctx context.Context, node string) error
	// RotateKey moves every node to key, as `cardd keygen` prints it.
	RotateKey(ctx context.Context, key string) error
	// Diagnose runs the checks that need a running cluster.
	Diagnose(ctx context.Context) []Finding
}

// Bank is the volunteers' memory.
type Bank interface {
	IssueToken(ctx context.Context, name string, lifetime time.Duration) (Token, error)
	Tokens(ctx context.Context) []Token
	RevokeToken(ctx context.Context, id string) error
	PutBuffer(ctx context.Context, key, reliability string, body io.Reader) error
	GetBuffer(ctx context.Context, key string) ([]byte, error)
	DeleteBuffer(ctx context.Context, key string) error
}

// CreateVolume asks for a new volume or, with From, a clone.
type CreateVolume struct {
	Name       string    `json:"name"`
	Backend    string    `json:"backend,omitempty"`
	Format     string    `json:"format,omitempty"`
	Size       conf.Size `json:"size,omitempty"`
	From       string    `json:"from,omitempty"`
	ReadOnly   bool      `json:"read_only,omitempty"`
	SectorSize int       `json:"sector_size,omitempty"`
	DiskNode   string    `json:"disk_node,omitempty"`
	// NoAllow, NoCHAP and NoLabels keep a clone from inheriting that of its source.
	NoLabels bool `json:"no_labels,omitempty"`
	NoAllow  bool `json:"no_allow,omitempty"`
	NoCHAP   bool `json:"no_chap,omitempty"`
	// TakeOver accepts a backend that another cluster has claimed.
	TakeOver bool `json:"take_over,omitempty"`
	conf.Settings
}

// Range is a run of a volume's bytes.
type Range struct {
	Offset int64 `json:"offset"`
	Length int64 `json:"length"`
}

// Warm says what to load: a range, the boot profile, or with neither, everything.
type Warm struct {
	Range   *Range `json:"range,omitempty"`
	Profile bool   `json:"profile,omitempty"`
}

// Token admits volunteers. Secret is filled only when it is issued.
type Token struct {
	ID      string    `json:"id"`
	Name    string    `json:"name,omitempty"`
	Secret  string    `json:"token,omitempty"`
	Expires time.Time `json:"expires"`
	Revoked bool      `json:"revoked,omitempty"`
}

// Finding is the result of one of the doctor's checks.
type Finding struct {
	Check  string `json:"check"`
	OK     bool   `json:"ok"`
	Detail string `json:"detail"`
	Fix    string `json:"fix,omitempty"`
}

// TargetPrefix begins the iSCSI name of every volume.
const TargetPrefix = "iqn.2026-12.local.cardd:"

// TargetName is the iSCSI name of a volume.
func TargetName(volume string) string { return TargetPrefix + volume }
