package bench

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

// cloneWork is one run of qemu-img bench.
type cloneWork struct {
	name, what               string
	size, step, depth, count int
	flags                    string
	times                    float64
}

// qemu-img bench has no random order. A step of a prime number of blocks, which
// wraps at the image's end, scatters the reads and visits no block twice.
const scatter = 25_013 * 4 * kib

var cloneWorks = []cloneWork{
	{"first1", "First 4 KiB writes, depth 1", 4 * kib, 64 * kib, 1, 4096, "-w", 1},
	{"first32", "First 4 KiB writes, depth 32", 4 * kib, 64 * kib, 32, 4096, "-w", 1},
	{"sequential", "Sequential 128 KiB writes, depth 8", 128 * kib, 128 * kib, 8, 2048, "-w", 1},
	{"flushed", "8 KiB writes, each flushed", 8 * kib, 8 * kib, 1, 1024, "-w --flush-interval 1", 1},
	{"random1", "Cold random 4 KiB reads, depth 1", 4 * kib, scatter, 1, 4096, "", 0.9},
	{"random32", "Cold random 4 KiB reads, depth 32", 4 * kib, scatter, 32, 16384, "", 0.9},
	{"stream1", "Cold sequential 1 MiB reads, depth 1", mib, mib, 1, 256, "", 0.9},
	{"stream8", "Cold sequential 1 MiB reads, depth 8", mib, mib, 8, 256, "", 0.9},
}

func (w cloneWork) iops(b *testing.B, url string) float64 {
	command := fmt.Sprintf("qemu-img bench -f raw -t none --pattern 165 -s %d -S %d -d %d -c %d %s", w.size, w.step, w.depth, w.count, w.flags)
	return float64(w.count) / lastNumber(b, `completed in ([\d.]+) seconds`, rig.Run(b, append(strings.Fields(command), url)...))
}

// behindQEMU runs the work on a new qcow2 image over base, served by qemu-nbd.
func (w cloneWork) behindQEMU(b *testing.B, base, options string) float64 {
	dir, err := os.MkdirTemp("", "nbd") // a socket's path is short
	rig.Must(b, err)
	defer os.RemoveAll(dir)
	clone, socket, ready := filepath.Join(dir, "clone"), filepath.Join(dir, "socket"), filepath.Join(dir, "pid")
	rig.Run(b, "qemu-img", "create", "-f", "qcow2", "-o", options, "-b", base, "-F", "raw", clone)
	server := rig.Spawn(b, filepath.Join(dir, "log"), "qemu-nbd", "--cache=none", "--aio=native", "-f", "qcow2", "--persistent", "--socket", socket, "--pid-file", ready, clone)
	defer server.Stop()
	testenv.Eventually(b, func() error {
		_, err := os.Stat(ready)
		return err
	})
	return w.iops(b, "nbd+unix:///?socket="+socket)
}

func BenchmarkB13Clones(b *testing.B) {
	testenv.Need(b, "qemu-img")
	testenv.Need(b, "qemu-nbd")
	base, _ := rig.Image(b, 1, 256*mib)
	rig.Run(b, "sync", base)
	for _, w := range cloneWorks {
		b.Run(w.name, func(b *testing.B) {
			iops := inTurn(func() float64 {
				// A new node has nothing cached, and has learnt nothing of the disk.
				node := rig.New(b, 1, rig.M{"name": "base", "backend": base, "read_only": true}).Set("cache", rig.M{"memory": "512MiB"}).Start().Nodes[0]
				defer node.Stop()
				node.Cardd("volume", "create", "clone", "--from", "base")
				time.Sleep(time.Second) // a node that has been up has memory ready
				return w.iops(b, node.URL("clone"))
			},
				func() float64 { return w.behindQEMU(b, base, "extended_l2=off") },
				func() float64 { return w.behindQEMU(b, base, "extended_l2=on") })
			report(b, "B13", w.what+": times qemu-nbd", iops[0]/iops[1], atLeast(w.times),
				"%.0f against %.0f IOPS, or %.0f with extended L2 entries", iops[0], iops[1], iops[2])
		})
	}
}

func BenchmarkHolesThrough256Layers(b *testing.B) {
	const size, layers = gib, 256
	node := rig.Start(b, 1).Nodes[0]
	sessions := map[int]*initiator.Session{}
	for _, depth := range []int{1, layers} {
		name := fmt.Sprint("depth", depth)
		node.Cardd("volume", "create", name, "--size", fmt.Sprint(size), "--format", "qcow2")
		sessions[depth] = node.Login(name)
		for layer := range depth {
			if layer > 0 {
				node.Cardd("snapshot", "create", name, fmt.Sprint("s", layer))
			}
			// Every layer has tables to search, and the first MiB of each 32 has all the data.
			for off := layer * 4 * kib; off < size; off += size / 4 {
				rig.Write(b, sessions[depth], rig.Random(1, 4*kib), int64(off+layer%8*32*mib))
			}
		}
	}
	holes := func(size int) func(int64) int64 {
		return func(int64) int64 { return rand.Int64N(32)*32*mib + mib + rand.Int64N(31*mib/int64(size))*int64(size) }
	}
	for _, size := range []int{4 * kib, 128 * kib} {
		reads := load{depth: 32, size: size, next: holes(size), limit: time.Second}
		iops := inTurn(func() float64 { return reads.run(b, sessions[1]).iops() }, func() float64 { return reads.run(b, sessions[layers]).iops() })
		report(b, "clones", fmt.Sprintf("%d KiB reads of holes through 256 layers: times as long as through one", size/kib),
			iops[0]/iops[1], atMost(2), "%.0f against %.0f IOPS", iops[1], iops[0])
	}
}
