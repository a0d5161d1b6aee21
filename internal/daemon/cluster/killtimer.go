package cluster

import (
	"fmt"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// killTimer is a POSIX timer that sends this process SIGKILL. The kernel
// delivers that even to a stopped process.
type killTimer struct{ id int32 }

// sigevent is the kernel's struct on 64-bit Linux. A zero notify is SIGEV_SIGNAL.
type sigevent struct {
	_      uint64
	signal int32
	_      [52]byte
}

func newKillTimer() (*killTimer, error) {
	event := sigevent{signal: int32(unix.SIGKILL)}
	t := &killTimer{}
	_, _, errno := unix.Syscall(unix.SYS_TIMER_CREATE, unix.CLOCK_BOOTTIME,
		uintptr(unsafe.Pointer(&event)), uintptr(unsafe.Pointer(&t.id)))
	if errno != 0 {
		return nil, fmt.Errorf("create the kill timer: %w; allow the timer_create system call", errno)
	}
	return t, nil
}

// set makes the timer fire at a time of Now, or with zero, never.
func (t *killTimer) set(at time.Duration) error {
	spec := unix.ItimerSpec{Value: unix.NsecToTimespec(int64(at))}
	_, _, errno := unix.Syscall6(unix.SYS_TIMER_SETTIME, uintptr(t.id), unix.TIMER_ABSTIME,
		uintptr(unsafe.Pointer(&spec)), 0, 0, 0)
	if errno != 0 {
		return fmt.Errorf("set the kill timer: %w", errno)
	}
	return nil
}

func (t *killTimer) delete() { _, _, _ = unix.Syscall(unix.SYS_TIMER_DELETE, uintptr(t.id), 0, 0) }
