// Package file is the backend for regular files and block devices.
package file

import (
	"errors"
	"fmt"
	"io"
	"os"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"github.com/cardd/cardd/backend/internal/disk"
	"github.com/cardd/cardd/internal/leaf/pagebuf"
)

// Options are those of backend.Open. Logger is not nil.
type Options struct {
	ReadOnly  bool
	Fence     bool
	FenceKey  uint64
	Logger    *zap.Logger
	FormerKey uint64
	Frozen    bool
}

// Open opens a regular file or a block device.
func Open(path string, o Options) (*File, error) {
	f := &File{path: path, log: o.Logger, readOnly: o.ReadOnly, fd: -1, tailFD: -1}
	f.pwrite, f.reservable = f.pwritePlain, f.wholeDevice
	if err := f.open(o); err != nil {
		f.Close()
		return nil, err
	}
	return f, nil
}

func (f *File) open(o Options) error {
	// Looking first keeps open from waiting on a FIFO or waking a tape drive.
	var named unix.Stat_t
	if err := retry(func() error { return unix.Stat(f.path, &named) }); err != nil {
		return f.fail("open", err)
	}
	f.device = named.Mode&unix.S_IFMT == unix.S_IFBLK
	f.number = named.Rdev
	if !f.device && named.Mode&unix.S_IFMT != unix.S_IFREG {
		return fmt.Errorf("%s is neither a regular file nor a block device", f.path)
	}
	fence := o.Fence && !o.ReadOnly
	flags := unix.O_RDWR
	if o.ReadOnly {
		flags = unix.O_RDONLY
	}
	if fence && f.device {
		flags |= unix.O_EXCL
	}
	// Asked for at the open, O_DIRECT declines an NFS delegation. The server
	// would make the next opener wait for a dead host to return it.
	if !f.device && onNFS(f.path) {
		flags |= unix.O_DIRECT
		f.localLocks = locksStayLocal(named.Dev)
		if err := checkAIO(); err == nil {
			f.pwrite = pwriteLocked
		} else if fence {
			o.Logger.Warn("without asynchronous I/O, a killed node's write can outlive its NFS lock", zap.String("path", f.path), zap.Error(err))
		}
	}
	var err error
	if f.fd, err = openFD(f.path, flags); errors.Is(err, unix.EBUSY) && f.claimPartitions(named.Rdev) {
		f.fd, err = openFD(f.path, flags&^unix.O_EXCL)
	}
	if errors.Is(err, unix.EBUSY) {
		return f.errClaimed()
	} else if err != nil {
		return f.fail("open", err)
	}
	if fence {
		err = f.fence(named.Rdev, o)
	} else if o.Frozen && o.ReadOnly && !f.device {
		err = f.freeze()
	}
	if err != nil {
		return err
	}
	// The size is read behind the fence, when no other writer can change it.
	if err := f.Refresh(); err != nil {
		return err
	}
	f.aligner = disk.NewAligner(f, f.goDirect(o.Logger))
	if !o.ReadOnly && f.Size()%f.aligner.Block != 0 {
		return f.openTail()
	}
	return nil
}

func (f *File) errClaimed() error {
	return fmt.Errorf("%w: %s is mounted, or claimed by another program on this host; unmount it, or hide it from this host's LVM and RAID", disk.ErrFenced, f.path)
}

func onNFS(path string) bool {
	var fs unix.Statfs_t
	return unix.Statfs(path, &fs) == nil && fs.Type == unix.NFS_SUPER_MAGIC
}

func openFD(path string, flags int) (fd int, err error) {
	err = retry(func() error {
		fd, err = unix.Open(path, flags|unix.O_CLOEXEC|unix.O_NOCTTY, 0)
		return err
	})
	return fd, err
}

