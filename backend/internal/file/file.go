package file

import (
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"github.com/cardd/cardd/backend/internal/disk"
)

// File is an open regular file or block device.
type File struct {
	path     string
	log      *zap.Logger
	readOnly bool
	device   bool
	number   uint64 // of a device
	coherent bool   // no page cache stands between this handle and the medium
	inMemory bool
	// localLocks is set on a mount whose locks other hosts do not see.
	localLocks bool
	pwrite     func(fd int, p []byte, off int64) (int, error)
	// reservable returns nil unless the file is a whole device.
	reservable func() reservable
	aligner    *disk.Aligner
	size       atomic.Int64
	transfers  atomic.Int32 // that are in the kernel
	reads      readQueue

	// use is shared by all I/O, so that Close gives up the fence only when
	// none is running.
	use         sync.RWMutex
	fd          int
	locked      bool
	reservation *reservation
	enlistment  *enlistment
	// claims are exclusive opens of the device or of its partitions.
	claims []int

	keepsReservation atomic.Bool
	// conflicted is set once the device has refused a write for a reservation.
	conflicted atomic.Bool

	tailMu sync.Mutex
	tailFD int

	growMu  sync.Mutex
	flushes disk.FlushGroup
	// flushErr is for good: the kernel reports a lost write only once.
	flushErr atomic.Pointer[error]
}

// Size is the length in bytes.
func (f *File) Size() int64 { return f.size.Load() }

// begin takes a share of use unless it fails.
func (f *File) begin(off, length int64, writes bool) error {
	if writes && f.readOnly {
		return disk.ErrReadOnly
	}
	if err := disk.CheckRange(f.Size(), off, length); err != nil {
		return err
	}
	f.use.RLock()
	if f.fd < 0 {
		f.use.RUnlock()
		return disk.ErrClosed
	}
	return nil
}

// Read fills p.
func (f *File) Read(p []byte, off int64) error {
	if err := f.begin(off, int64(len(p)), false); err != nil {
		return err
	}
	defer f.use.RUnlock()
	return f.fail("read", f.aligner.Read(p, off))
}

// Write stores p.
func (f *File) Write(p []byte, off int64) error {
	if err := f.begin(off, int64(len(p)), true); err != nil {
		return err
	}
	defer f.use.RUnlock()
	return f.fail("write", f.aligner.Write(p, off))
}

// Trim zeroes the range, with a hole where it can.
func (f *File) Trim(off, length int64) error {
	if err := f.begin(off, length, true); err != nil {
		return err
	}
	defer f.use.RUnlock()
	return f.fail("trim", f.aligner.Trim(off, length))
}

// ReadAligned implements disk.Medium. The last block may pass the file's end.
func (f *File) ReadAligned(p []byte, off int64) error {
	want := int(min(int64(len(p)), f.Size()-off))
	for done := 0; done < want; {
		n, err := f.pread(f.fd, p[done:], off+int64(done))
		switch {
		case errors.Is(err, unix.EINTR):
		case err != nil:
			return err
		case n == 0:
			return errors.New("the file was truncated while in use")
		default:
			done += n
		}
	}
	clear(p[want:])
	return nil
}

// WriteAligned implements disk.Medium. A direct write of a last, partial block
// would lengthen the file, so that block's page goes through the page cache.
func (f *File) WriteAligned(p []byte, off int64) error {
	size := f.Size()
	tail := disk.RoundDown(size, f.aligner.Hole)
	if size&(f.aligner.Block-1) == 0 || off+int64(len(p)) <= tail {
		return writeAll(f.pwrite, f.fd, p, off)
	}
	direct := max(tail-off, 0)
	if err := writeAll(f.pwrite, f.fd, p[:direct], off); err != nil {
		return err
	}
	f.tailMu.Lock()
	defer f.tailMu.Unlock()
	// A cached copy of the page may predate another host's writes.
	if err := unix.Fadvise(f.tailFD, tail, 0, unix.FADV_DONTNEED); err != nil {
		return err
	}
	return writeAll(unix.Pwrite, f.tailFD, p[direct:min(int64(len(p)), size-off)], off+direct)
}

func writeAll(pwrite func(int, []byte, int64) (int, error), fd int, p []byte, off int64) error {
	for len(p) > 0 {
		n, err := pwrite(fd, p, off)
		switch {
		case errors.Is(err, unix.EINTR):
		case err != nil:
			return err
		case n == 0:
			return io.ErrShortWrite
		default:
			p, off = p[n:], off+int64(n)
		}
	}
	return nil
}

// ZeroAligned implements disk.Medium. On a device too, a punched hole promises
// zeros, which a plain discard does not.
func (f *File) ZeroAligned(off, length int64) error {
	return retry(func() error {
		return unix.Fallocate(f.fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, off, length)
	})
}

