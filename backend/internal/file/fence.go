package file

import (
	"errors"
	"fmt"
	"os"
	"slices"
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

// clusterByte is locked beside them, and tells whose the lock is.
func clusterByte(key uint64) int64 { return 1<<32 + int64(key>>32) }

// lock reports false if another process holds the byte.
func (f *File) lock(kind int16, at int64) (won bool, err error) {
	lock := lockRange(kind, at)
	err = retry(func() error { return unix.FcntlFlock(uintptr(f.fd), unix.F_OFD_SETLK, &lock) })
	if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EACCES) {
		return false, nil
	}
	f.locked = f.locked || err == nil
	return err == nil, err
}

func (f *File) heldByOther(at int64) bool {
	query := lockRange(unix.F_WRLCK, at)
	return retry(func() error { return unix.FcntlFlock(uintptr(f.fd), unix.F_OFD_GETLK, &query) }) == nil && query.Type != unix.F_UNLCK
}

func (f *File) errLocked() error {
	return fmt.Errorf("%w: %s is locked by another process, such as another cardd cluster or QEMU; stop that one first", disk.ErrFenced, f.path)
}

// freeze shuts writers out as a reader in QEMU does. Where there are no locks it goes without.
func (f *File) freeze() error {
	if won, err := f.lock(unix.F_RDLCK, lockBytes[1]); !won && err == nil {
		return f.errLocked()
	}
	return nil
}

// Fenced reports whether a write that is stuck in this handle can do a
// successor on another host no harm: it sees the lock, or revokes the reservation.
func (f *File) Fenced() bool {
	return f.reservation != nil || f.locked && !f.device && !f.localLocks && f.coherent
}

func (f *File) fence(device uint64, o Options) error {
	wanted, marks := lockBytes[:], !f.device && o.FenceKey>>32 != 0
	if marks {
		wanted = append(wanted, clusterByte(o.FenceKey))
	}
	for _, at := range wanted {
		switch won, err := f.lock(unix.F_WRLCK, at); {
		case errors.Is(classify(err), disk.ErrUnavailable), errors.Is(err, unix.EIO):
			return fmt.Errorf("%w: cannot lock %s: %w", disk.ErrUnavailable, f.path, err)
		case err != nil:
			return fmt.Errorf("%w, for all that is known: cannot lock %s (%w); mount its file system with locks enabled", disk.ErrFenced, f.path, err)
		case !won && marks && f.heldByOther(clusterByte(o.FenceKey)):
			return fmt.Errorf("%w: a former owner still has the lock on %s", disk.ErrHeldByCluster, f.path)
		case !won:
			return f.errLocked()
		}
	}
	if !f.device || o.FenceKey == 0 {
		return nil
	}
	err := errNoReservations
	if wholeUnit(device) {
		f.reservation, err = reserve(reservableOf(f.fd, device), o.FenceKey, o.FormerKey)
	}
	if errors.Is(err, errNoReservations) && !errors.Is(err, disk.ErrFenced) {
		o.Logger.Warn("the device is fenced on this host only", zap.String("path", f.path), zap.Error(err))
		return nil
	}
	return f.fail("reserve", err)
}

// KeepReservation leaves the key and its reservation standing at Close, for the next owner to preempt.
func (f *File) KeepReservation() { f.keepsReservation.Store(true) }

func (f *File) unfence() (err error) {
	if f.reservation != nil && !f.keepsReservation.Load() {
		err = f.reservation.release()
	}
	if f.enlistment != nil && !f.keepsReservation.Load() {
		err = withdraw(f.enlistment.device, f.enlistment.key)
	}
	f.dropClaims()
	if f.locked {
		// Closing is not enough while a child between fork and exec shares the descriptor.
		_ = unix.FcntlFlock(uintptr(f.fd), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_UNLCK})
	}
	return err
}

func (f *File) dropClaims() {
	for _, fd := range f.claims {
		unix.Close(fd)
	}
	f.claims = nil
}

// wholeUnit is false for a partition or a logical volume, where a reservation
// would also shut out the writers of the rest of the disk.
func wholeUnit(device uint64) bool {
	dir := sysfs(device)
	return readAttribute(dir, "partition") == "" && (readAttribute(dir, "dm/name") == "" || isMultipath(device))
}

// locksStayLocal reports whether the NFS mount of a device number keeps its locks from the server.
func locksStayLocal(device uint64) bool {
	mounts, _ := os.ReadFile("/proc/self/mountinfo") // without /proc the doctor must tell
	number := fmt.Sprintf("%d:%d", unix.Major(device), unix.Minor(device))
	for line := range strings.Lines(string(mounts)) {
		if fields := strings.Fields(line); len(fields) > 2 && fields[2] == number {
			return slices.ContainsFunc(strings.Split(fields[len(fields)-1], ","), func(option string) bool {
				return option == "nolock" || option == "local_lock=all" || option == "local_lock=posix"
			})
		}
	}
	return false
}
