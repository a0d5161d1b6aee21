package route

import (
	"context"
	"math"
	"testing"
	"testing/synctest"
	"time"
)

func virtualThrottle() *throttle {
	start := time.Now().Add(-time.Hour)
	return newThrottle(func() time.Duration { return time.Since(start) })
}

func TestThrottleHoldsBothLimits(t *testing.T) {
	for _, test := range []struct{ iops, bandwidth, size, want int64 }{
		{1000, 0, 4096, 1000}, {0, 1 << 20, 4096, 256}, {1000, 1 << 20, 512, 1000}, {0, 1 << 20, 1 << 19, 2},
	} {
		synctest.Test(t, func(t *testing.T) {
			limit := virtualThrottle()
			limit.set(test.iops, test.bandwidth)
			passed := 0.0
			for start := time.Now(); time.Since(start) < 100*time.Second; passed++ {
				if _, err := limit.wait(t.Context(), test.size); err != nil {
					t.Fatal(err)
				}
			}
			if math.Abs(passed/100/float64(test.want)-1) > 0.02 {
				t.Errorf("%+v: %.1f commands a second", test, passed/100)
			}
		})
	}
}

func TestThrottleReleasesWaiters(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		limit := virtualThrottle()
		limit.set(0, 1)
		limit.take(1 << 20)
		ctx, abort := context.WithCancel(t.Context())
		results := make(chan error)
		for _, ctx := range []context.Context{ctx, t.Context()} {
			go func() {
				_, err := limit.wait(ctx, 1)
				results <- err
			}()
			synctest.Wait()
		}
		start := time.Now()
		if abort(); <-results == nil {
			t.Error("an aborted command passed")
		}
		if limit.set(0, 0); <-results != nil || time.Since(start) != 0 {
			t.Error("lifting the limit did not release the queue at once")
		}
	})
}
