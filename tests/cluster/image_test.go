package cluster

import (
	"bytes"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"testing"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

func TestClusterReadsAnImageOnce(t *testing.T) {
	t.Parallel()
	path, data := rig.Image(t, 1, 32*mib)
	for _, policy := range []string{"hdc", "hscc", "gms"} {
		t.Run(policy, func(t *testing.T) {
			disk := rig.SharedDisk(t, path, rig.Busy)
			volume := image(disk.URL)
			volume["policy"] = policy
			var readers sync.WaitGroup
			for _, n := range rig.Start(t, 3, volume).Nodes {
				s := n.Login("image")
				readers.Go(func() { rig.Expect(t, s, data, 0) })
			}
			readers.Wait()
			if _, read := disk.Reads(); float64(read) > 1.05*float64(len(data)) {
				t.Errorf("the disk was read %.2f times", float64(read)/float64(len(data)))
			}
		})
	}
}

func TestImageStaysWholeWhileAPeerDiesOrHangs(t *testing.T) {
	t.Parallel()
	path, data := rig.Image(t, 2, 32*mib)
	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGSTOP} {
		t.Run(signal.String(), func(t *testing.T) {
			c := rig.Start(t, 3, image(rig.SharedDisk(t, path, rig.Far).URL))
			var readers, halfway sync.WaitGroup
			for _, n := range c.Nodes[:2] {
				s := n.Login("image")
				halfway.Add(1)
				readers.Go(func() {
					got := make([]byte, 128<<10)
					reached := sync.OnceFunc(halfway.Done)
					defer reached()
					for off := 0; off < len(data); off += len(got) {
						if off >= len(data)/4 {
							reached()
						}
						if err := s.Read(t.Context(), got, int64(off)); err != nil || !bytes.Equal(got, data[off:][:len(got)]) {
							t.Errorf("node %s at %d: error %v or wrong bytes", n.Name, off, err)
							return
						}
					}
				})
			}
			halfway.Wait()
			c.Nodes[2].Signal(signal)
			readers.Wait()
		})
	}
}

func TestEveryNodeShowsOneLUN(t *testing.T) {
	t.Parallel()
	c := rig.New(t, 3)
	c.Nodes[1].Config["volumes"] = []rig.M{db} // declared on one, served by all
	c.Start()
	c.Nodes[0].Cardd("volume", "move", "db", "b", "--pin")
	serial := func(n *rig.Node) string {
		return string(status(t, n.Login("db"), []byte{0x12, 1, 0x80, 0, 255, 0}, nil, 255).Data)
	}
	first := serial(c.Nodes[0])
	for _, n := range c.Nodes {
		if got := serial(n); got != first {
			t.Errorf("node %s has the serial %q, node a %q", n.Name, got, first)
		}
		targets, err := initiator.Discover(t.Context(), n.Portal, initiator.Options{})
		if err != nil || len(targets) != 1 || len(targets[0].Portals) != 3 {
			t.Errorf("discovery through %s: %+v, %v; want one target with three portals", n.Name, targets, err)
		}
		groups := status(t, n.Login("db"), []byte{0xa3, 0x0a, 8: 1, 11: 0}, nil, 256).Data
		var states []byte
		for group := range slices.Chunk(groups[4:], 12) {
			states = append(states, group[0]&0xf)
		}
		if slices.Sort(states); !bytes.Equal(states, []byte{0, 1, 1}) {
			t.Errorf("node %s reports the ALUA states %v, want one optimized port", n.Name, states)
		}
	}
	c.Nodes[0].Stop()
	c.Nodes[0].Start()
	if serial(c.Nodes[0]) != first || serial(rig.Start(t, 1, db).Nodes[0]) == first {
		t.Error("the identity changed at a restart, or another installation has the same")
	}
}

