// Package backend opens the storage behind a volume: files, block devices,
// NBD exports and qcow2 images on any of them.
package backend

import "github.com/cardd/cardd/backend/internal/disk"

// Disk is a range of bytes. It is safe for concurrent use, and takes any
// offset, length and buffer alignment within Size. Callers keep overlapping
// writes apart; writes that only share a sector or block may run at once.
type Disk interface {
	// Size is the length in bytes.
	Size() int64
	// Read fills all of p or fails. Beside a write, each sector is wholly old or new.
	Read(p []byte, off int64) error
	// Write stores all of p or fails. Once it returns nil, the data outlives
	// this process; once it returns at all, it no longer uses p.
	Write(p []byte, off int64) error
	// Trim makes exactly this range read as zeros, and frees what space it can.
	Trim(off, length int64) error
	// Flush makes every write and trim that has returned survive a power loss.
	Flush() error
	// Close releases the disk and its fence.
	Close() error
}

// CachedReader is a Disk that can answer some reads from memory.
type CachedReader interface {
	// ReadCached fills p and reports true, or reports false and leaves p
	// undefined. It never waits for I/O.
	ReadCached(p []byte, off int64) bool
}

// Mapper is a Disk that knows where its holes are.
type Mapper interface {
	// Mapped describes the first run bytes from off, with 0 < run <= length.
	// Unmapped bytes read as zeros; when in doubt the answer is mapped.
	Mapped(off, length int64) (run int64, mapped bool, err error)
}

// Prefetcher is a Disk that takes hints about coming reads.
type Prefetcher interface {
	// Prefetch queues the hint. With wait it returns once the range is loaded
	// or given up. It reports whether the range is now wholly in a cache.
	Prefetch(off, length int64, wait bool) (cached bool)
}

// Grower is a Disk that can become larger.
type Grower interface {
	// Grow durably raises Size to size. The new bytes read as zeros. A
	// block device or NBD export is enlarged elsewhere: Grow adopts its actual
	// size and content, or fails with ErrNoSpace if that is still too small.
	Grow(size int64) error
}

// Checker is a Disk that can tell whether it is usable. All disks from Open
// and OpenQcow2 are.
type Checker interface {
	// Check moves no data. It fails while the storage is out of reach, and
	// for good if the handle must be closed and opened again, as after a failed
	// flush of a file. It can hang as long as the file system does.
	Check() error
}

// Errors that callers tell apart with errors.Is. Any other error from a Disk
// means that the medium itself failed.
var (
	// ErrNoSpace means that the storage behind a thin disk is full.
	ErrNoSpace = disk.ErrNoSpace
	// ErrReadOnly means that the disk takes no writes.
	ErrReadOnly = disk.ErrReadOnly
	// ErrUnavailable means that this host cannot reach the disk now; a retry,
	// or another host, may succeed.
	ErrUnavailable = disk.ErrUnavailable
	// ErrFenced means that another process or host holds the disk for writing.
	ErrFenced = disk.ErrFenced
	// ErrHeldByCluster is the ErrFenced of a file whose holder opened it with a
	// FenceKey of the same cluster.
	ErrHeldByCluster = disk.ErrHeldByCluster
)
