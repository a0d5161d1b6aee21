package file

import (
	"errors"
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
		_              [2]uint64 // data, key and flags
		opcode, _      uint16
		fd             uint32
		buffer, length uint64
		offset         int64
		_              [2]uint64
	}

	aioEvent struct {
		_         [2]uint64 // data and request
		result, _ int64
	}
)

const aioWrite = 1

// idleContexts holds one for each write that has ever run at once. To destroy one takes milliseconds.
var idleContexts struct {
	sync.Mutex
	all []aioContext
}

func takeContext() (c aioContext, err error) {
	idleContexts.Lock()
	defer idleContexts.Unlock()
	if last := len(idleContexts.all) - 1; last >= 0 {
		c, idleContexts.all = idleContexts.all[last], idleContexts.all[:last]
	} else if _, _, errno := unix.Syscall(unix.SYS_IO_SETUP, 1, uintptr(unsafe.Pointer(&c)), 0); errno != 0 {
		return 0, errno
	}
	return c, nil
}

func (c aioContext) release() {
	idleContexts.Lock()
	defer idleContexts.Unlock()
	idleContexts.all = append(idleContexts.all, c)
}

// checkAIO fails if the kernel or a sandbox does not offer asynchronous I/O.
func checkAIO() error {
	c, err := takeContext()
	if err == nil {
		c.release()
	}
	return err
}

// pwriteLocked is unix.Pwrite that keeps the file's lock until the write has ended.
func pwriteLocked(fd int, p []byte, off int64) (int, error) {
	c, err := takeContext()
	if err != nil {
		return 0, err
	}
	request := &aioRequest{opcode: aioWrite, fd: uint32(fd), length: uint64(len(p)), offset: off}
	var pin runtime.Pinner
	pin.Pin(&p[0])
	pin.Pin(request)
	defer pin.Unpin()
	defer c.release()
	request.buffer = uint64(uintptr(unsafe.Pointer(&p[0])))
	if _, _, errno := unix.Syscall(unix.SYS_IO_SUBMIT, uintptr(c), 1, uintptr(unsafe.Pointer(&request))); errno != 0 {
		return 0, errno
	}
	// With a sound context, only a signal ends the wait early.
	var event aioEvent
	for n := uintptr(0); n != 1; {
		var errno unix.Errno
		if n, _, errno = unix.Syscall6(unix.SYS_IO_GETEVENTS, uintptr(c), 1, 1, uintptr(unsafe.Pointer(&event)), 0, 0); errno != 0 && !errors.Is(errno, unix.EINTR) {
			panic("io_getevents: " + errno.Error()) // the kernel may still be using p
		}
	}
	if event.result < 0 {
		return 0, unix.Errno(-event.result)
	}
	return int(event.result), nil
}
