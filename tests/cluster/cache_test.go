package cluster

import (
	"fmt"
	"testing"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

// pooledVolume is a writable volume at node a that is half as large again as one node's RAM.
func pooledVolume(t *testing.T, nodes, memory int) (*rig.Cluster, *rig.Disk, *initiator.Session, []byte) {
	path, data := rig.Image(t, 1, memory*3/2)
	disk := rig.SharedDisk(t, path, rig.Far)
	c := rig.New(t, nodes, rig.M{"name": "db", "backend": disk.URL, "prefetch": "off"}).Set("cache", rig.M{"memory": fmt.Sprintf("%dMiB", memory/mib)}).Start()
	c.Nodes[0].Cardd("volume", "move", "db", "a", "--pin")
	return c, disk, c.Nodes[0].Login("db"), data
}

// awaitDiskShare reads the volume until a pass takes a share of it from the disk that lies within bounds.
func awaitDiskShare(t *testing.T, disk *rig.Disk, s *initiator.Session, data []byte, low, high float64) {
	t.Helper()
	testenv.Eventually(t, func() error {
		share := float64(diskBytes(disk, func() { rig.Expect(t, s, data, 0) })) / float64(len(data))
		if share < low || share > high {
			return fmt.Errorf("%.2f of a pass came from the disk, want from %.2f to %.2f", share, low, high)
		}
		return nil
	})
}

func TestPolicySwitchesWhileTheVolumeServes(t *testing.T) {
	t.Parallel()
	c, disk, s, data := pooledVolume(t, 3, 8*mib)
	const busyEnd = 64 << 10
	writer := startLoad(t, c.Nodes[0].Login("db"), int64(len(data)-busyEnd))
	data = data[:len(data)-busyEnd]
	for i, step := range []struct {
		policy    string
		low, high float64
	}{{"hdc", 0, 0.05}, {"none", 1, 1.1}, {"gms", 0, 0.05}, {"local", 0.3, 1.1}, {"hscc", 0, 0.05}} {
		c.Nodes[i%3].Cardd("volume", "set", "db", "--policy", step.policy)
		// What the last policy left on the peers becomes stale.
		fresh := rig.Random(uint64(i+2), mib)
		rig.Write(t, s, fresh, 1536)
		copy(data[1536:], fresh)
		awaitDiskShare(t, disk, s, data, step.low, step.high)
		writer.progress()
	}
}

func TestDrainedProviderHandsItsBlocksOver(t *testing.T) {
	t.Parallel()
	// With few extents, b may happen to hold only spare copies, which it need not hand over.
	c, disk, s, data := pooledVolume(t, 4, 32*mib)
	a, b := c.Nodes[0], c.Nodes[1]
	awaitDiskShare(t, disk, s, data, 0, 0.01)
	lent, sent := b.Metric("cardd_cache_lent_bytes"), `cardd_cache_evictions_to_peers_total{outcome="sent"}`
	before := b.Metric(sent)
	a.Cardd("node", "drain", "b")
	handed := (b.Metric(sent) - before) * 4096
	if left := b.Status().Cache.MemoryUsed; lent == 0 || handed == 0 || left != 0 || b.Metric("cardd_cache_provider") != 0 {
		t.Fatalf("b held %.0f bytes for others, handed %.0f over, and still has %d", lent, handed, left)
	}
	b.Stop()
	// A peer that a busy machine holds up loses a race against the disk; that is no lost block.
	races := a.Metric("cardd_cache_races_total")
	read := float64(diskBytes(disk, func() { rig.Expect(t, s, data, 0) }))
	if read -= (a.Metric("cardd_cache_races_total") - races) * 256 * 1024; read > handed/2 {
		t.Errorf("%.0f bytes were read again after b handed over %.0f", read, handed)
	}
}
