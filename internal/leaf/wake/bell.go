package wake

import (
	"os"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Bell wakes one goroutine through Go's network poller. A channel would also
// wake an idle thread to look for work, which on a virtual machine costs as much
// as serving a request. With a Bell the ringer's own thread goes on with the
// waiter, so ring it just before you wait for something yourself.
//
// No other thread may be watching the network then. So the waiter must not go on
// to a system call that blocks, except on a goroutine that it starts for that.
type Bell struct {
	file *os.File
	raw  syscall.RawConn
	rung atomic.Bool
	// heard is bound once, so that Wait does not allocate.
	heard func(fd uintptr) bool
}

// NewBell takes a file descriptor, until Close.
func NewBell() (*Bell, error) {
	fd, err := unix.Eventfd(0, unix.EFD_NONBLOCK|unix.EFD_CLOEXEC)
	if err != nil {
		return nil, os.NewSyscallError("eventfd", err)
	}
	b := &Bell{file: os.NewFile(uintptr(fd), "bell")}
	b.heard = func(uintptr) bool { return b.rung.Swap(false) }
	if b.raw, err = b.file.SyscallConn(); err == nil {
		err = b.file.SetReadDeadline(time.Time{}) // fails if the poller did not take it
	}
	if err != nil {
		b.Close()
		return nil, err
	}
	return b, nil
}

// Ring ends the present Wait, or else the next.
func (b *Bell) Ring() {
	b.rung.Store(true)
	_ = b.raw.Control(strike) // fails only after Close
}

// strike is an edge to the poller each time, so the count is never read.
func strike(fd uintptr) {
	one := uint64(1)
	_, _, _ = syscall.RawSyscall(syscall.SYS_WRITE, fd, uintptr(unsafe.Pointer(&one)), unsafe.Sizeof(one))
}

// Wait reports false once the bell is closed.
func (b *Bell) Wait() bool { return b.raw.Read(b.heard) == nil }

// Close ends any Wait.
func (b *Bell) Close() { _ = b.file.Close() }