// Flush makes earlier writes durable. After one failure it always fails.
func (f *File) Flush() error {
	if err := f.begin(0, 0, false); err != nil {
		return err
	}
	defer f.use.RUnlock()
	if f.readOnly {
		return nil
	}
	if err := f.sync(); err != nil {
		return err
	}
	return f.checkLinked()
}

// fdatasync is a variable so that tests can make it fail.
var fdatasync = unix.Fdatasync

func (f *File) sync() error {
	return f.flushes.Do(func() error {
		if failed := f.flushErr.Load(); failed != nil {
			return *failed
		}
		err := f.fail("flush", retry(func() error { return fdatasync(f.fd) }))
		if err != nil {
			f.flushErr.Store(&err)
		}
		return err
	})
}

// Mapped finds holes with SEEK_DATA and SEEK_HOLE.
func (f *File) Mapped(off, length int64) (run int64, mapped bool, err error) {
	if err := f.begin(off, length, false); err != nil {
		return 0, false, err
	}
	defer f.use.RUnlock()
	if f.device {
		return length, true, nil
	}
	data, err := unix.Seek(f.fd, off, unix.SEEK_DATA)
	if errors.Is(err, unix.ENXIO) {
		// No data follows. That is a hole only if the file is still as long.
		size, _, err := f.stat()
		return length, size < off+length, err
	}
	if err != nil {
		return length, true, nil
	}
	if data > off {
		return min(length, data-off), false, nil
	}
	if hole, err := unix.Seek(f.fd, off, unix.SEEK_HOLE); err == nil && hole > off {
		length = min(length, hole-off)
	}
	return length, true, nil
}

// Grow lengthens a writable file. Anything else must have been enlarged already.
func (f *File) Grow(size int64) error {
	f.growMu.Lock()
	defer f.growMu.Unlock()
	if size <= f.Size() {
		return nil
	}
	if (size|f.Size())%f.aligner.Block != 0 {
		// The page that bypasses direct I/O is about to move.
		f.use.Lock()
		defer f.use.Unlock()
	} else {
		f.use.RLock()
		defer f.use.RUnlock()
	}
	if f.fd < 0 {
		return disk.ErrClosed
	}
	actual, _, err := f.stat()
	switch {
	case err != nil:
		return err
	case !f.device && !f.readOnly:
		err = f.lengthen(actual, size)
	case actual >= size:
		size = actual
	case f.device:
		err = fmt.Errorf("%w: %s has %d bytes, not %d; enlarge the device first", disk.ErrNoSpace, f.path, actual, size)
	default:
		err = disk.ErrReadOnly
	}
	if err == nil {
		f.size.Store(size)
	}
	return err
}

func (f *File) lengthen(actual, size int64) error {
	if size%f.aligner.Block != 0 {
		if err := f.openTail(); err != nil {
			return err
		}
	}
	if actual < size {
		if err := retry(func() error { return unix.Ftruncate(f.fd, size) }); err != nil {
			return f.fail("grow", err)
		}
	}
	return f.sync()
}

// Refresh lets a reader see what the file's writer has appended.
func (f *File) Refresh() error {
	f.growMu.Lock()
	defer f.growMu.Unlock()
	if err := f.begin(0, 0, false); err != nil {
		return err
	}
	defer f.use.RUnlock()
	size, _, err := f.stat()
	if err == nil && size > f.Size() {
		f.size.Store(size)
	}
	return err
}

// Check fails if this handle is of no more use, or the medium is out of reach.
func (f *File) Check() error {
	if err := f.begin(0, 0, false); err != nil {
		return err
	}
	defer f.use.RUnlock()
	if failed := f.flushErr.Load(); failed != nil {
		return *failed
	}
	want := f.Size()
	size, _, err := f.stat()
	if err == nil && size < want {
		return fmt.Errorf("%w: %s shrank from %d to %d bytes", disk.ErrUnavailable, f.path, want, size)
	}
	return err
}

// Fingerprint changes when the content may have.
func (f *File) Fingerprint() (string, error) {
	if f.device {
		return disk.Sample(f)
	}
	if err := f.begin(0, 0, false); err != nil {
		return "", err
	}
	defer f.use.RUnlock()
	size, modified, err := f.stat()
	if err != nil {
		return "", err
	}
	return fmt.Sprintf("file1:%d:%d.%09d", size, modified.Sec, modified.Nsec), nil
}

// Close waits for running I/O, then releases the fence.
func (f *File) Close() error {
	f.use.Lock()
	defer f.use.Unlock()
	if f.fd < 0 {
		f.dropClaims()
		return nil
	}
	if f.tailFD >= 0 {
		unix.Close(f.tailFD)
	}
	err := errors.Join(f.unfence(), unix.Close(f.fd))
	f.fd, f.tailFD = -1, -1
	return f.fail("close", err)
}
