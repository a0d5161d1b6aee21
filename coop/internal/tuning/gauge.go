package tuning

import (
	"sync"
	"sync/atomic"
	"time"
)

// Gauge follows the latency of a tier.
type Gauge struct {
	average atomic.Int64
	// best ignores queues and stalls, so a tier is judged slow only if it is slow every time.
	best   atomic.Int64
	probes atomic.Uint32

	mu                sync.Mutex
	samples           int
	current, previous time.Duration // the lowest in this window and the last
}

const (
	// ShortWindow is for a tier, which may recover. LongWindow reaches back to before a burst.
	ShortWindow, LongWindow = 16, 1 << 16
	// EnoughSamples make a measurement.
	EnoughSamples = 16
	// One request in probeEvery still goes to a tier that is being skipped.
	probeEvery = 64
)

// Mean is the recent average, or 0.
func (g *Gauge) Mean() time.Duration { return time.Duration(g.average.Load()) }

// Floor is the best recent time, or 0 if there are too few samples.
func (g *Gauge) Floor() time.Duration { return time.Duration(g.best.Load()) }

// Add takes a sample. Floor covers one to two windows of them.
func (g *Gauge) Add(d time.Duration, window int) {
	d = max(d, 1)
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.samples == 0 {
		g.average.Store(int64(d))
		g.current, g.previous = d, d
	}
	g.average.Add(int64(d-g.Mean()) / 8)
	if g.samples++; g.samples%window == 0 {
		g.current, g.previous = d, g.current
	}
	g.current = min(g.current, d)
	if g.samples >= EnoughSamples {
		g.best.Store(int64(min(g.current, g.previous)))
	}
}

// SlowerThan reports whether this tier at its best is clearly slower than the disk is on average.
func (g *Gauge) SlowerThan(disk *Gauge, margin time.Duration) bool {
	return disk.Mean() > 0 && g.Floor() > 2*disk.Mean()+margin
}

// WorthTrying is false for a slower tier, but for a probe now and then.
func (g *Gauge) WorthTrying(disk *Gauge, margin time.Duration) bool {
	return !g.SlowerThan(disk, margin) || g.probes.Add(1)%probeEvery == 0
}

// Margins for SlowerThan. A cache also spares the shared disk, so it may be a
// little slower, more so where no read waits, and much slower where
// it saves the whole cluster a read.
const (
	TierMargin   = 500 * time.Microsecond
	AheadMargin  = 5 * time.Millisecond
	SharedMargin = 20 * time.Millisecond
)

// PerUnit scales the time of a long transfer to that of 128 KiB.
func PerUnit(d time.Duration, bytes int) time.Duration {
	return d / time.Duration(max(1, bytes>>17))
}
