package file

import (
	"errors"
	"math"
	"runtime"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"
)

// The NFS client goes on retrying a write after its process is killed. It fails
// that write if the file's lock was lost meanwhile, but only while the lock is
// still on its books, and death takes it off. The write would then land over a
// successor's. An asynchronous write keeps the file open, and so locked, until it ends.

// From linux/aio_abi.h, for little-endian machines.
type (
	aioContext uintptr

	aioRequest struct {
		tag, _         uint64 // data, then key and flags
		opcode, _      uint16
		fd             uint32
		buffer, length uint64
		offset         int64
		_              [2]uint64
	}

	aioEvent struct {
		tag, _    uint64
		result, _ int64
	}
)

const aioRead, aioWrite = 0, 1

// contextPool keeps the contexts that it has made. To destroy one takes milliseconds.
type contextPool struct {
	depth uintptr
	limit int

	mu   sync.Mutex
	made int
	idle []aioContext
}

// writeContexts has one for each write that has ever run at once.
var writeContexts = contextPool{depth: 1, limit: math.MaxInt}

func (p *contextPool) take() (c aioContext, err error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if last := len(p.idle) - 1; last >= 0 {
		c, p.idle = p.idle[last], p.idle[:last]
		return c, nil
	}
	if p.made == p.limit {
		return 0, unix.EAGAIN
	}
	if _, _, errno := unix.Syscall(unix.SYS_IO_SETUP, p.depth, uintptr(unsafe.Pointer(&c)), 0); errno != 0 {
		return 0, errno
	}
	p.made++
	return c, nil
}

func (p *contextPool) put(c aioContext) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.idle = append(p.idle, c)
}

// submit needs a request that is not on a stack.
func (c aioContext) submit(request *aioRequest) error {
	if _, _, errno := unix.Syscall(unix.SYS_IO_SUBMIT, uintptr(c), 1, uintptr(unsafe.Pointer(&request))); errno != 0 {
		return errno
	}
	return nil
}

// await returns how many of events it filled, at least one.
func (c aioContext) await(events []aioEvent) int {
	// With a sound context, only a signal ends the wait early.
	for {
		n, errno := getEventsWaiting(c, events)
		if errno == 0 && n > 0 {
			return n
		}
		if errno != 0 && !errors.Is(errno, unix.EINTR) {
			panic("io_getevents: " + errno.Error()) // the kernel may still be using a buffer
		}
	}
}

// checkAIO fails if the kernel or a sandbox does not offer asynchronous I/O.
func checkAIO() error {
	c, err := writeContexts.take()
	if err == nil {
		writeContexts.put(c)
	}
	return err
}

// pwriteLocked is unix.Pwrite that keeps the file's lock until the write has ended.
func pwriteLocked(fd int, p []byte, off int64) (int, error) {
	c, err := writeContexts.take()
	if err != nil {
		return 0, err
	}
	request := &aioRequest{opcode: aioWrite, fd: uint32(fd), length: uint64(len(p)), offset: off}
	var pin runtime.Pinner
	pin.Pin(&p[0])
	pin.Pin(request)
	defer pin.Unpin()
	defer writeContexts.put(c)
	request.buffer = uint64(uintptr(unsafe.Pointer(&p[0])))
	if err := c.submit(request); err != nil {
		return 0, err
	}
	var events [1]aioEvent
	c.await(events[:])
	event := events[0]
	if event.result < 0 {
		return 0, unix.Errno(-event.result)
	}
	return int(event.result), nil
}
