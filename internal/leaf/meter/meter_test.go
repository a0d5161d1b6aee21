package meter

import (
	"encoding/json"
	"math"
	"testing"
	"time"
)

func expectNear(t *testing.T, what string, got, want, tolerance float64) {
	t.Helper()
	if math.Abs(got-want) > tolerance*want {
		t.Errorf("%s is %v, want %v", what, got, want)
	}
}

func TestQuantilesComeFromAllNodesCommands(t *testing.T) {
	var sum Figures
	for _, node := range []struct {
		commands uint64
		took     time.Duration
	}{{980, 70 * time.Microsecond}, {20, 35 * time.Millisecond}} {
		var m Meter
		w := NewWindow(0)
		m.Hits(node.commands, 0, node.took)
		sent, err := json.Marshal(w.Figures(time.Second, m.Read(time.Second)))
		var got Figures
		if err != nil || json.Unmarshal(sent, &got) != nil {
			t.Fatalf("%s: %v", sent, err)
		}
		sum.Add(&got)
	}
	expectNear(t, "p50", sum.Ops[Read].Spread.Quantile(0.5), 70e-6, 0.15)
	expectNear(t, "p99", sum.Ops[Read].Spread.Quantile(0.99), 35e-3, 0.15)
	expectNear(t, "the rate", sum.Ops[Read].CommandRate, 1000, 0)
}

func TestAQuantileIsNearAnyLatency(t *testing.T) {
	for took := 2 * time.Microsecond; took < 100*time.Second; took += took / 7 {
		expectNear(t, "the median", Spread{bucketOf(took): 1}.Quantile(0.5), took.Seconds(), 0.25)
	}
	expectNear(t, "beyond the last bound", Spread{bucketOf(time.Hour): 1, -1: 5, 1000: 5}.Quantile(0.5), 100, 0)
}

func TestACommandThatHangsIsInTheQueueBeforeItEnds(t *testing.T) {
	var m Meter
	w := NewWindow(0)
	if m.Read(0) != nil {
		t.Error("an idle meter has a reading")
	}
	m.Begin(Write, 0)
	m.Begin(Write, 0)
	m.Hold(Write, 0)
	now := time.Duration(0)
	pass := func(seconds int) OpFigures {
		for range seconds {
			now += time.Second
			w.Sample(now, m.Read(now))
		}
		return w.Figures(now, m.Read(now)).Ops[Write]
	}
	if f := pass(20); f.UnderWay != 2 || f.Held != 1 || f.Commands != 0 {
		t.Errorf("while they hang: %+v", f)
	}
	m.Release(Write, now)
	m.End(Write, 0, now, Done, 4096)
	m.End(Write, 0, now, Failed, 4096)
	if f := pass(1); f.UnderWay > 2 || f.Commands != 2 || f.Errors != 1 || f.Bytes != 4096 || f.Throttled != 20*time.Second {
		t.Errorf("when they have ended: %+v", f)
	}
	if f := pass(samples); f.UnderWay != 0 || f.CommandRate != 0 || f.Spread != nil || f.Commands != 2 {
		t.Errorf("later: %+v", f)
	}
}

func TestCountingAllocatesNothing(t *testing.T) {
	var m Meter
	if n := testing.AllocsPerRun(100, func() { m.Hits(16, 1<<16, time.Millisecond) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

// Each caller reads the clock before it takes the lock. Prometheus takes the least fall of a counter for a restart.
func TestTimesNeverFallWhenCallersOvertakeEachOther(t *testing.T) {
	var m Meter
	var last Counts
	read := func(now time.Duration) {
		t.Helper()
		c := m.Read(now).Ops[Write]
		if c.Busy < last.Busy || c.Throttled < last.Throttled {
			t.Errorf("at %v, busy went from %v to %v, and throttled from %v to %v", now, last.Busy, c.Busy, last.Throttled, c.Throttled)
		}
		last = c
	}
	m.Begin(Write, 10)
	m.Hold(Write, 10)
	read(9)
	read(30)
	m.Release(Write, 20)
	m.End(Write, 10, 20, Done, 0)
	read(40)
}
