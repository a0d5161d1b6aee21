// Package localsocket makes and finds Unix sockets that only their owner may use, in directories of any depth.
package localsocket

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"
)

// withAddress calls use with a name for the socket that fits in the 108 bytes of a Unix address.
func withAddress[T any](dir, name string, use func(address string) (T, error)) (none T, _ error) {
	if path := filepath.Join(dir, name); len(path) < len(unix.RawSockaddrUnix{}.Path) {
		return use(path)
	}
	fd, err := unix.Open(dir, unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return none, &fs.PathError{Op: "open", Path: dir, Err: err}
	}
	defer unix.Close(fd)
	return use(fmt.Sprintf("/proc/self/fd/%d/%s", fd, name))
}

// Listen replaces any socket of that name. Closing the listener leaves its file.
func Listen(dir, name string) (*net.UnixListener, error) {
	if err := os.Remove(filepath.Join(dir, name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	// The mode is set before the bind, so the socket is never open to others.
	private := net.ListenConfig{Control: func(_, _ string, c syscall.RawConn) error {
		var modeErr error
		err := c.Control(func(fd uintptr) { modeErr = unix.Fchmod(int(fd), 0o600) })
		return errors.Join(err, modeErr)
	}}
	l, err := withAddress(dir, name, func(address string) (net.Listener, error) {
		return private.Listen(context.Background(), "unix", address)
	})
	if err != nil {
		return nil, err
	}
	listener := l.(*net.UnixListener)
	listener.SetUnlinkOnClose(false)
	return listener, nil
}

// Dial connects to the socket of that name.
func Dial(ctx context.Context, dir, name string) (net.Conn, error) {
	return withAddress(dir, name, func(address string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", address)
	})
}
