package meter

import (
	"slices"
	"time"
)

// steps divide each power of ten, in tenths of it, so that no bucket is over 1.5 times the last.
var steps = [...]time.Duration{10, 15, 20, 25, 30, 40, 50, 60, 80}

const (
	decades = 8
	buckets = decades*len(steps) + 2
)

// bounds are the upper ends of all buckets but the last, from 1 µs to 100 s.
// Nodes exchange buckets by number, so they are part of the peer protocol.
var bounds = func() (b [buckets - 1]time.Duration) {
	tenth := time.Microsecond / 10
	for i := range b {
		if i > 0 && i%len(steps) == 0 {
			tenth *= 10
		}
		b[i] = tenth * steps[i%len(steps)]
	}
	return b
}()

// Histogram counts commands by latency.
type Histogram [buckets]uint64

func bucketOf(latency time.Duration) int {
	i, _ := slices.BinarySearch(bounds[:], latency)
	return i
}

// UpTo counts the commands that took at most limit, which must be a bucket's end.
func (h *Histogram) UpTo(limit time.Duration) (commands uint64) {
	for _, n := range h[:bucketOf(limit)+1] {
		commands += n
	}
	return commands
}

// Spread is commands a second, by the number of their bucket.
type Spread map[int]float64

// Quantile is the latency in seconds within which a share of the commands ended, or 0 if there were none.
func (s Spread) Quantile(share float64) float64 {
	var rates [buckets]float64
	var all float64
	for i, rate := range s {
		if i >= 0 && i < buckets && rate > 0 {
			rates[i] = rate
			all += rate
		}
	}
	if all == 0 {
		return 0
	}
	left, from := share*all, 0.0
	for i, bound := range bounds {
		if rates[i] > 0 && left <= rates[i] {
			return from + (bound.Seconds()-from)*left/rates[i]
		}
		left, from = left-rates[i], bound.Seconds()
	}
	return from
}
