package cluster

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/tests/internal/rig"
)

func awaitFigures(t *testing.T, n *rig.Node, volume, what string, good func(api.Volume) bool) (v api.Volume) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if v = n.Volume(volume); !good(v) {
			return fmt.Errorf("want %s: %+v, journal %+v", what, v, v.WriteBack)
		}
		return nil
	})
	return v
}

func TestEachCommandCountsOnceThroughAnyNode(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 3)
	a, b, other := c.Nodes[0], c.Nodes[1], c.Nodes[2]
	a.Cardd("volume", "create", "db", "--size", "16MiB")
	a.Cardd("volume", "move", "db", "a", "--pin")
	data := rig.Random(1, 8192)
	for _, n := range []*rig.Node{a, b} {
		s := n.Login("db")
		for i := range int64(10) {
			rig.Write(t, s, data, i*mib)
			for range 3 { // at b: forwarded, and then under a lease
				rig.Expect(t, s, data[:4096], i*mib)
			}
		}
		flush(t, s)
		trim(t, s, 12*mib, 2*mib)
		if s.Read(t.Context(), make([]byte, 512), 16*mib) == nil {
			t.Fatal("a read past the end succeeded")
		}
		rig.Must(t, s.Logout(t.Context()))
	}
	want := api.IO{Reads: 62, Writes: 20, ReadBytes: 60 * 4096, WriteBytes: 20 * 8192, Errors: 2}
	expect := func(when, name string) {
		t.Helper()
		if v := other.Volume(name); v.IO != want || v.Uncounted != nil {
			t.Errorf("%s the totals are %+v without %v, want %+v", when, v.IO, v.Uncounted, want)
		}
	}
	expect("at first", "db")
	for series, want := range map[string]float64{
		`bytes_total{op="write"`: 10 * 8192, `bytes_total{op="unmap"`: 2 * mib, `errors_total{op="read"`: 1,
		`latency_seconds_count{op="read"`: 31, `latency_seconds_count{op="flush"`: 1, `latency_seconds_bucket{op="write",volume="db",le="30"`: 10,
	} {
		if got := b.Metric("cardd_volume_" + series); got != want {
			t.Errorf("%s is %v at the node that forwards, want %v", series, got, want)
		}
	}
	if got := a.Metric("cardd_volume_source_bytes_total") + b.Metric("cardd_volume_source_bytes_total"); got != 60*4096 {
		t.Errorf("the sources add up to %v bytes, want those that were read", got)
	}
	a.Cardd("volume", "move", "db", "b")
	expect("after a move", "db")
	a.Cardd("volume", "rename", "db", "new")
	expect("under a new name", "new")
	awaitFigures(t, other, "new", "no rates", func(v api.Volume) bool { return v.Activity == api.Activity{} })

	remove(t, a, "new")
	for _, n := range c.Nodes {
		testenv.Eventually(t, func() error {
			if scrape, err := n.Get("/metrics"); err != nil || strings.Contains(string(scrape), `volume="`) {
				return fmt.Errorf("node %s keeps series of a deleted volume: %v", n.Name, err) //nolint:errorlint // it may be nil
			}
			return nil
		})
	}
	a.Cardd("volume", "create", "new", "--size", "16MiB")
	want = api.IO{}
	expect("of a new volume with an old name", "new")
}

func TestRatesShowAThrottledQueue(t *testing.T) {
	t.Parallel()
	const iops, depth = 100, 8
	n := rig.Start(t, 1, rig.M{"name": "db", "size": "16MiB", "iops": iops}).Nodes[0]
	s := n.Login("db")
	var readers sync.WaitGroup
	for range depth {
		readers.Go(func() {
			for s.Read(t.Context(), make([]byte, 4096), 0) == nil {
			}
		})
	}
	near := func(got, want float64) bool { return got > 0.8*want && got < 1.25*want }
	awaitFigures(t, n, "db", "a full queue at its limit", func(v api.Volume) bool {
		r := v.Activity.Read
		return near(r.IOPS, iops) && near(r.Bandwidth, iops*4096) && near(r.QueueDepth, depth) && near(r.Throttled, depth) &&
			near(r.P50, (depth*time.Second/iops).Seconds()) && r.P99 >= r.P50 && v.IO.ThrottledSeconds > depth && v.Activity.Write == api.Traffic{}
	})
	rig.Must(t, s.Close())
	readers.Wait()
	awaitFigures(t, n, "db", "that aborted commands leave the queue", func(v api.Volume) bool { return v.Activity == api.Activity{} })
}

