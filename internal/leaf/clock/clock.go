// Package clock is the one clock that leases, deadlines and measurements use.
package clock

import (
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// Go reads its wall and monotonic clocks without a system call, but not
// CLOCK_BOOTTIME. That differs from the monotonic clock only by time spent
// suspended, which also moves the wall clock. So the difference is measured
// again whenever the wall clock has moved against the monotonic one.
const clockTolerance = 200 * time.Microsecond

type calibration struct{ wall, boot time.Duration }

var (
	clockOrigin = time.Now()
	calibrated  atomic.Pointer[calibration]
)

// Now reads CLOCK_BOOTTIME, which counts suspend, to within a millisecond.
func Now() time.Duration {
	now := time.Now()
	monotonic := now.Sub(clockOrigin)
	wall := time.Duration(now.UnixNano()) - monotonic
	last := calibrated.Load()
	if last != nil && (wall-last.wall).Abs() < clockTolerance {
		return monotonic + last.boot
	}
	boot := bootTime()
	if time.Since(now) > clockTolerance {
		return boot // interrupted, so no use as a measurement
	}
	next := &calibration{wall: wall, boot: boot - monotonic}
	if last != nil {
		next.boot = max(next.boot, last.boot)
	}
	calibrated.CompareAndSwap(last, next)
	return monotonic + next.boot
}

func bootTime() time.Duration {
	var now unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_BOOTTIME, &now); err != nil {
		panic("cannot read CLOCK_BOOTTIME: " + err.Error())
	}
	return time.Duration(now.Nano())
}
