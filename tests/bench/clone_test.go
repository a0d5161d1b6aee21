package bench

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cardd/cardd/internal/testkit/testenv"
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
				return w.iops(b, node.URL("clone"))
			},
				func() float64 { return w.behindQEMU(b, base, "extended_l2=off") },
				func() float64 { return w.behindQEMU(b, base, "extended_l2=on") })
			report(b, "B13", w.what+": times qemu-nbd", iops[0]/iops[1], atLeast(w.times),
				"%.0f against %.0f IOPS, or %.0f with extended L2 entries", iops[0], iops[1], iops[2])
		})
	}
}
