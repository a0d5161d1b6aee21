package engine

import (
	"sync"
	"sync/atomic"
	"time"
)

// gauge follows the latency of a tier.
type gauge struct {
	average atomic.Int64
	// best is the lowest of the latest samples, and 0 until there are enough.
	// Unlike the average it ignores queues and stalls, so a tier is judged slow
	// only if it is slow every time.
	best   atomic.Int64
	probes atomic.Uint32

	mu                sync.Mutex
	samples           int
	current, previous time.Duration // the lowest in this window and the last
}

const (
	// Windows, in samples. A disk's is long, to reach back to before a burst.
	tierWindow, diskWindow = 16, 1 << 16
	enoughSamples          = 16
	// One request in probeEvery still goes to a tier that is being skipped.
	probeEvery = 64
)

func (g *gauge) mean() time.Duration  { return time.Duration(g.average.Load()) }
func (g *gauge) floor() time.Duration { return time.Duration(g.best.Load()) }

func (g *gauge) add(d time.Duration, window int) {
	d = max(d, 1)
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.samples == 0 {
		g.average.Store(int64(d))
		g.current, g.previous = d, d
	}
	g.average.Add(int64(d-g.mean()) / 8)
	if g.samples++; g.samples%window == 0 {
		g.current, g.previous = d, g.current
	}
	g.current = min(g.current, d)
	if g.samples >= enoughSamples {
		g.best.Store(int64(min(g.current, g.previous)))
	}
}

// slowerThan reports whether this tier at its best is clearly slower than the disk is on average.
func (g *gauge) slowerThan(disk *gauge, margin time.Duration) bool {
	return disk.mean() > 0 && g.floor() > 2*disk.mean()+margin
}

// worthTrying is false for a slower tier, but for a probe now and then.
func (g *gauge) worthTrying(disk *gauge) bool {
	return !g.slowerThan(disk, tierMargin) || g.probes.Add(1)%probeEvery == 0
}

// Margins for slowerThan. A cache also spares the shared disk, so it may be a
// little slower, and much slower where it saves the whole cluster a read.
const (
	tierMargin   = 500 * time.Microsecond
	sharedMargin = 20 * time.Millisecond
)

// gate decides whether a layer is worth any traffic between nodes. On a slow
// disk it always is. On a fast one, a lookup or a forwarded block costs about
// as much as the read it might save, so they must be paid for by reuse.
type gate struct {
	reads, writes gauge
	// credit is in blocks: a miss spends one, and a reuse earns several.
	credit atomic.Int64
	// unproven counts the blocks forwarded since the last reuse.
	unproven atomic.Int64
	// sharedUntil is in the future while other nodes read this layer too.
	sharedUntil atomic.Int64
}

const (
	// fastDisk is per 128 KiB or less.
	fastDisk     = 700 * time.Microsecond
	reuseGain    = 4
	firstCredit  = 4 << 20 // bytes
	sharedMemory = 10 * time.Second
)

// perUnit scales the time of a long transfer to that of 128 KiB.
func perUnit(d time.Duration, bytes int) time.Duration {
	return d / time.Duration(max(1, bytes>>17))
}

func (g *gate) fast() bool {
	floor := g.reads.floor()
	if g.reads.mean() == 0 {
		floor = g.writes.floor()
	}
	return floor > 0 && floor < fastDisk
}

func (g *gate) shared(now time.Duration) bool { return time.Duration(g.sharedUntil.Load()) > now }
func (g *gate) share(now time.Duration)       { g.sharedUntil.Store(int64(now + sharedMemory)) }

func (g *gate) open(now time.Duration) bool { return g.credit.Load() > 0 || !g.fast() || g.shared(now) }

// settle books a read. Racing calls may lose a little credit, which is harmless.
func (g *gate) settle(reused, missed, pool int64) {
	g.credit.Store(min(max(g.credit.Load()+reused*reuseGain-missed, 0), pool))
	if reused > 0 {
		g.unproven.Store(0)
	}
}

// forwards decides on an evicted block. One that was written or reused is
// likely to be read, so it goes until the pool has twice been filled in vain.
func (g *gate) forwards(promising bool, pool int64, now time.Duration) bool {
	return promising && g.unproven.Add(1) < 2*pool || g.open(now)
}
