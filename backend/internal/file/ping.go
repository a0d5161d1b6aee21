package file

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"

	"github.com/cardd/cardd/backend/internal/disk"
	"github.com/cardd/cardd/internal/leaf/pagebuf"
)

// Ping reads from the medium. For a writer it also checks that the path still
// leads here, and that the reservation still stands. A lost NFS lock fails the read.
func (f *File) Ping() error {
	block := pagebuf.Get(int(min(f.Size(), max(f.aligner.Block, 512))))
	defer block.Release()
	if err := f.Read(block.Bytes, 0); err != nil || f.readOnly {
		return err
	}
	if err := f.begin(0, 0, false); err != nil {
		return err
	}
	defer f.use.RUnlock()
	if err := f.checkNamed(); err != nil || f.reservation == nil {
		return err
	}
	return f.reservation.check()
}

func (f *File) checkNamed() error {
	var named, open unix.Statx_t
	err := errors.Join(retry(func() error {
		return unix.Statx(unix.AT_FDCWD, f.path, unix.AT_STATX_DONT_SYNC, unix.STATX_INO, &named)
	}), f.recall(&open))
	sameFile := named.Ino == open.Ino && named.Dev_major == open.Dev_major && named.Dev_minor == open.Dev_minor
	sameDevice := f.device && named.Rdev_major == open.Rdev_major && named.Rdev_minor == open.Rdev_minor
	switch {
	case errors.Is(err, unix.ENOENT), err == nil && !sameFile && !sameDevice:
		return f.errDisplaced()
	case err != nil:
		return f.fail("stat", err)
	}
	return nil
}

// checkLinked keeps a flush from vouching for a file that was deleted. It asks no server.
func (f *File) checkLinked() error {
	var open unix.Statx_t
	if !f.device && f.recall(&open) == nil && open.Mask&unix.STATX_NLINK != 0 && open.Nlink == 0 {
		return f.errDisplaced()
	}
	return nil
}

func (f *File) recall(stat *unix.Statx_t) error {
	return retry(func() error {
		return unix.Statx(f.fd, "", unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC, unix.STATX_INO|unix.STATX_NLINK, stat)
	})
}

func (f *File) errDisplaced() error {
	return fmt.Errorf("%w: %s was moved, deleted or replaced while in use; put it back, or before this process stops, copy it from /proc/%d/fd/%d",
		disk.ErrUnavailable, f.path, os.Getpid(), f.fd)
}

// InMemory reports whether the file lies in RAM, where no call can hang.
func (f *File) InMemory() bool { return f.inMemory }

// Sync makes durable what other handles wrote to the file, and its modification time.
func (f *File) Sync() error {
	if err := f.begin(0, 0, false); err != nil {
		return err
	}
	defer f.use.RUnlock()
	if err := f.sync(); err != nil {
		return err
	}
	return f.fail("flush", retry(func() error { return unix.Fsync(f.fd) }))
}
