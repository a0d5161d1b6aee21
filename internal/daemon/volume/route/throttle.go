package route

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cardd/cardd/internal/leaf/meter"
	"github.com/cardd/cardd/internal/leaf/wake"
	"github.com/cardd/cardd/target"
)

// burst is how much unused allowance a volume may save up.
const burst = 250 * time.Millisecond

// bucket meters one quantity. A request may overdraw it, so that one larger
// than the burst still passes; the next then waits for the debt.
type bucket struct {
	rate int64 // a second; 0 is no limit
	// paidAt is when all that was taken so far will have been earned.
	paidAt time.Duration
}

func (b *bucket) delay(now time.Duration) time.Duration { return max(0, b.paidAt-now) }

func (b *bucket) take(now time.Duration, amount int64) {
	if b.rate > 0 {
		b.paidAt = max(b.paidAt, now-burst) + time.Duration(float64(amount)/float64(b.rate)*float64(time.Second))
	}
}

func (b *bucket) setRate(rate int64) {
	if rate != b.rate {
		*b = bucket{rate: rate}
	}
}

// throttle holds a volume to its limits. Commands pass in their order of
// arrival, so a retry never overtakes the write that it repeats.
type throttle struct {
	now     func() time.Duration
	limited atomic.Bool
	turn    chan struct{}
	changed wake.Signal

	mu              sync.Mutex
	commands, bytes bucket
}

func newThrottle(now func() time.Duration) *throttle {
	return &throttle{now: now, turn: make(chan struct{}, 1)}
}

func (t *throttle) set(iops, bandwidth int64) {
	t.mu.Lock()
	t.commands.setRate(iops)
	t.bytes.setRate(bandwidth)
	t.mu.Unlock()
	t.limited.Store(iops > 0 || bandwidth > 0)
	t.changed.Fire()
}

// take charges a command, or says how long to wait before asking again.
func (t *throttle) take(bytes int64) time.Duration {
	t.mu.Lock()
	defer t.mu.Unlock()
	now := t.now()
	if delay := max(t.commands.delay(now), t.bytes.delay(now)); delay > 0 {
		return delay
	}
	t.commands.take(now, 1)
	t.bytes.take(now, bytes)
	return 0
}

// wait returns how long the command was held.
func (t *throttle) wait(ctx context.Context, bytes int64) (time.Duration, error) {
	if !t.limited.Load() {
		return 0, nil
	}
	start := t.now()
	select {
	case t.turn <- struct{}{}:
	case <-ctx.Done():
		return 0, ctx.Err()
	}
	defer func() { <-t.turn }()
	for ctx.Err() == nil {
		changed := t.changed.Next()
		delay := t.take(bytes)
		if delay == 0 {
			return t.now() - start, nil
		}
		wake.Pause(ctx, changed, delay)
	}
	return 0, ctx.Err()
}

// awaitLimits is throttle.wait, on the volume's meter.
func (u *unit) awaitLimits(ctx context.Context, c *target.Command, bytes int64) (time.Duration, error) {
	if op := meter.OpOf(&c.CDB); u.throttle.limited.Load() && op != meter.Uncounted {
		u.Traffic.Hold(op, u.throttle.now())
		defer func() { u.Traffic.Release(op, u.throttle.now()) }()
	}
	return u.throttle.wait(ctx, bytes)
}
