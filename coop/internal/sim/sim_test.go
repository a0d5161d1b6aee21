package sim

import (
	"context"
	"errors"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

const mib = 1 << 20

func run(t *testing.T, p Plan) []Result {
	t.Helper()
	results, err := p.Run(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	for _, r := range results {
		if math.Abs(r.Local+r.Peer+r.Disk-1) > 1e-9 || r.Optimum > min(r.LRU, r.S3FIFO) {
			t.Fatalf("the shares are not a whole, or the optimum is beaten: %+v", r)
		}
	}
	return results
}

func traceOf(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "trace.txt")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

// Belady's string of 12 references to 3 frames: LRU misses 10 times, and the optimum 7.
func TestIdealCachesMatchTheTextbook(t *testing.T) {
	w := &Workload{}
	for _, block := range []int64{1, 2, 3, 4, 1, 2, 5, 1, 2, 3, 4, 5} {
		w.Requests = append(w.Requests, Request{Offset: block * 4096, Length: 4096})
	}
	r, err := w.Run(t.Context(), Config{Nodes: 1, Memory: 3 * 4096, Replacement: "lru"})
	if err != nil || r.Blocks != 12 || r.Disk != 10.0/12 || r.LRU != 10.0/12 || r.Optimum != 7.0/12 {
		t.Errorf("%+v, error %v", r, err)
	}
}

func TestWrittenSectorsAreHitsAndTheirNeighboursAreNot(t *testing.T) {
	path := traceOf(t, "version,time,op,size,lbn\n1,0,2a,1024,9\n1,0,28,512,10\n1,0,28,512,11\n1,0,28,4096,8\n1,0,28,4096,800\n")
	if r := run(t, Plan{Trace: path, Memory: []int64{mib}, Limit: 4})[0]; r.Blocks != 3 || r.Disk != 1.0/3 {
		t.Errorf("%+v", r)
	}
}

func TestCooperationPoolsMemory(t *testing.T) {
	for _, workload := range []string{"uniform", "image"} {
		for _, r := range run(t, Plan{
			Trace: "synthetic:" + workload, WorkingSet: 6 * mib, Nodes: []int{4}, Memory: []int64{2 * mib},
			Policies: []string{"none", "local", "hdc", "hscc", "gms"},
		}) {
			want := map[string]float64{"none": 1, "local": 2.0 / 3}[r.Policy]
			if r.Policy == "hdc" && workload == "image" {
				want = 0.1 // its hot copies take room
			}
			if math.Abs(r.Disk-want) > 0.1 {
				t.Errorf("%s under %s: %.2f from the disk, want %.2f", workload, r.Policy, r.Disk, want)
			}
		}
	}
}

func TestFourNodesComeCloseToOneIdealCache(t *testing.T) {
	for _, workload := range []string{"zipf", "scan", "clustered"} {
		r := run(t, Plan{Trace: "synthetic:" + workload, WorkingSet: 16 * mib, Nodes: []int{4}, Memory: []int64{3 * mib / 2}})[0]
		if r.Disk > r.S3FIFO+0.03 {
			t.Errorf("%s: %.3f from the disk, against %.3f", workload, r.Disk, r.S3FIFO)
		}
	}
}

func TestFromOneToAThousandNodesReadAnImageOnce(t *testing.T) {
	path := traceOf(t, "0 64 0 0\n4096 64 0 1\n")
	for _, nodes := range []int{1, 2, MaxNodes} {
		r := run(t, Plan{Trace: path, Readers: nodes, Memory: []int64{mib}})[0]
		if r.Nodes != nodes || r.Blocks != int64(16*nodes) || math.Round(r.Disk*float64(r.Blocks)) != 16 {
			t.Errorf("%+v", r)
		}
	}
}

func TestARunIsRepeatable(t *testing.T) {
	p := Plan{Trace: "synthetic:second-reader", WorkingSet: 8 * mib, Nodes: []int{3}, Memory: []int64{2 * mib}, Policies: []string{"gms"}}
	if first, second := run(t, p)[0], run(t, p)[0]; first != second {
		t.Errorf("first %+v, then %+v", first, second)
	}
}

func TestBadPlansSayWhatIsWrong(t *testing.T) {
	const loop = "synthetic:loop"
	for want, p := range map[string]Plan{
		"trace.txt:3: ":     {Trace: traceOf(t, "0 8 0 0\n\n8 x 0 1\n")},
		"has no reads":      {Trace: traceOf(t, "1,0,2a,512,0\n")},
		"no such file":      {Trace: filepath.Join(t.TempDir(), "absent")},
		"unknown workload":  {Trace: "synthetic:nothing"},
		"from 1 MiB":        {Trace: loop, WorkingSet: 5},
		"0 nodes":           {Trace: loop, Nodes: []int{0}},
		"from 1 to 1000":    {Trace: loop, Nodes: []int{1001}},
		"unknown policy":    {Trace: loop, Policies: []string{"best"}},
		"unknown replace":   {Trace: loop, Replacements: []string{"arc"}},
		"a node of its own": {Trace: loop, Nodes: []int{2}, Readers: 3},
		"not be negative":   {Trace: loop, Limit: -1},
	} {
		if _, err := p.Run(t.Context()); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestACancelledRunStops(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := (Plan{Trace: "synthetic:loop", WorkingSet: mib}).Run(ctx); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}
