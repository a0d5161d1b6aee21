package bench

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/cardd/cardd/coop"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/internal/tools/replay"
	"github.com/cardd/cardd/tests/internal/rig"
)

// pooled starts nodes with this much RAM each. A writable volume is pinned to the first.
func pooled(b *testing.B, nodes int, memory int64, volume rig.M) *rig.Cluster {
	b.Helper()
	volume["name"] = "v"
	c := rig.New(b, nodes, volume).Set("cache", rig.M{"memory": memory}).Start()
	if volume["read_only"] != true {
		c.Nodes[0].Cardd("volume", "move", "v", c.Nodes[0].Name, "--pin")
	}
	return c
}

func killAll(c *rig.Cluster) {
	for _, n := range c.Nodes {
		n.Kill()
	}
}

// stormOf has every node read all of data at once, then ends them. It returns the seconds taken.
func stormOf(b *testing.B, c *rig.Cluster, data []byte) float64 {
	b.Helper()
	defer killAll(c)
	var sessions []*initiator.Session
	for _, n := range c.Nodes {
		sessions = append(sessions, n.Login("v"))
	}
	return together(b, whole(data), sessions...)
}

func simulate(b *testing.B, args ...string) (results []coop.SimulationResult) {
	b.Helper()
	rig.Must(b, json.Unmarshal([]byte(rig.Run(b, append([]string{rig.Binary(b), "simulate", "--json"}, args...)...)), &results))
	return results
}

func BenchmarkB3BootStorm(b *testing.B) {
	image, data := memoryImage(b, 256*mib)
	worst := map[string]float64{}
	storm := func(policy string) func() float64 {
		return func() float64 {
			disk := rig.SharedDisk(b, image, rig.Busy)
			took := stormOf(b, pooled(b, 8, 128*mib, rig.M{"backend": disk.URL, "read_only": true, "policy": policy}), data)
			_, bytes := disk.Reads()
			worst[policy] = max(worst[policy], float64(bytes)/float64(len(data)))
			return took
		}
	}
	took := inTurn(storm(""), storm("local"))
	report(b, "B3", "Boot storm of 8 nodes: times faster than local caches", took[1]/took[0], atLeast(6.5), "%.1f against %.1f s", took[0], took[1])
	report(b, "B3", "Boot storm: disk bytes, times the image", worst[""], atMost(1.05), "the worst round; %.1f with local caches", worst["local"])
}

func BenchmarkB4PooledMemory(b *testing.B) {
	const memory, span = 64 * mib, 3 * 64 * mib
	offDisk := map[string][]float64{}
	side := func(policy string) func() float64 {
		image, data := memoryImage(b, span)
		disk := rig.SharedDisk(b, image, rig.Busy)
		session := pooled(b, 4, memory, rig.M{"backend": disk.URL, "policy": policy}).Nodes[0].Login("v")
		whole(data).run(b, session)
		return func() float64 {
			before, _ := disk.Reads()
			o := load{depth: 32, size: 4 * kib, next: atRandom(4*kib, span), limit: 3 * time.Second, want: data}.run(b, session)
			after, _ := disk.Reads()
			offDisk[policy] = append(offDisk[policy], 100-100*float64(after-before)/float64(len(o.seconds)))
			return o.iops()
		}
	}
	iops := inTurn(side(""), side("local"))
	report(b, "B4", "Random reads over 3 times one node's RAM: times a local cache", iops[0]/iops[1], atLeast(10), "%.0f against %.0f IOPS", iops[0], iops[1])
	report(b, "B4", "The same: percent of reads kept off the disk", percentile(offDisk[""], 50), atLeast(95), "%.0f with a local cache", percentile(offDisk["local"], 50))
}

func BenchmarkB5PeerHit(b *testing.B) {
	const memory, span, reads = 64 * mib, 160 * mib, 6000
	for kind, readOnly := range map[string]bool{"a writable volume": false, "an image": true} {
		image, data := memoryImage(b, span)
		c := pooled(b, 4, memory, rig.M{"backend": rig.SharedDisk(b, image, rig.Far).URL, "read_only": readOnly, "prefetch": "off"})
		reader := c.Nodes[0]
		session := reader.Login("v")
		whole(data).run(b, session)
		// What was read first has left this node, and each block of it is now read once.
		once, done := shuffled(4*kib, span-memory-16*mib), int64(0)
		median := func(next func(int64) int64) func() float64 {
			return func() float64 {
				return load{depth: 1, size: 4 * kib, next: next, count: reads, want: data}.run(b, session).micros(50)
			}
		}
		before := reader.Status().Reads.Peer
		micros := inTurn(median(func(int64) int64 { done++; return once(done) }), median(func(i int64) int64 { return span - (1+i%64)*4*kib }))
		report(b, "B5", "A peer hit on "+kind+": times a local hit", micros[0]/micros[1], atMost(2.5), "%.0f against %.0f us; %.0f%% came from peers",
			micros[0], micros[1], 100*float64(reader.Status().Reads.Peer-before)/float64(done*4*kib))
		killAll(c)
	}
}

