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

// rawConn is nil unless conn is a plain socket.
func rawConn(conn net.Conn) syscall.RawConn {
	if tcp, ok := conn.(*net.TCPConn); ok {
		if raw, err := tcp.SyscallConn(); err == nil {
			return raw
		}
	}
	return nil
}

// NewReader returns a reader of conn for one goroutine at a time. It honours conn's deadlines.
func NewReader(conn net.Conn) io.Reader {
	r := &reader{raw: rawConn(conn)}
	if r.raw == nil {
		return conn
	}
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

// maxVectors is IOV_MAX, the most pieces that one writev takes.
const maxVectors = 1024

// Writer sends without waiting, for one goroutine at a time.
type Writer struct {
	raw     syscall.RawConn
	attempt func(fd uintptr) bool // writeNow, bound once so that Try does not allocate
	vectors []syscall.Iovec
	count   int
}

// NewWriter returns a Writer, which sends nothing unless conn is a plain socket.
func NewWriter(conn net.Conn) *Writer {
	w := &Writer{raw: rawConn(conn)}
	w.attempt = w.writeNow
	return w
}

func (w *Writer) writeNow(fd uintptr) (done bool) {
	count, _, errno := syscall.RawSyscall(syscall.SYS_WRITEV, fd, uintptr(unsafe.Pointer(unsafe.SliceData(w.vectors))), uintptr(len(w.vectors)))
	if errno == 0 {
		w.count = int(count)
	}
	return true
}

// Try sends what the socket takes at once, and returns the rest in the memory
// of pieces. It leaves any error for the blocking write of the rest to find.
func (w *Writer) Try(pieces net.Buffers) (rest net.Buffers) {
	if w.raw == nil {
		return pieces
	}
	w.vectors, w.count = w.vectors[:0], 0
	for _, piece := range pieces[:min(len(pieces), maxVectors)] {
		vector := syscall.Iovec{Base: unsafe.SliceData(piece)}
		vector.SetLen(len(piece))
		w.vectors = append(w.vectors, vector)
	}
	_ = w.raw.Write(w.attempt)
	clear(w.vectors)
	for sent := w.count; len(pieces) > 0; pieces = pieces[1:] {
		if sent < len(pieces[0]) {
			pieces[0] = pieces[0][sent:]
			break
		}
		sent -= len(pieces[0])
	}
	return pieces
}

// Wrap returns conn for one reader and one writer at a time, as TLS uses it.
func Wrap(conn net.Conn) net.Conn {
	return &wrapped{Conn: conn, source: NewReader(conn), direct: NewWriter(conn)}
}

type wrapped struct {
	net.Conn
	source io.Reader
	direct *Writer
}

func (c *wrapped) Read(p []byte) (int, error) { return c.source.Read(p) }

func (c *wrapped) Write(p []byte) (int, error) {
	rest := c.direct.Try(net.Buffers{p})
	if len(rest) == 0 {
		return len(p), nil
	}
	n, err := c.Conn.Write(rest[0])
	return len(p) - len(rest[0]) + n, err
}
