package bench

import (
	"fmt"
	"math"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

func seconds(work func()) float64 {
	began := time.Now()
	work()
	return time.Since(began).Seconds()
}

func BenchmarkClonesShareTheirBase(b *testing.B) {
	image, data := rig.Image(b, 1, 64*mib)
	disk := rig.SharedDisk(b, image, rig.Busy)
	c := rig.Start(b, 8, rig.M{"name": "base", "backend": disk.URL, "read_only": true})
	var sessions []*initiator.Session
	for i := range 32 {
		node, name := c.Nodes[i%8], fmt.Sprint("vm", i)
		node.Cardd("volume", "create", name, "--from", "base")
		sessions = append(sessions, node.Login(name))
	}
	took := together(b, whole(data), sessions...)
	_, read := disk.Reads()
	report(b, "clones", "32 clones over 8 nodes: times their base is read", float64(read)/float64(len(data)), atMost(1.05), "64 MiB each in %.1f s", took)
}

func BenchmarkCloneTime(b *testing.B) {
	node := rig.Start(b, 3).Nodes[0]
	for _, size := range []string{"1GiB", "8TiB"} {
		source, clones := "base-"+fmt.Sprint(size[0]), 0
		node.Cardd("volume", "create", source, "--size", size)
		rig.Write(b, node.Login(source), rig.Random(1, 64*mib), 0)
		took := inTurn(func() float64 {
			clones++
			name := fmt.Sprint(source, "-", clones)
			return seconds(func() {
				node.Cardd("volume", "create", name, "--from", source)
				rig.Expect(b, node.Login(name), rig.Random(1, 4*kib), 0)
			})
		})
		report(b, "clones", "Seconds to clone "+size+" and read from it", took[0], atMost(1), "with the snapshot of its source")
	}
}

func BenchmarkChainOf16(b *testing.B) {
	const size, piece = 64 * mib, 64 * kib
	node := rig.New(b, 1).Set("cache", rig.M{"memory": "256MiB"}).Start().Nodes[0]
	data := rig.Random(1, size)
	for name, layers := range map[string]int{"flat": 1, "deep": 16} {
		node.Cardd("volume", "create", name, "--size", fmt.Sprint(size))
		session := node.Login(name)
		for layer := range layers {
			if layer > 0 {
				node.Cardd("snapshot", "create", name, fmt.Sprint("s", layer))
			}
			for off := layer * piece; off < size; off += layers * piece {
				rig.Write(b, session, data[off:off+piece], int64(off))
			}
		}
		whole(data).run(b, session)
	}
	iops := inTurn(readIOPS(b, node.URL("deep"), 4*kib, 32), readIOPS(b, node.URL("flat"), 4*kib, 32))
	report(b, "clones", "Cached reads through 16 layers: times a flat volume", iops[0]/iops[1], atLeast(0.9), "%.0f against %.0f IOPS", iops[0], iops[1])
}

func BenchmarkLimits(b *testing.B) {
	const iops, bandwidth, span = 3000, 125 * mib, 32 * mib
	node := rig.Start(b, 1,
		rig.M{"name": "iops", "backend": "pool/iops.img", "size": span, "iops": iops},
		rig.M{"name": "bandwidth", "backend": "pool/bandwidth.img", "size": span, "bandwidth": bandwidth}).Nodes[0]
	for _, limit := range []struct {
		name     string
		size     int
		commands float64
	}{{"iops", 4 * kib, iops}, {"bandwidth", 128 * kib, bandwidth / (128 * kib)}} {
		session := node.Login(limit.name)
		reads := load{depth: 16, size: limit.size, next: atRandom(limit.size, span), limit: 2 * time.Second}
		reads.run(b, session) // spends the burst
		got := inTurn(func() float64 { return reads.run(b, session).iops() })[0]
		report(b, "limits", "Percent off the "+limit.name+" limit", 100*math.Abs(got/limit.commands-1), atMost(5), "%.0f of %.0f commands a second", got, limit.commands)
	}
}

func BenchmarkManyVolumes(b *testing.B) {
	var start, memory [2]float64
	for i, count := range []int{100, 1000} {
		var volumes []rig.M
		for v := range count {
			volumes = append(volumes, rig.M{"name": fmt.Sprint("v", v), "backend": fmt.Sprintf("pool/v%d.img", v), "size": "1GiB"})
		}
		node := rig.New(b, 1, volumes...).Nodes[0]
		boot := func() {
			node.Start()
			testenv.Eventually(b, func() error {
				if open := node.Metric("cardd_volumes_open"); open < float64(count) {
					return fmt.Errorf("%.0f of %d volumes are open", open, count)
				}
				return nil
			})
		}
		first := seconds(boot)
		start[i] = inTurn(func() float64 {
			node.Stop()
			return seconds(boot)
		})[0]
		memory[i] = residentMiB(b, node, "VmRSS")
		node.Stop()
		b.Logf("%d volumes are created in %.1f s", count, first)
	}
	report(b, "scale", "Start time with 1,000 volumes: times that with 100", start[1]/start[0], atMost(10), "%.2f against %.2f s", start[1], start[0])
	report(b, "scale", "Memory with 1,000 volumes: times that with 100", memory[1]/memory[0], atMost(10), "%.0f against %.0f MiB", memory[1], memory[0])
}

func BenchmarkMassTakeover(b *testing.B) {
	const count = 10000
	var volumes []rig.M
	for v := range count {
		volumes = append(volumes, rig.M{"name": fmt.Sprint("v", v), "size": "1GiB"})
	}
	c := rig.Start(b, 3)
	owner, others := c.Nodes[0], c.Nodes[1:]
	// Creating them takes longer than testenv waits.
	awaitOpen := func(nodes ...*rig.Node) {
		for deadline := time.Now().Add(10 * time.Minute); ; time.Sleep(time.Second) {
			open := 0.0
			for _, n := range nodes {
				open += n.Metric("cardd_volumes_open")
			}
			if open == count {
				return
			}
			if time.Now().After(deadline) {
				b.Fatalf("%.0f of %d volumes are open", open, count)
			}
		}
	}
	for _, n := range others {
		owner.Cardd("node", "drain", n.Name)
	}
	owner.Config["volumes"] = volumes
	owner.Reload()
	b.Logf("%d volumes are created in %.0f s", count, seconds(func() { awaitOpen(owner) }))
	for _, n := range others {
		owner.Cardd("node", "drain", n.Name, "--undo")
	}
	owner.Kill()
	report(b, "scale", "Seconds until all 10,000 volumes of a killed node serve again", seconds(func() { awaitOpen(others...) }), noTarget,
		"%.0f and %.0f MiB", residentMiB(b, others[0], "VmHWM"), residentMiB(b, others[1], "VmHWM"))
}
