package claim

import (
	"cmp"
	"slices"
	"strings"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

const (
	mib = 1 << 20
	gib = 1 << 30
	// MaxSize is cardd's largest volume.
	MaxSize = 1 << 50
)

// Use is how a host has a volume.
type Use struct{ Shared, ReadOnly bool }

// Attach is the volume's setting for that use.
func (u Use) Attach() string {
	if u.Shared {
		return "shared"
	}
	return "exclusive"
}

func (u Use) String() string {
	if u.ReadOnly {
		return u.Attach() + "-read-only"
	}
	return u.Attach()
}

// FileSystem is the type that a capability asks for.
func FileSystem(c *csi.VolumeCapability) string { return strings.ToLower(c.GetMount().GetFsType()) }

func checkFileSystem(kind string) error {
	if !slices.Contains([]string{"", "ext3", "ext4", "xfs"}, kind) {
		return Invalid("the file system %.40q is not supported; use ext4, xfs or ext3", kind)
	}
	return nil
}

// UseOf refuses a capability that cannot be honoured.
func UseOf(c *csi.VolumeCapability) (u Use, _ error) {
	if c.GetBlock() == nil && c.GetMount() == nil {
		return u, Invalid("the request needs a volume capability, of block or mount")
	}
	switch mode := c.GetAccessMode().GetMode(); mode {
	case csi.VolumeCapability_AccessMode_SINGLE_NODE_WRITER, csi.VolumeCapability_AccessMode_SINGLE_NODE_SINGLE_WRITER, csi.VolumeCapability_AccessMode_SINGLE_NODE_MULTI_WRITER:
	case csi.VolumeCapability_AccessMode_SINGLE_NODE_READER_ONLY:
		u.ReadOnly = true
	case csi.VolumeCapability_AccessMode_MULTI_NODE_READER_ONLY:
		u = Use{Shared: true, ReadOnly: true}
	case csi.VolumeCapability_AccessMode_MULTI_NODE_MULTI_WRITER:
		if u.Shared = true; c.GetMount() != nil {
			return u, Invalid("a file system that several hosts write would be destroyed; use ReadWriteOnce, or volumeMode: Block")
		}
	default:
		return u, Invalid("the access mode %s is not supported; use ReadWriteOnce, ReadWriteOncePod, ReadOnlyMany or ReadWriteMany", mode)
	}
	return u, checkFileSystem(FileSystem(c))
}

// WidestUse checks all of a volume's capabilities.
func WidestUse(all []*csi.VolumeCapability) (Use, error) {
	if len(all) == 0 {
		return Use{}, Invalid("the request needs volume capabilities")
	}
	widest := Use{ReadOnly: true}
	for _, c := range all {
		u, err := UseOf(c)
		if err != nil {
			return u, err
		}
		widest = Use{Shared: widest.Shared || u.Shared, ReadOnly: widest.ReadOnly && u.ReadOnly}
	}
	return widest, nil
}

// Fits reports whether a size is in a range.
func Fits(size int64, r *csi.CapacityRange) bool {
	return size >= r.GetRequiredBytes() && (r.GetLimitBytes() == 0 || size <= r.GetLimitBytes())
}

// Size is the size to give a volume that must hold least bytes already. It is whole MiB where the range allows.
func Size(r *csi.CapacityRange, least int64) (int64, error) {
	required, limit := r.GetRequiredBytes(), cmp.Or(r.GetLimitBytes(), MaxSize)
	switch {
	case required < 0 || limit < 0 || required > limit && r.GetLimitBytes() != 0:
		return 0, Invalid("%d to %d bytes is no range of sizes", required, limit)
	case required > MaxSize:
		return 0, status.Errorf(codes.OutOfRange, "%d bytes are too many; a volume has at most 1 PiB", required)
	case least > limit:
		return 0, status.Errorf(codes.OutOfRange, "the data takes %d bytes, and a volume never shrinks; raise the limit of %d", least, limit)
	case least > 0 && least >= required:
		return least, nil
	case required == 0:
		required = max(1, min(gib, limit/4096*4096))
	}
	for _, unit := range []int64{mib, 4096} {
		if size := (required + unit - 1) / unit * unit; size <= limit {
			return size, nil
		}
	}
	return 0, status.Errorf(codes.OutOfRange, "no multiple of 4096 bytes lies from %d to %d; widen the range", required, limit)
}