func TestUsedCountsOwnLayers(t *testing.T) {
	rig.OnPools(t, func(t *testing.T, kind rig.PoolKind) {
		n := rig.New(t, 1).On(kind).Start().Nodes[0]
		const slack = 12 * mib // tables, and the ends of extents
		uses := func(volume string, bytes int64) {
			t.Helper()
			awaitFigures(t, n, volume, fmt.Sprint(bytes, " used"), func(v api.Volume) bool {
				return !v.UsedUnknown && v.Used >= bytes && v.Used < bytes+slack
			})
		}
		n.Cardd("volume", "create", "db", "--size", "256MiB")
		uses("db", 0)
		db := n.Login("db")
		rig.Write(t, db, rig.Random(1, 32*mib), 0)
		uses("db", 32*mib)
		trim(t, db, 0, 16*mib)
		flush(t, db)
		uses("db", 16*mib)
		n.Cardd("snapshot", "create", "db", "one")
		rig.Write(t, db, rig.Random(2, 16*mib), 16*mib)
		uses("db", 32*mib)
		n.Cardd("volume", "create", "copy", "--from", "db@one")
		uses("copy", 0)
		rig.Write(t, n.Login("copy"), rig.Random(3, 16*mib), 64*mib)
		uses("copy", 16*mib)
		uses("db", 32*mib)
		testenv.Eventually(t, func() error {
			if p := n.Status().Pool; p == nil || p.Provisioned != 512*mib || p.Used < 48*mib || p.Used+p.Free != p.Size || p.ID != n.PoolSpace().ID {
				return fmt.Errorf("the pool is %+v", p)
			}
			return nil
		})
	}, rig.NBD)
}

func TestAColdSequentialReadShowsAsPrefetch(t *testing.T) {
	t.Parallel()
	path, data := rig.Image(t, 1, 16*mib)
	n := rig.Start(t, 1, image(rig.SharedDisk(t, path, rig.Far).URL)).Nodes[0]
	s := n.Login("image")
	rig.Expect(t, s, data, 0)
	cold := n.Status().Reads
	// Nothing was in the cache before, so nothing is a hit, however late its prefetch came.
	if cold.RAM != cold.Prefetched || cold.Prefetched+cold.Disk != 16*mib || cold.Prefetched == 0 {
		t.Errorf("a cold read shows as %+v", cold)
	}
	if got := n.Metric(`cardd_volume_source_bytes_total{source="prefetch"`); got != float64(cold.Prefetched) {
		t.Errorf("the volume has %v prefetched bytes, and its node %d", got, cold.Prefetched)
	}
	t.Logf("%+v, with %v blocks late", cold, n.Metric(`cardd_prefetch_outcomes_total{outcome="late"`))
	rig.Expect(t, s, data, 0)
	want := cold
	if want.RAM += 16 * mib; n.Status().Reads != want {
		t.Errorf("after a warm read: %+v, want %+v", n.Status().Reads, want)
	}
}

func TestWhatASilentOwnerKnowsIsUnknown(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 3, rig.M{"name": "db", "size": "16MiB", "write": "back"})
	a, b := c.Nodes[0], c.Nodes[1]
	b.Cardd("volume", "move", "db", "a", "--pin")
	awaitFigures(t, b, "db", "write-back", func(v api.Volume) bool { return v.WriteBack.Active && !v.UsedUnknown })
	a.Signal(syscall.SIGSTOP)
	defer a.Kill()
	awaitFigures(t, b, "db", "unknown figures", func(v api.Volume) bool {
		return v.WriteBack.Unknown && v.UsedUnknown && slices.Equal(v.Uncounted, []string{"a"})
	})
	if shown := b.Cardd("status"); strings.Contains(shown, "through") {
		t.Errorf("the status claims write-through:\n%s", shown)
	}
}
