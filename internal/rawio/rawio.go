// Package rawio reads and writes sockets without telling Go's scheduler. The
// calls cannot block, and an ordinary one wakes the runtime's monitor thread,
// which on a virtual machine costs as much as serving a request.
package rawio

import (
	"io"
	"net"
	"os"
	"syscall"
	"unsafe"
)

// NewReader returns a reader of conn for one goroutine at a time. It honours conn's deadlines.
func NewReader(conn net.Conn) io.Reader {
	tcp, ok := conn.(*net.TCPConn)
	if !ok {
		return conn
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return conn
	}
	r := &reader{raw: raw}
	r.attempt = r.readNow
	return r
}

type reader struct {
	raw     syscall.RawConn
	attempt func(fd uintptr) bool // readNow, bound once so that Read does not allocate
	into    []byte
	count   uintptr
	errno   syscall.Errno
}

func (r *reader) readNow(fd uintptr) (done bool) {
	for {
		r.count, _, r.errno = syscall.RawSyscall(syscall.SYS_READ, fd, uintptr(unsafe.Pointer(&r.into[0])), uintptr(len(r.into)))
		if r.errno != syscall.EINTR {
			return r.errno != syscall.EAGAIN
		}
	}
}

func (r *reader) Read(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	r.into = p
	err := r.raw.Read(r.attempt)
	r.into = nil
	switch {
	case err != nil:
		return 0, err
	case r.errno != 0:
		return 0, os.NewSyscallError("read", r.errno)
	case r.count == 0:
		return 0, io.EOF
	}
	return int(r.count), nil
}

// TryWrite sends as much of p as the socket takes at once. It leaves any error
// for the blocking write of the rest to find.
func TryWrite(fd uintptr, p []byte) (sent int) {
	count, _, errno := syscall.RawSyscall(syscall.SYS_WRITE, fd, uintptr(unsafe.Pointer(unsafe.SliceData(p))), uintptr(len(p)))
	if errno != 0 {
		return 0
	}
	return int(count)
}
