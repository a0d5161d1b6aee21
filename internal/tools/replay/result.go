package replay

import (
	"math"
	"time"
)

// Result is what a replay measured.
type Result struct {
	Seconds        float64 `json:"seconds"`
	IOPS           float64 `json:"iops"`
	BytesPerSecond float64 `json:"bytes_per_second"`
	Reads          Summary `json:"reads"`
	Writes         Summary `json:"writes"`
}

// Summary describes the reads or the writes. Latencies are in microseconds,
// and percentiles are within 2%.
type Summary struct {
	Count int64   `json:"count"`
	Bytes int64   `json:"bytes"`
	Mean  float64 `json:"mean_us"`
	P50   float64 `json:"p50_us"`
	P99   float64 `json:"p99_us"`
	Max   float64 `json:"max_us"`
}

func newResult(elapsed time.Duration, reads, writes *tally) Result {
	seconds := elapsed.Seconds()
	return Result{
		Seconds: seconds, IOPS: float64(reads.count+writes.count) / seconds,
		BytesPerSecond: float64(reads.bytes+writes.bytes) / seconds,
		Reads:          reads.summary(), Writes: writes.summary(),
	}
}

const bucketsPerDoubling = 36

// tally is a histogram, so that a trace of any length takes the same memory.
type tally struct {
	count, bytes   int64
	total, longest time.Duration
	buckets        [64 * bucketsPerDoubling]int64
}

func (t *tally) add(bytes int64, took time.Duration) {
	t.count++
	t.bytes += bytes
	t.total += took
	t.longest = max(t.longest, took)
	t.buckets[int(math.Log2(float64(max(took, 1)))*bucketsPerDoubling)]++
}

func (t *tally) percentile(share float64) time.Duration {
	rank := int64(math.Ceil(share * float64(t.count)))
	for i, n := range t.buckets {
		if rank -= n; rank <= 0 {
			return min(time.Duration(math.Exp2(float64(i+1)/bucketsPerDoubling)), t.longest)
		}
	}
	return t.longest
}

func (t *tally) summary() Summary {
	micros := func(d time.Duration) float64 { return float64(d) / float64(time.Microsecond) }
	return Summary{
		Count: t.count, Bytes: t.bytes, Mean: micros(t.total / time.Duration(max(t.count, 1))),
		P50: micros(t.percentile(0.5)), P99: micros(t.percentile(0.99)), Max: micros(t.longest),
	}
}
