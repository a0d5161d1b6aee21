package admin

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/leaf/text"
)

const (
	socketName = "admin.sock"
	minToken   = 16
)

func tokenPath(c *conf.Config) string {
	return cmp.Or(c.Admin.TokenFile, filepath.Join(c.DataDir, "admin.token"))
}

// ReadToken returns the admin token of the node that c configures.
func ReadToken(c *conf.Config) (string, error) {
	token, err := text.ReadSecret(tokenPath(c))
	if err == nil && (len(token) < minToken || strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' })) {
		return "", fmt.Errorf("%s holds no good token; write one word of at least %d ASCII characters to it, such as `cardd keygen` prints", tokenPath(c), minToken)
	}
	return token, err
}

func ensureToken(c *conf.Config) (string, error) {
	path := tokenPath(c)
	// A crash during the first start can leave the file empty.
	if info, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) || err == nil && info.Size() == 0 {
		if err := os.WriteFile(path, []byte(rand.Text()+"\n"), 0o600); err != nil {
			return "", err
		}
	}
	return ReadToken(c)
}

func socketPath(dataDir string) string { return filepath.Join(dataDir, socketName) }

// withSocketAddress calls use with a name for the socket that fits in the 108
// bytes of a Unix address, however deep the directory lies.
func withSocketAddress[T any](dataDir string, use func(address string) (T, error)) (none T, _ error) {
	if path := socketPath(dataDir); len(path) < len(unix.RawSockaddrUnix{}.Path) {
		return use(path)
	}
	dir, err := unix.Open(dataDir, unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return none, &fs.PathError{Op: "open", Path: dataDir, Err: err}
	}
	defer unix.Close(dir)
	return use(fmt.Sprintf("/proc/self/fd/%d/%s", dir, socketName))
}

func listenSocket(dataDir string) (net.Listener, error) {
	if err := os.Remove(socketPath(dataDir)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	// The mode is set before the bind, so the socket is never open to others.
	private := net.ListenConfig{Control: func(_, _ string, c syscall.RawConn) error {
		var modeErr error
		err := c.Control(func(fd uintptr) { modeErr = unix.Fchmod(int(fd), 0o600) })
		return errors.Join(err, modeErr)
	}}
	l, err := withSocketAddress(dataDir, func(address string) (net.Listener, error) {
		return private.Listen(context.Background(), "unix", address)
	})
	if err == nil {
		l.(*net.UnixListener).SetUnlinkOnClose(false)
	}
	return l, err
}

// DialSocket connects to the node that runs from dataDir.
func DialSocket(ctx context.Context, dataDir string) (net.Conn, error) {
	return withSocketAddress(dataDir, func(address string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", address)
	})
}