// goDirect turns O_DIRECT on where it has a use, and returns what I/O must
// then be aligned to.
func (f *File) goDirect(log *zap.Logger) disk.Alignment {
	page := int64(os.Getpagesize())
	var fs unix.Statfs_t
	if f.device || unix.Fstatfs(f.fd, &fs) != nil {
		fs.Type = 0
	}
	if fs.Type == unix.TMPFS_MAGIC || fs.Type == unix.RAMFS_MAGIC {
		f.coherent, f.inMemory = true, true // the page cache is the medium
		return disk.Alignment{Block: 1, Memory: 1, Hole: 1}
	}
	block, memory := int64(pagebuf.Align), int64(pagebuf.Align)
	var stat unix.Statx_t
	switch {
	case fs.Type == unix.NFS_SUPER_MAGIC:
		block, memory = 1, 1 // its client has no constraints
	case unix.Statx(f.fd, "", unix.AT_EMPTY_PATH, unix.STATX_DIOALIGN, &stat) == nil && stat.Mask&unix.STATX_DIOALIGN != 0:
		// Some kernels want each piece of a buffer that spans pages to be a
		// whole number of blocks, whatever they report for memory.
		block = int64(stat.Dio_offset_align)
		memory = max(int64(stat.Dio_mem_align), min(block, pagebuf.Align))
	case f.device:
		if sector, err := unix.IoctlGetUint32(f.fd, unix.BLKSSZGET); err == nil {
			block, memory = int64(sector), min(int64(sector), pagebuf.Align)
		}
	}
	if block > 0 && memory <= pagebuf.Align {
		_, err := unix.FcntlInt(uintptr(f.fd), unix.F_SETFL, unix.O_DIRECT)
		f.coherent = err == nil
	}
	if !f.coherent {
		log.Warn("the file system has no direct I/O; do not share this file between hosts", zap.String("path", f.path))
		return disk.Alignment{Block: 1, Memory: 1, Hole: 1}
	}
	return disk.Alignment{Block: block, Memory: memory, Hole: max(block, page)}
}

// openTail opens the file again, without O_DIRECT.
func (f *File) openTail() (err error) {
	if f.tailFD >= 0 {
		return nil
	}
	fd, err := openFD(f.path, unix.O_RDWR|unix.O_DSYNC)
	if err != nil {
		return f.fail("open", err)
	}
	var first, second unix.Stat_t
	if unix.Fstat(f.fd, &first) != nil || unix.Fstat(fd, &second) != nil || first.Dev != second.Dev || first.Ino != second.Ino {
		unix.Close(fd)
		return fmt.Errorf("%s was replaced while open", f.path)
	}
	_ = unix.Fadvise(fd, 0, 0, unix.FADV_RANDOM) // advice only: no read-ahead
	f.tailFD = fd
	return nil
}

// stat asks the server of a network file system, not the attribute cache.
func (f *File) stat() (size int64, modified unix.StatxTimestamp, err error) {
	if f.device {
		size, err = unix.Seek(f.fd, 0, io.SeekEnd)
		return size, modified, f.fail("measure", err)
	}
	var stat unix.Statx_t
	err = retry(func() error {
		return unix.Statx(f.fd, "", unix.AT_EMPTY_PATH|unix.AT_STATX_FORCE_SYNC, unix.STATX_SIZE|unix.STATX_MTIME, &stat)
	})
	return int64(stat.Size), stat.Mtime, f.fail("stat", err)
}

// Coherent reports whether no page cache stands between this handle and the medium.
func (f *File) Coherent() bool { return f.coherent }

// Capabilities tests the file without disturbing a holder of its fence.
func (f *File) Capabilities() (direct, locks, reservations bool) {
	query := lockRange(unix.F_RDLCK, lockBytes[0])
	locks = unix.FcntlFlock(uintptr(f.fd), unix.F_OFD_GETLK, &query) == nil
	if device := f.reservable(); device != nil {
		_, err := device.holder()
		reservations = err == nil
	}
	return f.coherent, locks, reservations
}
