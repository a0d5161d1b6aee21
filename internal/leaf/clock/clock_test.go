package clock

import (
	"testing"
	"time"
)

func TestNowFollowsBootTime(t *testing.T) {
	// As if the machine had slept for an hour since the clocks were compared.
	stale := &calibration{wall: time.Duration(clockOrigin.UnixNano()) - time.Hour, boot: bootTime() - time.Since(clockOrigin) - time.Hour}
	calibrated.Store(stale)
	for range 1000 {
		before, now, after := bootTime(), Now(), bootTime()
		if now < before-time.Millisecond || now > after+time.Millisecond {
			t.Fatalf("Now is %v, between %v and %v", now, before, after)
		}
	}
}
