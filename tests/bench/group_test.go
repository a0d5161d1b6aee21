package bench

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/cardd/cardd/tests/internal/rig"
)

// BenchmarkGroupSnapshot has three volumes on three owners, one of them write-back.
func BenchmarkGroupSnapshot(b *testing.B) {
	const size, rounds = 256 * mib, 5
	c := rig.Start(b, 3, rig.M{"name": "db", "size": size}, rig.M{"name": "wal", "size": size, "write": "back"}, rig.M{"name": "logs", "size": size})
	a, volumes := c.Nodes[0], []string{"db", "wal", "logs"}
	for i, volume := range volumes {
		a.Cardd("volume", "move", volume, c.Nodes[i].Name, "--pin")
	}
	for _, depth := range []int{0, 8} {
		var alone, grouped []float64
		for round := range rounds {
			var writers errgroup.Group
			for i, volume := range volumes[1:] {
				s := c.Nodes[i+1].Login(volume)
				writers.Go(func() error {
					_, err := load{depth: depth, size: 4 * kib, next: atRandom(4*kib, size), limit: 3 * time.Second, write: true}.try(b, s)
					return err
				})
			}
			pause := func(of, name string) float64 {
				return longestWait(b, a, func() {
					time.Sleep(time.Duration(depth) * 100 * time.Millisecond) // for dirty data to build up
					a.Cardd("snapshot", "create", of, fmt.Sprint(name, depth, "-", round))
				})
			}
			alone, grouped = append(alone, pause("db", "alone")), append(grouped, pause("db,wal,logs", "group"))
			rig.Must(b, writers.Wait())
		}
		report(b, "group", fmt.Sprintf("Group snapshot, the other two written at depth %d: pause, seconds", depth), percentile(grouped, 50), atMost(1),
			"worst %.3f; one volume alone %.3f", slices.Max(grouped), percentile(alone, 50))
	}
}
