package device

import (
	"errors"
	"fmt"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/extents"
	"github.com/cardd/cardd/internal/leaf/fault"
	"github.com/cardd/cardd/internal/leaf/signature"
)

// medium is a handle on the whole device, as backend.Open gives it.
type medium interface {
	backend.Disk
	backend.Grower
	backend.Checker
	Ping() error
	Discard(off, length int64) error
}

// registrant is a medium that may have persistent reservations.
type registrant interface {
	Enlist(key uint64) (reserved bool, err error)
	Keys() ([]uint64, error)
	Preempt(victim uint64) error
	CheckEnlisted() error
	KeepReservation()
}

// local is a medium in this host's kernel, as opposed to an NBD export.
type local interface {
	Refresh() error
	InMemory() bool
	Coherent() bool
}

func unavailable(format string, args ...any) error {
	return fault.Errorf(backend.ErrUnavailable, format, args...)
}

// label is what the superblocks say.
type label struct {
	extents.Superblock
	// at is the offset of the copy that counts, and flawed says that the other differs.
	at     int64
	flawed bool
}

func readLabel(m backend.Disk) (label, error) {
	if m.Size() < extents.DataStart {
		return label{}, extents.ErrNotPool
	}
	var copies [2]extents.Superblock
	var errs [2]error
	for i, at := range extents.Superblocks {
		if copies[i], errs[i] = readPage(m, at, extents.DecodeSuperblock); errors.Is(errs[i], backend.ErrUnavailable) {
			return label{}, errs[i]
		}
	}
	if errs[0] == nil || errors.Is(errs[0], extents.ErrNewer) {
		return label{copies[0], extents.Superblocks[0], copies[0] != copies[1]}, errs[0]
	}
	// Whatever has taken the device over may have left the second copy standing.
	switch holds, err := signature.Of(m); {
	case errors.Is(err, backend.ErrUnavailable):
		return label{}, err
	case holds != "":
		return label{}, fmt.Errorf("%w, but holds %s", extents.ErrNotPool, holds)
	case errors.Is(errs[1], extents.ErrNotPool):
		return label{}, errs[0]
	}
	return label{copies[1], extents.Superblocks[1], true}, errs[1]
}

// writeLabel leaves one sound copy at every moment.
func writeLabel(m backend.Disk, s extents.Superblock, sound int64) error {
	first, second := extents.Superblocks[0], extents.Superblocks[1]
	if sound == first {
		first, second = second, first
	}
	for _, at := range []int64{first, second} {
		if err := m.Write(s.Encode(), at); err != nil {
			return err
		}
		if err := m.Flush(); err != nil {
			return err
		}
	}
	return nil
}

// readPage reads again what seems damaged, since a server's cache can show half
// of a sector that another node is writing.
func readPage[T any](m backend.Disk, off int64, decode func([]byte) (T, error)) (decoded T, err error) {
	if err := reach(m, off+extents.PageSize); err != nil {
		return decoded, err
	}
	page := make([]byte, extents.PageSize)
	for range 3 {
		if err := m.Read(page, off); err != nil {
			return decoded, err
		}
		if decoded, err = decode(page); !errors.Is(err, extents.ErrDamaged) {
			break
		}
	}
	return decoded, err
}

// reach lets a handle catch up with a device that has grown.
func reach(m backend.Disk, end int64) (err error) {
	if end <= m.Size() {
		return nil
	}
	if file, isLocal := m.(local); isLocal {
		err = file.Refresh()
	} else if err = m.(backend.Grower).Grow(end); errors.Is(err, backend.ErrNoSpace) {
		err = nil
	}
	if err == nil && end > m.Size() {
		return unavailable("the pool's device has only %d bytes on this host, and the pool is larger; rescan the device", m.Size())
	}
	return err
}

func writeAt(m backend.Disk, p []byte, off int64) error {
	if err := reach(m, off+int64(len(p))); err != nil {
		return err
	}
	return m.Write(p, off)
}

// eachRun applies a medium's Trim or Discard to a set of extents.
func eachRun(m backend.Disk, g extents.Geometry, set extents.Runs, apply func(off, length int64) error) error {
	for _, r := range set {
		if err := reach(m, g.Offset(r.End)); err != nil {
			return err
		}
		if err := apply(g.Offset(r.Start), int64(r.End-r.Start)*g.ExtentSize); err != nil {
			return err
		}
	}
	return nil
}

// mount is a handle on a device that has proved to be a pool.
type mount struct {
	medium
	label
}

func (m *mount) readSlot(n uint32) (extents.Slot, error) {
	return readPage(m.medium, m.SlotOffset(n), func(page []byte) (extents.Slot, error) { return extents.DecodeSlot(m.ID, n, page) })
}

func (m *mount) writeSlot(n uint32, slot extents.Slot) error {
	return writeAt(m.medium, slot.Encode(m.ID, n), m.SlotOffset(n))
}

// lastSerial is the highest that any of the first few seats has.
func (m *mount) lastSerial(seats uint32) (serial uint64, err error) {
	pages := make([]byte, seats*extents.PageSize)
	if err := m.Read(pages, extents.SeatsStart); err != nil {
		return 0, err
	}
	for seat := range seats {
		serial = max(serial, extents.DecodeSeat(m.ID, seat, pages[seat*extents.PageSize:]))
	}
	return serial, nil
}

func seatOffset(seat uint32) int64 { return extents.SeatsStart + int64(seat)*extents.PageSize }
