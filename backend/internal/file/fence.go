package file

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"github.com/cardd/cardd/backend/internal/disk"
)

// QEMU locks byte 101 while it writes an image, and byte 201 while it
// tolerates no other writer. Taking just these shuts out all of its users but
// the readers that ask to share (qemu-img -U).
var lockBytes = [...]int64{101, 201}

func lockRange(kind int16, at int64) unix.Flock_t {
	return unix.Flock_t{Type: kind, Start: at, Len: 1}
}

func (f *File) fence(device uint64, o Options) error {
	for _, at := range lockBytes {
		lock := lockRange(unix.F_WRLCK, at)
		err := retry(func() error { return unix.FcntlFlock(uintptr(f.fd), unix.F_OFD_SETLK, &lock) })
		if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EACCES) {
			return fmt.Errorf("%w: %s is locked by another process, such as another cardd cluster or QEMU; stop that one first", disk.ErrFenced, f.path)
		}
		if err != nil {
			return fmt.Errorf("%w, for all that is known: cannot lock %s (%w); mount its file system with locks enabled", disk.ErrFenced, f.path, err)
		}
		f.locked = true
	}
	if !f.device || o.FenceKey == 0 {
		return nil
	}
	err := errNoReservations
	if wholeUnit(device) {
		f.reservation, err = reserve(ioctlDevice(f.fd), o.FenceKey)
	}
	if errors.Is(err, errNoReservations) {
		o.Logger.Warn("the device is fenced on this host only", zap.String("path", f.path), zap.Error(err))
		return nil
	}
	return f.fail("reserve", err)
}

func (f *File) unfence() (err error) {
	if f.reservation != nil {
		err = f.reservation.release()
	}
	if f.locked {
		// Closing is not enough while a child between fork and exec shares the descriptor.
		_ = unix.FcntlFlock(uintptr(f.fd), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_UNLCK})
	}
	return err
}

// wholeUnit is false for a partition or a logical volume, where a reservation
// would also shut out the writers of the rest of the disk.
func wholeUnit(device uint64) bool {
	dir := fmt.Sprintf("/sys/dev/block/%d:%d/", unix.Major(device), unix.Minor(device))
	if _, err := os.Stat(dir + "partition"); err == nil {
		return false
	}
	uuid, err := os.ReadFile(dir + "dm/uuid")
	return err != nil || strings.HasPrefix(string(uuid), "mpath-")
}
