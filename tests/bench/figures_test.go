package bench

import (
	"bytes"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/tests/internal/rig"
)

// beforeFigures is the last commit that counted nothing by volume.
const beforeFigures = "f0fa212"

// binaryBeforeFigures builds that commit, unless CARDD_BINARY_BEFORE names a build of it.
func binaryBeforeFigures(b *testing.B) string {
	b.Helper()
	if given := os.Getenv("CARDD_BINARY_BEFORE"); given != "" {
		return given
	}
	dir := b.TempDir()
	archive := filepath.Join(dir, "source.tar")
	if exec.Command("git", "-C", testenv.Root(), "archive", "-o", archive, beforeFigures).Run() != nil {
		b.Skip("SKIPPED: this checkout lacks commit " + beforeFigures)
	}
	rig.Run(b, "tar", "-C", dir, "-xf", archive)
	rig.Run(b, "go", "-C", dir, "build", "-o", "cardd", "./cmd/cardd")
	return filepath.Join(dir, "cardd")
}

// BenchmarkCostOfFigures takes the median of many short pairs, since 3% is less than a machine drifts.
func BenchmarkCostOfFigures(b *testing.B) {
	const pairs = 15
	serve := func(binary string) string {
		image, data := memoryImage(b, hotImageSize)
		c := rig.New(b, 1, rig.M{"name": "hot", "backend": image}).Set("cache", rig.M{"memory": "256MiB"})
		c.Nodes[0].Binary = binary
		session := c.Start().Nodes[0].Login("hot")
		for range 2 {
			whole(data).run(b, session)
		}
		rig.Must(b, session.Close())
		return c.Nodes[0].URL("hot")
	}
	urls := [2]string{serve(rig.Binary(b)), serve(binaryBeforeFigures(b))}
	for _, c := range []struct{ size, depth int }{{4 * kib, 1}, {4 * kib, 32}, {128 * kib, 8}} {
		b.Run(fmt.Sprintf("%dKiB,depth=%d", c.size/kib, c.depth), func(b *testing.B) {
			var costs []float64
			var iops [2][]float64
			for pair := range pairs {
				for _, side := range []int{pair % 2, 1 - pair%2} {
					iops[side] = append(iops[side], readIOPSFor(b, urls[side], c.size, c.depth, 1)())
				}
				costs = append(costs, 100*(1-iops[0][pair]/iops[1][pair]))
			}
			report(b, "figures", fmt.Sprintf("Percent that they cost B1's %d KiB reads, depth %d", c.size/kib, c.depth), percentile(costs, 50), atMost(3),
				"%.0f against %.0f IOPS; half of %d pairs lie from %.1f to %.1f",
				percentile(iops[0], 50), percentile(iops[1], 50), pairs, percentile(costs, 25), percentile(costs, 75))
		})
	}
}

func BenchmarkScrapeOf1000Volumes(b *testing.B) {
	const count = 1000
	var volumes []rig.M
	for v := range count {
		volumes = append(volumes, rig.M{"name": fmt.Sprint("v", v), "size": "1GiB"})
	}
	node := rig.Start(b, 1, volumes...).Nodes[0]
	measure := func(what string) {
		var body []byte
		get := func(path string) func() float64 {
			return func() float64 {
				return seconds(func() {
					var err error
					body, err = node.Get(path)
					rig.Must(b, err)
				})
			}
		}
		took := inTurn(get("/metrics"))[0]
		report(b, "figures", "Seconds to scrape 1,000 "+what+" volumes", took, atMost(1), "%d series of volumes, %d KiB", bytes.Count(body, []byte(`volume="`)), len(body)/kib)
		took = inTurn(get("/v1/status"))[0]
		report(b, "figures", "Seconds for the status of 1,000 "+what+" volumes", took, noTarget, "%d KiB", len(body)/kib)
	}
	testenv.Eventually(b, func() error {
		if open := node.Metric("cardd_volumes_open"); open < count {
			return fmt.Errorf("%.0f of %d volumes are open", open, count)
		}
		return nil
	})
	measure("idle")
	data := rig.Random(1, 4*kib)
	for v := range count {
		s := node.Login(fmt.Sprint("v", v))
		rig.Write(b, s, data, 0)
		rig.Expect(b, s, data, 0)
		rig.Must(b, s.Unmap(b.Context(), mib, mib))
		rig.Must(b, s.Flush(b.Context()))
		rig.Must(b, s.Close())
	}
	measure("used")
}