// Each measurement starts cold and reads every block once. That includes the
// first fill, which the cache needs to see that there is no reuse.
func BenchmarkB6NoReuse(b *testing.B) {
	const memory, span = 64 * mib, gib
	for _, setting := range []struct {
		where    string
		nodes    int
		readOnly bool
	}{{"one node", 1, false}, {"owner of three", 3, false}, {"an image on three", 3, true}} {
		image, _ := memoryImage(b, span) // a cluster refuses one that another has claimed
		c := pooled(b, setting.nodes, memory, rig.M{"backend": image, "read_only": setting.readOnly})
		node := c.Nodes[0]
		session := node.Login("v")
		for _, shape := range []struct {
			order       string
			size, depth int
			next        func(int64) int64
		}{{"random", 4 * kib, 32, shuffled(4*kib, span)}, {"sequential", 128 * kib, 8, inOrder(128 * kib)}} {
			first, all := int64(memory/shape.size), int64(span/shape.size)
			filling, filled := map[string][]float64{}, map[string][]float64{}
			under := func(policy string) func() float64 {
				return func() float64 {
					node.Cardd("volume", "set", "v", "--policy", policy)
					node.Cardd("cache", "drop")
					l := load{size: shape.size, depth: shape.depth, next: shape.next, count: first}
					fill := l.run(b, session)
					l.next, l.count = func(i int64) int64 { return shape.next(first + i) }, all-first
					rest := l.run(b, session)
					filling[policy], filled[policy] = append(filling[policy], fill.iops()), append(filled[policy], rest.iops())
					return float64(all) / (fill.took + rest.took).Seconds()
				}
			}
			iops := inTurn(under(""), under("none"))
			ratio := func(of map[string][]float64) float64 { return percentile(of[""], 50) / percentile(of["none"], 50) }
			report(b, "B6", fmt.Sprintf("No reuse, %s %d KiB, depth %d, %s: times no cache", shape.order, shape.size/kib, shape.depth, setting.where),
				iops[0]/iops[1], atLeast(0.9), "%.0f against %.0f IOPS; %.2f times while the cache first fills, %.2f after",
				iops[0], iops[1], ratio(filling), ratio(filled))
		}
		killAll(c)
		rig.Must(b, os.Remove(image))
	}
}

func BenchmarkB7Trace(b *testing.B) {
	trace := traceFile(b, "CLOUDPHYSICS")
	plan, err := replay.Prepare(b.Context(), trace, replay.Options{})
	rig.Must(b, err)
	scratch, _ := memoryImage(b, 0)
	volume := rig.M{"backend": filepath.Join(filepath.Dir(scratch), "v.img"), "size": (plan.End/mib + 1) * mib, "prefetch": "off"}
	owner := pooled(b, 4, 128*mib, volume).Nodes[0]
	_, err = plan.Run(b.Context(), owner.Login("v"))
	rig.Must(b, err)
	misses := owner.Metric("cardd_cache_block_misses_total")
	live := 100 * misses / (misses + owner.Metric("cardd_cache_block_hits_total"))
	model := simulate(b, trace, "--nodes", "4", "--memory", "128MiB")[0]
	report(b, "B7", "CloudPhysics on 4 nodes of 128 MiB: points more block misses than one ideal cache", live-100*model.S3FIFO, atMost(2),
		"%.1f%% against %.1f%%", live, 100*model.S3FIFO)
	report(b, "B7", "The same: points between the cluster and the simulator", max(live-100*model.Disk, 100*model.Disk-live), atMost(2),
		"%.1f%% simulated", 100*model.Disk)
}

func BenchmarkDiskTierMemory(b *testing.B) {
	scratch, _ := memoryImage(b, 0)
	// The index is resident only once the tier has filled, so this counts what is reserved.
	reserved := func(size int64) float64 {
		tier := rig.M{"path": filepath.Join(filepath.Dir(scratch), fmt.Sprint(size)), "size": size}
		return residentMiB(b, rig.New(b, 1).Set("cache", rig.M{"memory": "64MiB", "disk": tier}).Start().Nodes[0], "VmData")
	}
	small, large := reserved(gib), reserved(65*gib)
	report(b, "cache", "MiB of RAM for each GiB of disk tier", (large-small)/64, noTarget, "%.0f MiB reserved with 65 GiB, %.0f with 1 GiB", large, small)
}

func BenchmarkThousandNodes(b *testing.B) {
	var r coop.SimulationResult
	took := seconds(func() {
		r = simulate(b, "synthetic:second-reader", "--working-set", "2GiB", "--nodes", "1000", "--memory", "4MiB")[0]
	})
	report(b, "cache", "1,000 simulated nodes of 4 MiB: percent of a 2 GiB image that its second reader finds on peers", 100*r.Peer, noTarget, "simulated in %.0f s", took)
}
