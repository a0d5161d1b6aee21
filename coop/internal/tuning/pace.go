package tuning

import (
	"sync"
	"sync/atomic"
	"time"
)

const (
	// paceMemory is the samples over which a pace forgets.
	paceMemory = 256
	// floorMemory is longer, to reach back to before a burst.
	floorMemory = 4096
	// A thread may lose its CPU while it is timed, so a sample counts as at most
	// this many times the usual. The disk's bound is higher, to err towards caching.
	keepOutlier, diskOutlier = 4, 16
)

// pace is the time that some work takes for one block: that of the work alone,
// or its share of a queue if that is more. A disk that is saturated thus counts
// as slow, and one whose callers only wait for a CPU does not.
type pace struct {
	result atomic.Int64

	mu                  sync.Mutex
	samples             int
	busy, blocks, floor float64
}

// perBlock is 0 until there are enough samples.
func (p *pace) perBlock() time.Duration { return time.Duration(p.result.Load()) }

// add takes the number of such jobs that ran at once.
func (p *pace) add(took time.Duration, blocks int64, atOnce int32, outlier float64) {
	t, n := float64(max(took, 1)), float64(max(blocks, 1))
	share := t / float64(max(atOnce, 1))
	if usual := float64(p.perBlock()); usual > 0 {
		share = min(share, outlier*usual*n)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.busy += share - p.busy/paceMemory
	p.blocks += n - p.blocks/paceMemory
	if p.floor += p.floor / floorMemory; p.samples == 0 || t/n < p.floor {
		p.floor = t / n
	}
	if p.samples++; p.samples >= EnoughSamples {
		p.result.Store(int64(max(p.floor, p.busy/p.blocks, 1)))
	}
}
