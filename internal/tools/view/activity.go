package view

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/text"
)

// figure writes a rate or a mean in few characters, and nothing for zero.
func figure(x float64) string {
	switch {
	case x <= 0:
		return ""
	case x < 0.05:
		return "<0.1"
	case x < 9.95:
		return fmt.Sprintf("%.1f", x)
	case x < 99_999.5:
		return fmt.Sprintf("%.0f", x)
	}
	return fmt.Sprintf("%.0fk", x/1000)
}

func bandwidth(bytes float64) string { return when(bytes > 0, text.Bytes(bytes)+"/s") }

func latency(seconds float64) string {
	if seconds >= 1 {
		return fmt.Sprintf("%.1f s", seconds)
	}
	return text.Seconds(seconds)
}

var sourceNames = [...]string{"RAM", "SSD", "peer", "volunteer", "prefetch", "disk"}

// The first sources are hits.
const prefetchSource = 4

// sources is bytes by sourceNames, each byte once.
type sources [len(sourceNames)]float64

func sourcesOf(r api.Reads) sources {
	return sources{float64(r.RAM - min(r.Prefetched, r.RAM)), float64(r.SSD), float64(r.Peer), float64(r.Volunteer), float64(r.Prefetched), float64(r.Disk)}
}

func total(parts []float64) (sum float64) {
	for _, part := range parts {
		sum += part
	}
	return sum
}

// share is that of the sources from first up to end, or -1 if nothing was read.
func (s sources) share(first, end int) float64 {
	if all := total(s[:]); all > 0 {
		return total(s[first:end]) / all
	}
	return -1
}

func hitRate(v *api.Volume) float64 { return sourcesOf(v.Activity.Sources).share(0, prefetchSource) }

func wholePercent(share float64) string { return when(share >= 0, fmt.Sprintf("%.0f%%", 100*share)) }

// overall adds up a volume's kinds of command.
func overall(v *api.Volume) (sum api.Traffic) {
	for _, t := range [...]*api.Traffic{&v.Activity.Read, &v.Activity.Write, &v.Activity.Flush, &v.Activity.Unmap} {
		sum.IOPS += t.IOPS
		sum.QueueDepth += t.QueueDepth
		sum.Throttled += t.Throttled
		sum.Errors += t.Errors
	}
	return sum
}

func usedSpace(v *api.Volume) string {
	if v.UsedUnknown {
		return "unknown"
	}
	return text.Bytes(v.Used)
}

// column is one figure of a table of activity.
type column struct {
	heading string
	cell    func(*api.Volume) string
	// spare orders the columns that give way on a narrow screen, the highest first.
	spare int
}

var activityColumns = []column{
	{"VOLUME", func(v *api.Volume) string { return v.Name }, 0},
	{"READS", func(v *api.Volume) string { return figure(v.Activity.Read.IOPS) }, 0},
	{"WRITES", func(v *api.Volume) string { return figure(v.Activity.Write.IOPS) }, 0},
	{"READ", func(v *api.Volume) string { return bandwidth(v.Activity.Read.Bandwidth) }, 1},
	{"WRITTEN", func(v *api.Volume) string { return bandwidth(v.Activity.Write.Bandwidth) }, 1},
	{"R-P50", func(v *api.Volume) string { return latency(v.Activity.Read.P50) }, 9},
	{"R-P99", func(v *api.Volume) string { return latency(v.Activity.Read.P99) }, 2},
	{"W-P50", func(v *api.Volume) string { return latency(v.Activity.Write.P50) }, 9},
	{"W-P99", func(v *api.Volume) string { return latency(v.Activity.Write.P99) }, 2},
	{"QUEUE", func(v *api.Volume) string { return figure(overall(v).QueueDepth) }, 3},
	{"THROTTLED", func(v *api.Volume) string { return figure(overall(v).Throttled) }, 6},
	{"ERRORS", func(v *api.Volume) string { return figure(overall(v).Errors) }, 5},
	{"HITS", func(v *api.Volume) string { return wholePercent(hitRate(v)) }, 4},
	{"PREFETCH", func(v *api.Volume) string {
		return wholePercent(sourcesOf(v.Activity.Sources).share(prefetchSource, prefetchSource+1))
	}, 7},
	{"USED", usedSpace, 5},
	{"OWNER", func(v *api.Volume) string { return v.Owner }, 8},
	{"STATE", func(v *api.Volume) string { return v.State }, 8},
}

// activity prints a line for each volume. With a width, it leaves out the
// columns that do not fit, but none that the order goes by.
func activity(w io.Writer, volumes []api.Volume, by Order, width int) {
	columns := slices.Clone(activityColumns)
	for i, c := range columns {
		if slices.Contains(by.key().columns, c.heading) {
			columns[i].spare = 0
		}
	}
	for {
		var b strings.Builder
		activityTable(&b, volumes, columns)
		spare := slices.MaxFunc(columns, func(a, b column) int { return a.spare - b.spare }).spare
		if width == 0 || spare == 0 || widest(b.String()) < width {
			fmt.Fprint(w, b.String())
			return
		}
		columns = slices.DeleteFunc(columns, func(c column) bool { return c.spare == spare })
	}
}

func widest(lines string) (width int) {
	for l := range strings.SplitSeq(lines, "\n") {
		width = max(width, len(l))
	}
	return width
}

func activityTable(w io.Writer, volumes []api.Volume, columns []column) {
	cells := make([]any, len(columns))
	for i, c := range columns {
		cells[i] = c.heading
	}
	t := newTable(w, cells...)
	for v := range volumes {
		for i, c := range columns {
			cells[i] = c.cell(&volumes[v])
		}
		t.row(cells...)
	}
	t.end()
}

// uncounted says whose part the figures of some volumes lack, if any's.
func uncounted(volumes ...api.Volume) string {
	var nodes []string
	for _, v := range volumes {
		nodes = append(nodes, v.Uncounted...)
	}
	slices.Sort(nodes)
	return when(len(nodes) > 0, "The figures and sessions lack the part of each node that does not answer: "+join(slices.Compact(nodes)...))
}

// volumeActivity prints all of one volume's figures.
func volumeActivity(w io.Writer, v api.Volume) {
	t := newTable(w, "NOW", "IOPS", "BANDWIDTH", "P50", "P99", "QUEUE", "THROTTLED", "ERRORS")
	for i, a := range []api.Traffic{v.Activity.Read, v.Activity.Write, v.Activity.Flush, v.Activity.Unmap} {
		if i < 2 || a != (api.Traffic{}) {
			t.row([]string{"read", "write", "flush", "unmap"}[i], cmp.Or(figure(a.IOPS), "0"), bandwidth(a.Bandwidth),
				latency(a.P50), latency(a.P99), figure(a.QueueDepth), figure(a.Throttled), figure(a.Errors))
		}
	}
	t.end()
	var shares []string
	from := sourcesOf(v.Activity.Sources)
	for i, name := range sourceNames {
		shares = append(shares, when(from[i] > 0, name+" "+percent(from.share(i, i+1))))
	}
	t = newTable(w)
	t.field("Reads from", join(shares...))
	t.field("In all", join(
		fmt.Sprintf("%d reads of %s, %d writes of %s", v.IO.Reads, text.Bytes(v.IO.ReadBytes), v.IO.Writes, text.Bytes(v.IO.WriteBytes)),
		when(v.IO.Errors > 0, fmt.Sprint(v.IO.Errors, " failed")), when(v.IO.ThrottledSeconds > 0, latency(v.IO.ThrottledSeconds)+" throttled")))
	t.end()
	note(w, uncounted(v))
}
