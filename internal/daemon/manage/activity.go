package manage

import (
	"maps"
	"slices"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/meter"
)

// addFigures adds up what each node has counted of a volume.
func addFigures(v *api.Volume, state *catalog.State, reports clusterReports) {
	var sum meter.Figures
	v.UsedUnknown = true
	for _, node := range slices.Sorted(maps.Keys(state.Nodes)) {
		volumes, answered := reports[node]
		if !answered {
			v.Uncounted = append(v.Uncounted, node)
		}
		report := volumes[v.Name]
		sum.Add(report.Figures)
		if report.Used != nil {
			v.Used, v.UsedUnknown = max(v.Used, *report.Used), false
		}
	}
	reads, writes := &sum.Ops[meter.Read], &sum.Ops[meter.Write]
	v.IO = api.IO{Reads: reads.Commands, Writes: writes.Commands, ReadBytes: reads.Bytes, WriteBytes: writes.Bytes}
	for _, op := range sum.Ops {
		v.IO.Errors += op.Errors
		v.IO.ThrottledSeconds += op.Throttled.Seconds()
	}
	rate := func(source meter.Source) uint64 { return uint64(sum.Sources[source]) }
	v.Activity = api.Activity{
		Read: traffic(reads), Write: traffic(writes), Flush: traffic(&sum.Ops[meter.Flush]), Unmap: traffic(&sum.Ops[meter.Unmap]),
		Sources: api.Reads{
			RAM: rate(meter.RAM) + rate(meter.Prefetch), SSD: rate(meter.SSD), Peer: rate(meter.Peer),
			Volunteer: rate(meter.Volunteer), Disk: rate(meter.Disk), Prefetched: rate(meter.Prefetch),
		},
	}
}

func traffic(f *meter.OpFigures) api.Traffic {
	return api.Traffic{
		IOPS: f.CommandRate, Bandwidth: f.ByteRate, P50: f.Spread.Quantile(0.5), P99: f.Spread.Quantile(0.99),
		QueueDepth: f.UnderWay, Throttled: f.Held, Errors: f.ErrorRate,
	}
}
