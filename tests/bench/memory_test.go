package bench

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/cardd/cardd/tests/internal/rig"
)

// residentMiB reads a size from the process's status: VmRSS now, or VmHWM at its peak.
func residentMiB(b *testing.B, n *rig.Node, field string) float64 {
	b.Helper()
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", n.Pid()))
	rig.Must(b, err)
	return lastNumber(b, field+`:\s+(\d+) kB`, string(status)) / kib
}

func BenchmarkB12Memory(b *testing.B) {
	for _, cache := range []int64{256 * mib, 4 * gib} {
		b.Run(fmt.Sprint(cache/mib, "MiB"), func(b *testing.B) {
			dir, _ := memoryImage(b, 0)
			span := cache + cache/4
			c := rig.New(b, 3, rig.M{"name": "db", "backend": filepath.Join(filepath.Dir(dir), "db.img"), "size": span})
			owner := c.Nodes[0]
			owner.Config["cache"] = rig.M{"memory": cache}
			c.Start()
			owner.Cardd("volume", "move", "db", owner.Name, "--pin")
			load{depth: 16, size: 256 * kib, next: inOrder(256 * kib), count: span / (256 * kib), write: true}.run(b, owner.Login("db"))

			var group errgroup.Group
			for i := range 32 {
				size := []int{4 * kib, 4 * kib, 128 * kib, mib}[i/2%4]
				mixed := load{depth: 32, size: size, next: atRandom(size, span), limit: 10 * time.Second, write: i%2 == 1}
				session := c.Nodes[i/24].Login("db")
				group.Go(func() error {
					_, err := mixed.try(b, session)
					return err
				})
			}
			rig.Must(b, group.Wait())
			used := owner.Metric(`cardd_cache_used_bytes{tier="ram"}`) / mib
			report(b, "B12", fmt.Sprintf("Peak resident MiB with a %d MiB cache", cache/mib), residentMiB(b, owner, "VmHWM"),
				atMost(float64(cache/mib*105/100+96)), "32 sessions at depth 32; %.0f MiB cached", used)
		})
	}
}
