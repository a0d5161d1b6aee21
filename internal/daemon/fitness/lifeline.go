package fitness

import (
	"errors"
	"io/fs"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// Lifelines is a handle on the empty file whose bytes the nodes lock to show
// that they live. All its calls can hang. It is no os.File, since the garbage
// collector must never close it.
type Lifelines struct{ fd int }

// OpenLifelines opens the file among the notes beside a layer. Only a node that locks it should create it.
func OpenLifelines(layer string, create bool) (Lifelines, error) {
	path, flags := filepath.Join(filepath.Dir(layer), ".cardd", "lifelines"), unix.O_RDWR|unix.O_CLOEXEC|unix.O_NOFOLLOW
	if create {
		flags |= unix.O_CREAT
	}
	// O_DIRECT declines an NFS delegation, under which the client would answer for locks by itself.
	fd, err := unix.Open(path, flags|unix.O_DIRECT, 0o600)
	if errors.Is(err, unix.EINVAL) {
		fd, err = unix.Open(path, flags, 0o600)
	}
	if err != nil {
		return Lifelines{-1}, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	return Lifelines{fd}, nil
}

// Lock holds a byte until Close, or the end of the process.
func (l Lifelines) Lock(at int64) error {
	return unix.FcntlFlock(uintptr(l.fd), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK, Start: at, Len: 1})
}

// Held reports whether another handle has locked a byte. It takes no lock, which another witness could mistake for that one.
func (l Lifelines) Held(at int64) (bool, error) {
	query := unix.Flock_t{Type: unix.F_WRLCK, Start: at, Len: 1}
	err := unix.FcntlFlock(uintptr(l.fd), unix.F_OFD_GETLK, &query)
	return query.Type != unix.F_UNLCK, err
}

// Close frees the lock.
func (l Lifelines) Close() { _ = unix.Close(l.fd) } // nothing was written
