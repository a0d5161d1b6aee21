package prefetch

import (
	"cmp"
	"math"
	"math/bits"
	"time"
)

const (
	depthPerPath = 48
	maxDepth     = 128
	minSamples   = 3
	maxPatience  = 32
	shallow      = 4
	jitter       = 100 * time.Microsecond
)

// Depth finds how many loads the disk takes at once without queueing them, as
// a queue would delay demand reads. It raises the limit while loads take as
// long as they do alone, and lowers it when they take longer.
//
// Each round times the first loads to begin and waits for them all. The first
// to end would hide a slow path behind the fast ones.
type Depth struct {
	extra    int // the limit less one
	inFlight int
	cached   int  // loads in a row that some cache answered
	timing   int  // loads of this round in flight
	samples  int  // and those that have ended
	length   int  // of this round, in loads
	pressed  bool // the limit was reached in this round
	wary     bool // it has overshot before
	rest     int  // rounds until the next try at a higher limit
	patience int  // the rest after the next overshoot

	// Only loads of like size compare: up to 32, 64 and 128 KiB, and more.
	sizes [4]struct{ alone, total, count time.Duration }
}

// Limit is the number of loads that may be in flight.
func (d *Depth) Limit() int { return 1 + d.extra }

// Admits reports whether another load may begin. Bulk loads may always be two
// while nobody else needs the disk, so that it does not idle between them.
// While they come from caches they may be more, to hide the round trips.
func (d *Depth) Admits(bulk bool, c Conditions) bool {
	return d.inFlight < d.Limit() || bulk && !c.Contended && d.inFlight < min(2+d.cached/2, peerDepth)
}

// Begin counts a load. Its result is for End.
func (d *Depth) Begin() (timed bool) {
	d.inFlight++
	d.pressed = d.pressed || d.inFlight >= d.Limit()
	if timed = d.timing+d.samples < max(d.length, minSamples); timed {
		d.timing++
	}
	return timed
}

// End takes the outcome of a load.
func (d *Depth) End(timed bool, o Outcome, c Conditions) {
	d.inFlight--
	if o.FromDisk > 0 {
		d.cached = 0
	} else if o.Fetched > 0 {
		d.cached++
	}
	if !timed {
		return
	}
	d.timing--
	if o.FromDisk == 0 {
		return
	}
	size := &d.sizes[min(bits.Len64(uint64(o.FromDisk-1)>>15), len(d.sizes)-1)]
	size.total += o.Took
	size.count++
	if d.samples++; d.samples == max(d.length, minSamples) {
		d.adjust(d.endRound(c), c)
	}
}

// endRound returns the round's time as a multiple of what is tolerable.
func (d *Depth) endRound(c Conditions) (excess float64) {
	var took, alone time.Duration
	for i := range d.sizes {
		size := &d.sizes[i]
		if size.count == 0 {
			continue
		}
		mean := max(size.total/size.count, 1)
		if size.alone == 0 {
			// Under load, another size is a better guess than this size's own time.
			size.alone = mean
			for _, other := range d.sizes {
				size.alone = min(size.alone, cmp.Or(other.alone, mean))
			}
		}
		// A rise is believed slowly, or one stall would pass for the disk's own time.
		if mean < size.alone {
			size.alone -= (size.alone - mean) * min(size.count, minSamples) / (2 * minSamples)
		} else if d.Limit() == 1 {
			size.alone += min(mean-size.alone, size.alone) / 8
		}
		took, alone = took+size.total, alone+size.alone*size.count
		size.total, size.count = 0, 0
	}
	excess = float64(took) / (float64(alone)*d.tolerance(c) + float64(jitter)*float64(d.samples))
	d.samples = 0
	return excess
}

// tolerance is the slowdown that the present limit is worth. Alone, it is one
// that buys more throughput than it costs latency. Several paths need more, as
// loads fall on them unevenly.
func (d *Depth) tolerance(c Conditions) float64 {
	if c.Contended {
		return 1.2
	}
	exponent := 0.45
	if c.paths() > 2 {
		exponent = 0.55
	}
	return min(math.Pow(float64(d.Limit()), exponent), 1+float64(c.paths()))
}

func (d *Depth) adjust(excess float64, c Conditions) {
	limit := d.Limit()
	switch {
	case excess > 1 && limit > 1:
		limit = max(int(float64(limit)/excess), limit/2, 1)
		// Only lone loads can show that the disk's own time was overrated, as
		// after a slow start. Others would pay for that error as long as it lasts.
		if c.Contended && limit < shallow {
			limit = 1
		}
		d.wary, d.rest = true, d.patience
		d.patience = min(2*d.patience+1, maxPatience)
	case d.rest > 0:
		d.rest--
	case d.pressed:
		if limit > 1 {
			d.patience /= 2
		}
		if d.wary || c.Contended {
			limit += (limit + 1) / 2
		} else {
			limit *= 4
		}
	}
	d.extra, d.pressed = min(limit, depthPerPath*c.paths(), maxDepth)-1, false
	if d.length = d.Limit(); (d.wary || c.Contended) && limit > 1 {
		d.length = max(d.length, minSamples*max(c.paths(), 2))
	}
}
