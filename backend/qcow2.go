package backend

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/cardd/cardd/backend/internal/file"
	"github.com/cardd/cardd/backend/internal/qcow2"
)

// ErrNotQcow2 means that a disk does not begin with the qcow2 magic number.
var ErrNotQcow2 = qcow2.ErrNotQcow2

// ImageInfo is what the header of a qcow2 image says.
type ImageInfo struct {
	// Size is the length of the guest's view in bytes.
	Size int64
	// BackingFile is "" if there is none. It is whatever the image's maker
	// wrote, so check it before opening it.
	BackingFile string
	// BackingFormat, such as "raw" or "qcow2", is "" if it was not recorded.
	BackingFormat string
	// Subclusters says that it has extended L2 entries, so that a first write
	// copies little or nothing from the backing disk.
	Subclusters bool
	// Logged says that it is being written, or was not closed. QEMU refuses it
	// until Close or RepairQcow2. CreateQcow2 ignores this.
	Logged bool
}

// InspectQcow2 reads and checks the header alone.
func InspectQcow2(file Disk) (ImageInfo, error) {
	info, err := qcow2.Inspect(file)
	return ImageInfo(info), err
}

// CheckQcow2 reads all of an image's tables, and fails if the file was cut short.
func CheckQcow2(file Disk) error { return qcow2.CheckWhole(file) }

// RepairQcow2 makes a Logged image plain qcow2, with the same content, and frees
// the clusters that its crash leaked. It needs no backing disk. It closes file.
func RepairQcow2(file Disk) error { return qcow2.Repair(file) }

// CreateQcow2 makes an empty version 3 image, with the guarantees of Create.
func CreateQcow2(path string, info ImageInfo) error {
	size, parts, err := qcow2.Layout(qcow2.Info(info))
	if err != nil {
		return err
	}
	return file.Create(path, size, parts)
}

// FormatQcow2 durably writes the image of CreateQcow2 into file, a Grower of size
// zero. After a failure or a crash, file may hold part of it and must be discarded.
func FormatQcow2(file Disk, info ImageInfo) error {
	size, parts, err := qcow2.Layout(qcow2.Info(info))
	if err != nil {
		return err
	}
	grower, ok := file.(Grower)
	if !ok {
		return errors.New("a qcow2 image needs a disk that can grow")
	}
	if file.Size() != 0 {
		return fmt.Errorf("a new qcow2 image needs an empty disk, not one of %d bytes", file.Size())
	}
	if err := grower.Grow(size); err != nil {
		return err
	}
	for _, off := range slices.Sorted(maps.Keys(parts)) {
		if err := file.Write(parts[off], off); err != nil {
			return err
		}
	}
	return file.Flush()
}

// Qcow2 is one qcow2 image over its backing disk. It is a Disk, a Mapper, a
// Grower and a Checker.
type Qcow2 struct{ image *qcow2.Image }

// OpenQcow2 opens the image in file, which must be a Grower unless readOnly.
// On success the image owns file; on failure the caller still does.
//
// Where the image holds nothing it shows backing, which may be nil or short:
// the rest is zeros. It never opens or closes a backing disk itself.
//
// Tables are cached, so a handle does not see writes through another. Absorb
// and Rebase through another are safe, as they do not change the view.
func OpenQcow2(file, backing Disk, readOnly bool) (*Qcow2, error) {
	image, err := qcow2.Open(file, backing, readOnly)
	if err != nil {
		return nil, err
	}
	return &Qcow2{image}, nil
}

// Size implements Disk.
func (q *Qcow2) Size() int64 { return q.image.Size() }

// Read implements Disk. It gives the whole view, the backing disk included.
func (q *Qcow2) Read(p []byte, off int64) error { return q.image.Read(p, off) }

// Write implements Disk.
func (q *Qcow2) Write(p []byte, off int64) error { return q.image.Write(p, off) }

// Trim implements Disk.
func (q *Qcow2) Trim(off, length int64) error { return q.image.Trim(off, length) }

// Flush implements Disk.
func (q *Qcow2) Flush() error { return q.image.Flush() }

// Close leaves plain qcow2 with no unused clusters, and closes the file.
func (q *Qcow2) Close() error { return q.image.Close() }

// Mapped implements Mapper for the whole view.
func (q *Qcow2) Mapped(off, length int64) (run int64, mapped bool, err error) {
	return q.image.Mapped(off, length)
}

// Grow implements Grower.
func (q *Qcow2) Grow(size int64) error { return q.image.Grow(size) }

// Check implements Checker.
func (q *Qcow2) Check() error { return q.image.Check() }

// Holds reports whether this image itself, with data or a zero cluster, decides
// the first run bytes from off. The run need not be the longest.
func (q *Qcow2) Holds(off, length int64) (run int64, held bool, err error) {
	return q.image.Holds(off, length)
}

// HoldsCached is Holds from memory alone: ok is false if it would have to read
// the file. It takes no lock and allocates nothing.
func (q *Qcow2) HoldsCached(off, length int64) (run int64, held, ok bool) {
	return q.image.HoldsCached(off, length)
}

// Absorb makes the image hold every cluster, or subcluster, that the range
// touches, zeros included. The view does not change, and writes may go on meanwhile.
func (q *Qcow2) Absorb(off, length int64) error { return q.image.Absorb(off, length) }

// Rebase flushes, atomically records another backing file ("" for none), and
// switches to backing. Once it returns nil the old backing disk may be closed.
// The caller must have absorbed whatever the two show differently.
func (q *Qcow2) Rebase(backing Disk, file, format string) error {
	return q.image.Rebase(backing, file, format)
}
