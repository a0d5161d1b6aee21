package disktier

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/sys/unix"

	"github.com/cardd/cardd/internal/leaf/sole"
)

// Reasons for which Open refuses a path.
var (
	ErrForeign = errors.New("it holds something other than a cardd cache; choose another path, or delete the file (a device: blkdiscard -z) if its contents may go")
	ErrLocked  = errors.New("it is in use by another process, or mounted; each node needs a cache disk of its own")
)

// errOverwritten is for a former cache whose head is no longer ours.
var errOverwritten = errors.New("its label was overwritten; delete the file (a device: blkdiscard -z) to use it again")

// ownerAttribute marks a file as once ours, whatever becomes of its bytes.
const ownerAttribute = "user.cardd.cache"

// device is the I/O that a running tier does.
type device interface {
	io.ReaderAt
	write(buffers [][]byte, off int64) error
	sync() error
	io.Closer
}

type file struct {
	*os.File
	fd      int
	size    int64
	regular bool
}

func openFile(path string, direct bool) (*file, error) {
	opened, err := sole.Open(path)
	if errors.Is(err, sole.ErrLocked) {
		return nil, ErrLocked
	} else if err != nil {
		return nil, err
	}
	f := &file{File: opened.File, fd: int(opened.Fd()), size: opened.Size, regular: opened.Regular}
	if direct {
		// Where the file system refuses, the page cache will do.
		_, _ = unix.FcntlInt(opened.Fd(), unix.F_SETFL, unix.O_DIRECT)
	}
	return f, nil
}

func (f *file) write(buffers [][]byte, off int64) error {
	for len(buffers) > 0 {
		n, err := unix.Pwritev(f.fd, buffers, off)
		if errors.Is(err, unix.EINTR) {
			continue
		} else if err != nil {
			return err
		}
		whole := n / len(buffers[0])
		if whole == 0 {
			return io.ErrShortWrite
		}
		off += int64(whole * len(buffers[0]))
		buffers = buffers[whole:]
	}
	return nil
}

func (f *file) sync() error { return unix.Fdatasync(f.fd) }

// identify decides whether the file may be used, and returns the seed if it
// holds a cache of this geometry. It changes nothing.
func (f *file) identify(g geometry, scratch []byte) (seed uint64, warm bool, err error) {
	head, tail := scratch[:pageSize], scratch[pageSize:2*pageSize]
	clear(scratch[:2*pageSize])
	if _, err := f.ReadAt(head, 0); err != nil && f.size >= pageSize {
		return 0, false, err
	}
	_, _ = f.ReadAt(tail, g.size-pageSize)
	if bytes.HasPrefix(head, []byte(magic)) {
		seed, warm = g.decodeLabel(head)
		if !warm && !intact(head) {
			seed, warm = g.decodeLabel(tail)
		}
		return seed, warm, nil
	}
	_, err = unix.Fgetxattr(f.fd, ownerAttribute, nil)
	wasOurs := err == nil || bytes.HasPrefix(tail, []byte(magic))
	switch blank, err := f.blank(scratch); {
	case blank || err != nil:
		return 0, false, err
	case wasOurs:
		return 0, false, errOverwritten
	}
	return 0, false, ErrForeign
}

// blank reports whether the file reads as zeros. It skips holes, reads the
// first 64 chunks of data and the last, and samples 256 between.
func (f *file) blank(chunk []byte) (bool, error) {
	step := int64(len(chunk))
	last := max(f.size-step+pageSize-1, 0) / pageSize * pageSize
	for off, chunks := int64(0), 0; off < f.size; chunks++ {
		if data, err := unix.Seek(f.fd, off, unix.SEEK_DATA); errors.Is(err, unix.ENXIO) {
			break
		} else if err == nil {
			off = data / pageSize * pageSize
		}
		n, err := f.ReadAt(chunk, off)
		if err != nil && off+int64(n) < f.size {
			return false, err
		}
		if bytes.Count(chunk[:n], []byte{0}) != n {
			return false, nil
		}
		if off >= last {
			break
		}
		if chunks == 64 {
			step = max(step, f.size/256/pageSize*pageSize)
		}
		off = min(off+step, last)
	}
	return true, nil
}

// claim gives a file its size, and its space if there is room.
func (f *file) claim(size int64) error {
	if !f.regular {
		return nil
	}
	_ = unix.Fsetxattr(f.fd, ownerAttribute, []byte{formatVersion}, 0)
	if err := f.Truncate(size); err != nil {
		return err
	}
	// A failed allocation would keep what it got, and leave the file system full.
	var fs unix.Statfs_t
	if unix.Fstatfs(f.fd, &fs) == nil && fs.Type != unix.TMPFS_MAGIC && fs.Bavail > uint64(size/fs.Bsize) {
		_ = unix.Fallocate(f.fd, 0, 0, size)
	}
	return nil
}

// allocate maps zeroed, page-aligned memory outside the Go heap.
func allocate(size int) ([]byte, error) {
	memory, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		return nil, fmt.Errorf("allocating %d bytes for its index and queue: %w", size, err)
	}
	return memory, nil
}
