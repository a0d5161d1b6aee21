package fault

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/cardd/cardd/tests/internal/rig"
)

const (
	sessions = 256
	// settling is how long a node's use may grow, while its caches and pools fill.
	settling = 4 * time.Minute
)

// A gauge is flat if its late level is within a tenth, and slack, of its early one.
var gauges = []struct {
	metric string
	slack  float64
}{
	{"process_resident_memory_bytes", 4 << 20},
	{"go_memstats_next_gc_bytes", 2 << 20},
	{"go_goroutines", 20},
	{"process_open_fds", 10},
}

// TestMixedLoad runs 256 sessions while half of the nodes come and go, and
// watches the other half for leaks.
func TestMixedLoad(t *testing.T) {
	t.Parallel()
	for _, kind := range []rig.PoolKind{rig.NBD, rig.Directory} {
		t.Run(string(kind), func(t *testing.T) {
			beat := time.Second
			if *duration > settling { // long runs share the machine, and short ones take turns
				t.Parallel()
				beat *= 2
			}
			mixedLoad(t, kind, beat)
		})
	}
}

func mixedLoad(t *testing.T, kind rig.PoolKind, beat time.Duration) {
	counts := newTally(t, snapshotsMade, volumesMade)
	w := newWorld(t, 0, kind, counts)
	w.load(sessions/nodes, beat)
	defer w.finish()
	steady, churning := w.Nodes[:nodes/2], w.Nodes[nodes/2:]
	samples := map[string][]float64{}
	for start := now(); now()-start < *duration && !t.Failed(); {
		w.churnVolunteer()
		if victim := pick(w.random, churning); w.random.IntN(2) == 0 {
			w.stopNode(victim)
			counts.add("nodes restarted", 1)
		} else {
			w.kill(victim)
			w.wait(0, 12)
			counts.add("nodes killed", 1)
		}
		w.recover()
		for range 4 {
			time.Sleep(min(*duration/20, 4*time.Second))
			for _, n := range steady {
				if now()-start > settling {
					sample(n, samples)
				}
			}
		}
	}
	for _, n := range steady {
		for _, gauge := range gauges {
			name := n.Name + " " + gauge.metric
			// A run that is too short to settle checks only the data.
			if third := len(samples[name]) / 3; third >= 8 {
				early, late := median(samples[name][:third]), median(samples[name][2*third:])
				report := fmt.Sprintf("node %s: %.0f early, %.0f late", name, early, late)
				if late > 1.1*early+gauge.slack {
					t.Error(report)
				} else {
					t.Log(report)
				}
			}
		}
	}
}

func sample(n *rig.Node, samples map[string][]float64) {
	for _, gauge := range gauges {
		name := n.Name + " " + gauge.metric
		samples[name] = append(samples[name], n.Metric(gauge.metric))
	}
}

func median(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }
