package file

import (
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
)

// Flaws tests whether this process could use the file so. It changes nothing.
func (f *File) Flaws(writable, shared bool) (flaws []error) {
	flaw := func(format string, args ...any) {
		flaws = append(flaws, fmt.Errorf("%s "+format, append([]any{f.path}, args...)...))
	}
	direct, locks, _ := f.Capabilities()
	if !direct {
		flaw("has no O_DIRECT, so the page cache can hide what another host wrote; use a file system that has O_DIRECT, such as ext4, XFS or NFS")
	}
	if !locks {
		flaw("has no working locks, so nothing stops a second writer; use NFS version 4 without nolock or local_lock, or another file system whose locks reach every host")
	}
	if !writable {
		return flaws
	}
	if err := unix.Faccessat(unix.AT_FDCWD, f.path, unix.W_OK, unix.AT_EACCESS); err != nil {
		flaw("cannot be written (%w); let the user who runs cardd write it", err)
	}
	if shared && !f.device && onNFS(f.path) {
		if err := checkAIO(); err != nil {
			flaw("is on NFS, where without asynchronous I/O (%w) a killed node's write can outlive its lock; allow io_setup, and raise fs.aio-max-nr", err)
		}
	}
	if f.device && shared {
		if err := f.mayReserve(); err != nil {
			flaw("%w", err)
		}
	}
	return flaws
}

// mayReserve tries both halves of a takeover: to change reservations, and to read them.
func (f *File) mayReserve() error {
	const (
		noFence = "so nothing stops a late write from a lost node; "
		grant   = "add the lines for block devices that `systemctl cat cardd` shows"
	)
	if !wholeUnit(f.number) {
		return errors.New("is part of a disk, which is never reserved, " + noFence + "use a whole LUN, or set `disk_node`")
	}
	// Newer kernels take a writable descriptor in place of CAP_SYS_ADMIN.
	fd, err := openFD(f.path, unix.O_RDWR)
	if err != nil {
		return fmt.Errorf("cannot be opened for writing (%w); %s", err, grant)
	}
	defer unix.Close(fd)
	device := reservableOf(fd, f.number)
	// Key 0 is nobody's, so this does nothing or meets a conflict.
	switch err := device.unregister(0); {
	case denied(err):
		return errors.New("cannot be reserved without CAP_SYS_ADMIN, " + noFence + grant)
	case err != nil && !errors.Is(err, errConflict):
		return fmt.Errorf("has no persistent reservations (%w), "+noFence+"turn them on in the array, or set `disk_node`", err)
	}
	if _, err := device.holder(); err != nil {
		return fmt.Errorf("does not show who has reserved it (%w), so no node could take over after a crash; grant CAP_SYS_RAWIO: %s", err, grant)
	}
	return nil
}
