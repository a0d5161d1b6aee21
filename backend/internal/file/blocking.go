package file

import (
	"runtime"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Go takes a system call to be short, and leaves the goroutine its processor
// until the runtime's monitor notices otherwise. Direct I/O always waits, so the
// disk's queue would be hardly deeper than the host has cores. The runtime keeps
// these two functions linkable for such calls; see go.dev/issue/67401.

//go:linkname entersyscallblock runtime.entersyscallblock
func entersyscallblock()

//go:linkname exitsyscall runtime.exitsyscall
func exitsyscall()

// transferWaiting gives its processor away at once. Its stack must not grow meanwhile.
//
//go:nosplit
//go:norace
func transferWaiting(trap uintptr, fd int, p []byte, off int64) (int, error) {
	entersyscallblock()
	n, _, errno := syscall.RawSyscall6(trap, uintptr(fd), uintptr(unsafe.Pointer(unsafe.SliceData(p))), uintptr(len(p)), uintptr(off), 0, 0)
	exitsyscall()
	runtime.KeepAlive(p)
	if errno != 0 {
		return 0, errno
	}
	return int(n), nil
}

// getEventsWaiting is like transferWaiting.
//
//go:nosplit
//go:norace
func getEventsWaiting(c aioContext, events []aioEvent) (int, syscall.Errno) {
	entersyscallblock()
	n, _, errno := syscall.RawSyscall6(unix.SYS_IO_GETEVENTS, uintptr(c), 1, uintptr(len(events)), uintptr(unsafe.Pointer(unsafe.SliceData(events))), 0, 0)
	exitsyscall()
	runtime.KeepAlive(events)
	return int(n), errno
}

// On a 32-bit machine an offset takes two arguments.
const offsetFitsWord = unsafe.Sizeof(uintptr(0)) == 8

// pread is unix.Pread.
func (f *File) pread(fd int, p []byte, off int64) (int, error) {
	defer f.transfers.Add(-1)
	if !f.hasQueue() {
		return unix.Pread(fd, p, off)
	}
	if n, queued, err := f.reads.read(fd, p, off); queued {
		return n, err
	}
	return transferWaiting(unix.SYS_PREAD64, fd, p, off)
}

// pwritePlain is unix.Pwrite.
func (f *File) pwritePlain(fd int, p []byte, off int64) (int, error) {
	defer f.transfers.Add(-1)
	if f.hasQueue() {
		return transferWaiting(unix.SYS_PWRITE64, fd, p, off)
	}
	return unix.Pwrite(fd, p, off)
}

// hasQueue counts a transfer in, and reports whether it is one of several that
// wait for a disk. A lone one has nothing to give its processor to.
func (f *File) hasQueue() bool {
	return f.transfers.Add(1) > 1 && f.coherent && !f.inMemory && offsetFitsWord
}
