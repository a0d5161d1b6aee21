package bench

import (
	"fmt"
	"path/filepath"
	"testing"

	"github.com/cardd/cardd/tests/internal/rig"
)

// The experiment of CARDs at a tenth of its size: one of three nodes reads an image, and then another.
func BenchmarkPaperCARDs(b *testing.B) {
	const memory = 23 * mib
	for _, c := range []struct {
		size  int
		paper string
	}{{31, "HDC has 0.85 of HSCC's hits"}, {68, "HSCC has at least twice HDC's hits"}, {74, "over 50%, 2.7 times HDC's hits"}} {
		image, data := memoryImage(b, c.size*mib)
		hits := map[string]float64{}
		for _, policy := range []string{"hscc", "hdc", "gms"} {
			disk := rig.SharedDisk(b, image, rig.Busy)
			cluster := pooled(b, 3, memory, rig.M{"backend": disk.URL, "read_only": true, "policy": policy, "prefetch": "off"})
			whole(data).run(b, cluster.Nodes[0].Login("v"))
			_, before := disk.Reads()
			whole(data).run(b, cluster.Nodes[1].Login("v"))
			_, after := disk.Reads()
			hits[policy] = 100 - 100*float64(after-before)/float64(len(data))
			killAll(cluster)
		}
		report(b, "CARDs", fmt.Sprintf("Second reader of %d MiB, 69 MiB pooled: percent hits under hscc", c.size), hits["hscc"], noTarget,
			"hdc %.0f, gms %.0f. Paper: %s", hits["hdc"], hits["gms"], c.paper)
	}
}

// The experiment of NDM-Cache: clients with a cache disk each read one image at once.
func BenchmarkPaperNDMCache(b *testing.B) {
	image, data := memoryImage(b, 32*mib)
	disk := rig.SharedDisk(b, image, rig.Busy)
	for clients, paper := range map[int]string{2: "both caches slower than none", 8: "1.18 times no cache, 1.03 times local"} {
		under := func(policy string) func() float64 {
			return func() float64 {
				c := rig.New(b, clients, rig.M{"name": "v", "backend": disk.URL, "read_only": true, "policy": policy})
				for _, n := range c.Nodes {
					n.Config["cache"] = rig.M{"memory": "16MiB", "disk": rig.M{"path": filepath.Join(c.Dir, n.Name+".cache"), "size": "48MiB"}}
				}
				return stormOf(b, c.Start(), data)
			}
		}
		took := inTurn(under(""), under("local"), under("none"))
		report(b, "NDM-Cache", fmt.Sprintf("%d clients, cooperative: times as fast as no cache", clients), took[2]/took[0], noTarget,
			"%.2f s; local %.2f s, none %.2f s. Paper: %s", took[0], took[1], took[2], paper)
	}
}

// Table 1 of PIBUS at an eighth of its sizes. Its trace is not public, so built-in workloads stand in.
func BenchmarkPaperPIBUS(b *testing.B) {
	for _, workload := range []string{"loop", "clustered"} {
		results := simulate(b, "synthetic:"+workload, "--working-set", "80MiB", "--replacement", "pattern,lru", "--memory", "4MiB,8MiB,16MiB,32MiB,64MiB,128MiB")
		pattern, lru := results[:6], results[6:]
		for i, paper := range []string{"24 against 5", "28 against 10", "35 against 13", "68 against 15", "79 against 33", "83 against 83"} {
			report(b, "PIBUS", fmt.Sprintf("Simulated %s reads, %d MiB cache: percent hits under pattern", workload, pattern[i].Memory/mib),
				100*pattern[i].Local, noTarget, "LRU %.0f. Paper, at %d MB: %s", 100*lru[i].Local, 8*pattern[i].Memory/mib, paper)
		}
	}
}
