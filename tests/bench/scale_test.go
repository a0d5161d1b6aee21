package bench

import (
	"fmt"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

func BenchmarkManyNodes(b *testing.B) {
	for _, nodes := range []int{8, 32} {
		b.Run(fmt.Sprint(nodes), func(b *testing.B) {
			image, data := rig.Image(b, 1, 64*mib)
			disk := rig.SharedDisk(b, image, rig.Busy)
			c := rig.Start(b, nodes, rig.M{"name": "image", "backend": disk.URL, "read_only": true})
			var sessions []*initiator.Session
			for _, node := range c.Nodes {
				sessions = append(sessions, node.Login("image"))
			}
			took := together(b, whole(data), sessions...)
			_, read := disk.Reads()
			report(b, "scale", fmt.Sprintf("Boot storm on %d nodes: times the image is read", nodes), float64(read)/float64(len(data)), atMost(1.05), "64 MiB each in %.1f s", took)
			reportControlTraffic(b, c)
		})
	}
}

func reportControlTraffic(b *testing.B, c *rig.Cluster) {
	const window = 10 * time.Second
	purposes := []string{"gossip", "raft"}
	sample := func() map[string][]float64 {
		sent := map[string][]float64{}
		for _, node := range c.Nodes {
			for _, purpose := range purposes {
				sent[purpose] = append(sent[purpose], node.Metric(`cardd_cluster_sent_bytes_total{purpose="`+purpose+`"}`))
			}
		}
		return sent
	}
	began, before := time.Now(), sample()
	time.Sleep(window)
	took, after := time.Since(began).Seconds(), sample()
	for _, purpose := range purposes {
		var rates []float64
		for i := range c.Nodes {
			rates = append(rates, (after[purpose][i]-before[purpose][i])/took/kib)
		}
		report(b, "scale", fmt.Sprintf("KiB/s of %s that the median of %d idle nodes sends", purpose, len(c.Nodes)),
			percentile(rates, 50), noTarget, "the busiest sends %.1f", percentile(rates, 100))
	}
}
