package bench

import (
	"fmt"
	"testing"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/tests/internal/rig"
)

const streamSpan = 512 * mib

// streamer starts a node with this much RAM and three peers that can hold the
// whole volume, and reads the volume until none of it comes from the disk.
func streamer(b *testing.B, memory int64, readOnly bool) (*rig.Cluster, *rig.Disk) {
	b.Helper()
	image, data := memoryImage(b, streamSpan)
	disk := rig.SharedDisk(b, image, rig.Far)
	c := rig.New(b, 4, rig.M{"name": "v", "backend": disk.URL, "read_only": readOnly}).Set("cache", rig.M{"memory": streamSpan * 3 / 4})
	reader := c.Nodes[0]
	reader.Config["cache"] = rig.M{"memory": memory}
	if c.Start(); !readOnly {
		reader.Cardd("volume", "move", "v", reader.Name, "--pin")
	}
	session := reader.Login("v")
	defer session.Close()
	testenv.Eventually(b, func() error {
		_, before := disk.Reads()
		whole(data).run(b, session)
		if _, after := disk.Reads(); after-before > streamSpan/100 {
			return fmt.Errorf("%d bytes still come from the disk", after-before)
		}
		return nil
	})
	return c, disk
}

// streamIOPS measures sequential 128 KiB reads at depth 8 with libiscsi.
func streamIOPS(b *testing.B, url string) func() float64 {
	testenv.Need(b, "iscsi-perf")
	return func() float64 {
		return lastNumber(b, `iops average (\d+)`, rig.Run(b, "iscsi-perf", "-t", "2", "-m", "8", "-b", "256", url))
	}
}

func BenchmarkB15Streaming(b *testing.B) {
	for kind, readOnly := range map[string]bool{"a writable volume": false, "an image": true} {
		small, disk := streamer(b, streamSpan/16, readOnly)
		large, _ := streamer(b, 2*streamSpan, readOnly)
		// Prefetch turns a peer's bytes into local hits, so they are counted where they leave.
		counts := func() (served, read, fromDisk float64) {
			for _, n := range small.Nodes[1:] {
				served += n.Metric("cardd_cache_served_bytes_total")
			}
			_, bytes := disk.Reads()
			return served, small.Nodes[0].Metric("cardd_read_bytes_total"), float64(bytes)
		}
		served0, read0, disk0 := counts()
		iops := inTurn(streamIOPS(b, small.Nodes[0].URL("v")), streamIOPS(b, large.Nodes[0].URL("v")))
		served, read, fromDisk := counts()
		report(b, "B15", "Streaming "+kind+" from peers' RAM: times its own RAM", iops[0]/iops[1], atLeast(0.3),
			"%.0f against %.0f IOPS; %.0f%% came from peers, %.1f%% from the disk",
			iops[0], iops[1], 100*(served-served0)/(read-read0), 100*(fromDisk-disk0)/(read-read0))
		killAll(small)
		killAll(large)
	}
}
