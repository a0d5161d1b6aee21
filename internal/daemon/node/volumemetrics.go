package node

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/cardd/cardd/internal/daemon/volume/owner"
	"github.com/cardd/cardd/internal/leaf/clock"
	"github.com/cardd/cardd/internal/leaf/meter"
)

func volumeMetric(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("cardd_volume_"+name, help, append([]string{"volume"}, labels...), nil)
}

var (
	volumeSize      = volumeMetric("size_bytes", "The size of a volume that is open on this node.")
	volumeUsed      = volumeMetric("used_bytes", "What its own layers take.")
	volumeBytes     = volumeMetric("bytes_total", "Bytes that this node's initiators read, wrote or unmapped.", "op")
	volumeLatency   = volumeMetric("latency_seconds", "The times of their commands, from arrival to answer.", "op")
	volumeErrors    = volumeMetric("errors_total", "Their commands that failed or were aborted.", "op")
	volumeBusy      = volumeMetric("busy_seconds_total", "The sum of the times that their commands were under way. Its rate is the queue depth.", "op")
	volumeThrottled = volumeMetric("throttled_seconds_total", "The sum of the times that the volume's limits held commands on this node.", "op")
	volumeSources   = volumeMetric("source_bytes_total", "Bytes that this node took from each source for the volume's reads.", "source")
)

// latencyBounds are those of the meter's buckets that are worth a series each.
var latencyBounds = []time.Duration{
	25 * time.Microsecond, 100 * time.Microsecond, 250 * time.Microsecond, 500 * time.Microsecond,
	time.Millisecond, 2500 * time.Microsecond, 5 * time.Millisecond, 10 * time.Millisecond, 25 * time.Millisecond,
	50 * time.Millisecond, 100 * time.Millisecond, 250 * time.Millisecond, time.Second, 5 * time.Second, 30 * time.Second,
}

// collectVolumes keeps to few series: an idle volume has them only where it is
// open, and a kind of command gets a histogram only once it has been seen.
func (c collector) collectVolumes(s scrape) {
	used := c.volumes.Used()
	for _, v := range c.volumes.Refresh().ByName {
		reading, open := v.Traffic.Read(clock.Now()), v.Stack() != nil
		if open {
			s <- prometheus.MustNewConstMetric(volumeSize, prometheus.GaugeValue, float64(v.Record().Size), v.Name)
		}
		if bytes, known := used[v.ID]; known && open {
			s <- prometheus.MustNewConstMetric(volumeUsed, prometheus.GaugeValue, float64(bytes), v.Name)
		}
		if reading != nil {
			collectTraffic(s, v, reading)
		} else if open {
			collectTraffic(s, v, &meter.Reading{})
		}
	}
}

func collectTraffic(s scrape, v *owner.Volume, reading *meter.Reading) {
	count := func(desc *prometheus.Desc, value float64, label string) {
		s <- prometheus.MustNewConstMetric(desc, prometheus.CounterValue, value, v.Name, label)
	}
	for op := range meter.Ops {
		counts := &reading.Ops[op]
		count(volumeBytes, float64(counts.Bytes), op.String())
		if counts.Throttled > 0 {
			count(volumeThrottled, counts.Throttled.Seconds(), op.String())
		}
		if counts.Commands == 0 && counts.Busy == 0 {
			continue
		}
		count(volumeErrors, float64(counts.Errors), op.String())
		count(volumeBusy, counts.Busy.Seconds(), op.String())
		buckets := make(map[float64]uint64, len(latencyBounds))
		for _, bound := range latencyBounds {
			buckets[bound.Seconds()] = counts.Histogram.UpTo(bound)
		}
		s <- prometheus.MustNewConstHistogram(volumeLatency, counts.Commands, counts.Latency.Seconds(), buckets, v.Name, op.String())
	}
	if reading.Sources != [meter.SourceCount]uint64{} {
		for source := range meter.SourceCount {
			count(volumeSources, float64(reading.Sources[source]), source.String())
		}
	}
}