func TestReplacedImageIsNotServedFromTheCache(t *testing.T) {
	t.Parallel()
	path, data := rig.Image(t, 3, 4*mib)
	c := rig.New(t, 2, image(path))
	for _, n := range c.Nodes {
		n.Config["cache"] = rig.M{"memory": "32MiB", "disk": rig.M{"path": n.Name + ".cache", "size": "64MiB"}}
	}
	for _, n := range c.Start().Nodes {
		rig.Expect(t, n.Login("image"), data, 0)
	}
	c.Nodes[0].Stop()
	data = rig.Random(4, len(data))
	rig.Must(t, os.WriteFile(path+".new", data, 0o600))
	rig.Must(t, os.Rename(path+".new", path))
	c.Nodes[0].Start()
	rig.Expect(t, c.Nodes[0].Login("image"), data, 0)
}

func TestDiskTierIsWarmAfterARestart(t *testing.T) {
	t.Parallel()
	path, data := rig.Image(t, 5, 8*mib)
	disk := rig.SharedDisk(t, path, rig.Far)
	c := rig.New(t, 1, image(disk.URL), db)
	n := c.Set("cache", rig.M{"memory": "32MiB", "disk": rig.M{"path": "ssd.cache", "size": "128MiB"}}).Start().Nodes[0]
	rig.Expect(t, n.Login("image"), data, 0)
	n.Stop()
	n.Start()
	_, before := disk.Reads()
	rig.Expect(t, n.Login("image"), data, 0)
	if _, after := disk.Reads(); after-before > int64(len(data)/10) {
		t.Errorf("%d of %d bytes came from the disk again", after-before, len(data))
	}

	// An open layer that changed while the node was down must start cold.
	rig.Write(t, n.Login("db"), data, 0)
	rig.Expect(t, n.Login("db"), data, 0)
	n.Stop()
	changed := rig.Random(6, 16*mib)
	rig.Must(t, os.WriteFile(filepath.Join(c.Pool, "db.img"), changed, 0o600))
	n.Start()
	rig.Expect(t, n.Login("db"), changed, 0)
}

func TestWarmAndDrop(t *testing.T) {
	t.Parallel()
	path, data := rig.Image(t, 7, 16*mib)
	disk := rig.SharedDisk(t, path, rig.Far)
	c := rig.Start(t, 3, image(disk.URL))
	c.Nodes[0].Cardd("warm", "image")
	_, warmed := disk.Reads()
	rig.Expect(t, c.Nodes[1].Login("image"), data, 0)
	_, read := disk.Reads()
	if size := float64(len(data)); float64(warmed) < size || float64(read) > 1.05*size {
		t.Errorf("of %d bytes, warming read %d, and with a read of the volume %d", len(data), warmed, read)
	}
	c.Nodes[2].Cardd("cache", "drop")
	rig.Expect(t, c.Nodes[1].Login("image"), data, 0)
	if _, again := disk.Reads(); again-read < int64(len(data)) {
		t.Errorf("only %d bytes were read again after the cache was dropped", again-read)
	}
}

func TestWrongKeyIsRefusedOnBothSides(t *testing.T) {
	t.Parallel()
	c := rig.New(t, 2)
	rig.Must(t, os.WriteFile(filepath.Join(c.Dir, "other.key"), []byte(rig.Run(t, c.Binary, "keygen")), 0o600))
	c.Nodes[1].Config["cluster"].(rig.M)["key_file"] = "other.key"
	for _, n := range c.Nodes {
		n.Launch()
	}
	for _, n := range c.Nodes {
		awaitLog(t, n, "cluster key")
		if _, err := n.Get("/readyz"); err == nil {
			t.Errorf("node %s is ready", n.Name)
		}
		testenv.Eventually(t, func() error { _, err := n.TryStatus(); return err })
		n.Refuses("cannot list the volumes yet", "volume", "list")
	}
}

func TestQEMUCopiesAVolume(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "qemu-img")
	path, _ := rig.Image(t, 8, 16*mib)
	c := rig.Start(t, 3, db)
	rig.Run(t, "qemu-img", "convert", "-n", "-f", "raw", "-O", "raw", path, c.Nodes[0].URL("db"))
	for _, n := range c.Nodes {
		rig.Run(t, "qemu-img", "compare", "-f", "raw", "-F", "raw", path, n.URL("db"))
	}
}
