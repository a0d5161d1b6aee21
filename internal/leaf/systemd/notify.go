// Package systemd speaks to the service manager, as sd_notify(3) describes.
package systemd

import (
	"errors"
	"os"
	"runtime"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/cardd/cardd/internal/leaf/text"
)

func address() string { return os.Getenv("NOTIFY_SOCKET") }

// Listens reports whether systemd runs this process, and takes its notices.
func Listens() bool { return address() != "" }

// Notify sends assignments, with a file unless that is nil. It waits a second for room.
func Notify(file *os.File, assignments ...string) error {
	if !Listens() {
		return nil
	}
	socket, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(socket)
	if err := unix.SetsockoptTimeval(socket, unix.SOL_SOCKET, unix.SO_SNDTIMEO, &unix.Timeval{Sec: 1}); err != nil {
		return err
	}
	var message strings.Builder
	for _, assignment := range assignments {
		message.WriteString(text.Safe(assignment) + "\n")
	}
	var rights []byte
	if file != nil {
		rights = unix.UnixRights(int(file.Fd()))
		defer runtime.KeepAlive(file)
	}
	for {
		if err := unix.Sendmsg(socket, []byte(message.String()), rights, &unix.SockaddrUnix{Name: address()}, unix.MSG_NOSIGNAL); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}
