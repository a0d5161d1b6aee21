package file

import (
	"errors"
	"fmt"
	"io/fs"

	"golang.org/x/sys/unix"

	"github.com/cardd/cardd/backend/internal/disk"
)

// fail names the file and the operation in err, and classifies it.
func (f *File) fail(op string, err error) error {
	if err == nil {
		return nil
	}
	if errors.Is(err, unix.EBADE) {
		f.conflicted.Store(true)
	}
	return classify(&fs.PathError{Op: op, Path: f.path, Err: err})
}

// classify adds the error of package disk that err stands for, if any.
func classify(err error) error {
	var errno unix.Errno
	if !errors.As(err, &errno) {
		return err
	}
	var kind error
	switch errno {
	case unix.ENOSPC, unix.EDQUOT, unix.EFBIG:
		kind = disk.ErrNoSpace
	case unix.EROFS:
		kind = disk.ErrReadOnly
	case unix.EBADE: // the block layer's word for a reservation conflict
		kind, err = disk.ErrFenced, fmt.Errorf("%w (a reservation conflict)", err)
	case unix.ESTALE, unix.ENOTCONN, unix.ETIMEDOUT, unix.ENODEV, unix.ENXIO, unix.ENOLINK, unix.ENOMEDIUM,
		unix.ESHUTDOWN, unix.ECONNABORTED, unix.ECONNRESET, unix.ECONNREFUSED, unix.EHOSTDOWN,
		unix.EHOSTUNREACH, unix.ENETDOWN, unix.ENETUNREACH, unix.EAGAIN, unix.ENOMEM:
		kind = disk.ErrUnavailable
	default:
		return err
	}
	return fmt.Errorf("%w: %w", kind, err)
}

// retry repeats a system call that a signal interrupted.
func retry(call func() error) error {
	for {
		if err := call(); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}
