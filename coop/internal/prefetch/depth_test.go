package prefetch

import (
	"testing"
	"time"
)

// The disk serves one request at a time, and a neighbour always has one waiting.
func TestASlowStartDoesNotLeaveAQueueBeforeANeighbour(t *testing.T) {
	var d Depth
	c := Conditions{Providers: 1, Contended: true}
	loads, queued := 0, 0
	for loads < 1000 {
		var timed []bool
		for d.Admits(false, c) {
			timed = append(timed, d.Begin())
		}
		took := time.Duration(len(timed)+1) * 1100 * time.Microsecond
		if loads < minSamples {
			took = 4 * time.Millisecond
		}
		for _, each := range timed {
			d.End(each, Outcome{Took: took, FromDisk: 8192}, c)
		}
		loads, queued = loads+len(timed), queued+len(timed)-1
	}
	if queued > loads/10 {
		t.Errorf("%d of %d loads queued behind another", queued, loads)
	}
}
