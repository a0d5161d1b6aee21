package prefetch

import (
	"math"
	"math/bits"
	"slices"
	"time"
)

const (
	depthPerPath = 48
	maxDepth     = 128
	minSamples   = 3
	maxSamples   = 15
	maxPatience  = 32
	jitter       = 100 * time.Microsecond
)

// Depth finds how many loads the disk takes at once without queueing them, as
// a queue would delay demand reads. It raises the limit while loads take as
// long as they do alone, and lowers it when they take longer.
type Depth struct {
	extra    int // the limit less one
	inFlight int
	round    int  // loads that began under another limit say nothing about this one
	pressed  bool // the limit held a load back in this round
	wary     bool // it has overshot before
	rest     int  // rounds until the next try at a higher limit
	patience int  // the rest after the next overshoot
	sizes    [4]struct {
		alone   time.Duration
		samples []time.Duration
	}
}

// Limit is the number of loads that may be in flight.
func (d *Depth) Limit() int { return 1 + d.extra }

// Admits reports whether another load may begin. Bulk loads may always be two
// while nobody else needs the disk, so that it does not idle between them.
func (d *Depth) Admits(bulk bool, c Conditions) bool {
	return d.inFlight < d.Limit() || bulk && !c.Contended && d.inFlight < 2
}

// Begin counts a load. Its result is for End.
func (d *Depth) Begin() (round int) {
	d.inFlight++
	d.pressed = d.pressed || d.inFlight >= d.Limit()
	return d.round
}

// End takes the outcome of a load.
func (d *Depth) End(round int, o Outcome, c Conditions) {
	d.inFlight--
	if o.FromDisk == 0 || round != d.round {
		return
	}
	// Only loads of like size compare: up to 32, 64 and 128 KiB, and more.
	size := &d.sizes[min(bits.Len64(uint64(o.FromDisk-1)>>15), len(d.sizes)-1)]
	size.samples = append(size.samples, o.Took)
	if len(size.samples) < min(max(d.Limit(), minSamples), maxSamples) {
		return
	}
	slices.Sort(size.samples)
	median := max(size.samples[len(size.samples)/2], 1)
	size.samples = size.samples[:0]
	if size.alone == 0 || median < size.alone || d.Limit() == 1 {
		size.alone = median
	}
	d.adjust(float64(median)/(float64(size.alone)*d.tolerance(c)+float64(jitter)), c)
}

// tolerance is the slowdown that the present limit is worth. Alone, it is one
// that buys more throughput than it costs latency. Several paths need more, as
// loads fall on them unevenly.
func (d *Depth) tolerance(c Conditions) float64 {
	if c.Contended {
		return 1.2
	}
	return min(math.Pow(float64(d.Limit()), 0.45), 1.5+0.5*float64(c.paths()))
}

func (d *Depth) adjust(excess float64, c Conditions) {
	limit := d.Limit()
	switch {
	case excess > 1:
		limit = max(int(float64(limit)/excess), 1)
		d.wary, d.rest = true, d.patience
		d.patience = min(2*d.patience+1, maxPatience)
	case d.rest > 0:
		d.rest--
	case d.pressed:
		if limit > 1 {
			d.patience /= 2
		}
		if d.wary {
			limit += (limit + 1) / 2
		} else {
			limit *= 4
		}
	}
	d.pressed = false
	if limit = min(limit, depthPerPath*c.paths(), maxDepth); limit != d.Limit() {
		d.extra = limit - 1
		d.round++
		for i := range d.sizes {
			d.sizes[i].samples = d.sizes[i].samples[:0]
		}
	}
}
