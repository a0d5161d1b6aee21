package bench

import (
	"fmt"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/tests/internal/rig"
)

// poolKinds each put a cluster's pool somewhere in dir.
var poolKinds = map[string]func(b *testing.B, c *rig.Cluster, dir string){
	"directory": func(_ *testing.B, c *rig.Cluster, dir string) { c.Set("pool", dir) },
	"file":      func(b *testing.B, c *rig.Cluster, dir string) { c.OnDevice(rig.Sparse(b, dir, 32*gib)) },
	"loop":      func(b *testing.B, c *rig.Cluster, dir string) { c.OnDevice(loop(b, dir, 512)) },
	"loop4k":    func(b *testing.B, c *rig.Cluster, dir string) { c.OnDevice(loop(b, dir, 4096)) },
	"ext4 on loop": func(b *testing.B, c *rig.Cluster, dir string) {
		device, mounted := loop(b, dir, 512), b.TempDir()
		rig.Run(b, "mkfs.ext4", "-q", "-E", "lazy_itable_init=0,lazy_journal_init=0", device)
		rig.Run(b, "mount", device, mounted)
		b.Cleanup(func() { rig.Run(b, "umount", mounted) })
		c.Set("pool", mounted)
	},
}

func loop(b *testing.B, dir string, sectorSize int) string {
	device, ok := rig.Loop(b, rig.Sparse(b, dir, 32*gib), sectorSize)
	if !ok {
		b.Skip("a loop device takes root")
	}
	return device
}

// onPool measures a new clone in a new pool, and then frees the pool's space.
func onPool(b *testing.B, kind, base string, measure func(*testing.B, *rig.Node) float64) (figure float64) {
	b.Run(kind, func(b *testing.B) {
		c := rig.New(b, 1, rig.M{"name": "base", "backend": base, "read_only": true}).Set("cache", rig.M{"memory": "512MiB"})
		poolKinds[kind](b, c, b.TempDir())
		node := c.Start().Nodes[0]
		defer node.Stop()
		node.Cardd("volume", "create", "clone", "--from", "base")
		node.Cardd("volume", "create", "empty", "--size", "4GiB", "--format", "qcow2")
		time.Sleep(time.Second) // a node that has been up has memory ready
		figure = measure(b, node)
	})
	return figure
}

// Each device is measured against a directory over the same path to the disk.
func BenchmarkB16Pools(b *testing.B) {
	testenv.Need(b, "qemu-img")
	base, _ := rig.Image(b, 1, 256*mib)
	rig.Run(b, "sync", base)
	long := cloneWork{"long", "4 GiB of sequential first writes, 1 MiB each, depth 8", mib, mib, 8, 4096, "-w", 1}
	for _, w := range append(slices.Clone(cloneWorks[:4]), long) {
		side := func(b *testing.B, kind string) func() float64 {
			return func() float64 {
				return onPool(b, kind, base, func(b *testing.B, node *rig.Node) float64 {
					if w == long {
						return w.iops(b, node.URL("empty"))
					}
					return w.iops(b, node.URL("clone"))
				})
			}
		}
		b.Run("file/"+w.name, func(b *testing.B) {
			iops := inTurn(side(b, "file"), side(b, "directory"))
			report(b, "B16", w.what+", in a file: times a directory", iops[0]/iops[1], atLeast(0.9), "%.0f against %.0f IOPS", iops[0], iops[1])
		})
		b.Run("loop/"+w.name, func(b *testing.B) {
			loop(b, b.TempDir(), 512)
			iops := inTurn(side(b, "loop"), side(b, "loop4k"), side(b, "ext4 on loop"))
			report(b, "B16", w.what+", on a loop device: times a directory on it", min(iops[0], iops[1])/iops[2], atLeast(0.9),
				"%.0f, or %.0f with 4 KiB sectors, against %.0f IOPS", iops[0], iops[1], iops[2])
		})
	}
	b.Run("waits", func(b *testing.B) {
		var waited float64
		longest := func(kind string) func() float64 {
			return func() float64 {
				return onPool(b, kind, base, func(b *testing.B, node *rig.Node) float64 {
					session, data, longest := node.Login("empty"), rig.Random(1, mib), time.Duration(0)
					for off := int64(0); off < 4*gib; off += mib {
						began := time.Now()
						rig.Write(b, session, data, off)
						longest = max(longest, time.Since(began))
					}
					waited = max(waited, node.Metric("cardd_pool_wait_seconds_total"))
					return longest.Seconds() * 1000
				})
			}
		}
		ms := inTurn(longest("file"), longest("directory"))
		report(b, "B16", "4 GiB of sequential first writes: ms that all together waited for space", waited*1000, atMost(100),
			"the longest write took %.0f ms, and in a directory %.0f", ms[0], ms[1])
	})
}

func BenchmarkLargePool(b *testing.B) {
	const volumes = 1000
	for _, kind := range []string{"file", "nbd", "directory"} {
		b.Run(kind, func(b *testing.B) {
			dir, err := os.MkdirTemp("/dev/shm", "cardd") // ext4 has no files of 100 TiB
			rig.Must(b, err)
			b.Cleanup(func() { _ = os.RemoveAll(dir) })
			var declared []rig.M
			for i := range volumes {
				declared = append(declared, rig.M{"name": fmt.Sprint("v", i), "size": "1TiB", "format": "qcow2"})
			}
			c := rig.New(b, 1, declared...).Set("pool", dir)
			switch kind {
			case "file":
				c.OnDevice(rig.Sparse(b, dir, 100<<40))
			case "nbd":
				c.OnDevice(rig.SharedDisk(b, rig.Sparse(b, dir, 100<<40), rig.Fast).URL)
			}
			node := c.Start().Nodes[0]
			for i := range volumes {
				session := node.Login(fmt.Sprint("v", i))
				rig.Write(b, session, rig.Random(1, 4*kib), int64(i)*gib)
				_ = session.Close()
			}
			seconds := inTurn(func() float64 {
				node.Stop()
				began := time.Now()
				node.Start()
				testenv.Eventually(b, func() error {
					if open := node.Metric("cardd_volumes_open"); open < volumes {
						return fmt.Errorf("%.0f volumes are open", open)
					}
					return nil
				})
				return time.Since(began).Seconds()
			})
			report(b, "B16", "Seconds until 1,000 volumes serve, from a pool of 100 TiB: "+kind, seconds[0], atMost(5),
				"%.0f MiB of heap, of which the pool's maps are %.1f; %d MiB in use", node.Metric("go_memstats_heap_alloc_bytes")/mib,
				node.Metric("cardd_pool_map_bytes")/mib, node.PoolSpace().Used/mib)
		})
	}
}
