// Package sole opens a local file or block device that a node uses alone.
package sole

import (
	"errors"
	"io"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// ErrLocked means that something else has the file or device.
var ErrLocked = errors.New("it is in use by another process, or mounted")

// File is open and locked.
type File struct {
	*os.File
	Regular bool
	// Size is as it was when opened.
	Size int64
}

// Open creates a file that is missing, and changes nothing in one that is there.
func Open(path string) (*File, error) {
	flags := os.O_RDWR | os.O_CREATE
	switch info, err := os.Stat(path); {
	case err != nil:
		// A missing device must not become a file in the RAM behind /dev.
		if strings.HasPrefix(path, "/dev/") && !strings.HasPrefix(path, "/dev/shm/") {
			return nil, err
		}
	case info.Mode().Type() == os.ModeDevice:
		flags = os.O_RDWR | os.O_EXCL
	case !info.Mode().IsRegular():
		return nil, errors.New("it is neither a file nor a block device")
	}
	opened, err := os.OpenFile(path, flags, 0o600)
	if errors.Is(err, unix.EBUSY) {
		return nil, ErrLocked
	} else if err != nil {
		return nil, err
	}
	f := &File{File: opened, Regular: flags&os.O_CREATE != 0}
	// The whole-file lock also conflicts with QEMU's and with a volume's fence.
	err = unix.FcntlFlock(opened.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK})
	if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EACCES) {
		err = ErrLocked
	}
	if err == nil {
		f.Size, err = f.Seek(0, io.SeekEnd)
	}
	if err != nil {
		f.Close()
		return nil, err
	}
	return f, nil
}

// Sync leaves out the metadata that reading does not need. It is safe beside Close.
func (f *File) Sync() error {
	raw, err := f.SyscallConn()
	if err != nil {
		return err
	}
	var syncErr error
	return errors.Join(raw.Control(func(fd uintptr) { syncErr = unix.Fdatasync(int(fd)) }), syncErr)
}
