package cluster

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/tests/internal/rig"
)

func TestSnapshotsClonesAndMerges(t *testing.T) {
	rig.OnPools(t, func(t *testing.T, kind rig.PoolKind) {
		testenv.Need(t, "qemu-img")
		neighbour, _ := rig.Image(t, 1, mib)
		exports := filepath.Dir(neighbour) // a node writes only where its config has a backend
		c := rig.New(t, 3, image(neighbour)).On(kind).Start()
		a, b := c.Nodes[0], c.Nodes[1]
		a.Cardd("volume", "create", "db", "--size", "8MiB")
		a.Cardd("volume", "create", "db", "--size", "8MiB") // safe to retry
		for _, other := range []string{"--size=9MiB", "--sector-size=4096", "--disk-node=a", "--allow=10.0.0.0/8"} {
			a.Refuses("exists", "volume", "create", "db", "--size", "8MiB", other)
		}
		if kind == rig.Directory {
			a.Refuses("exists", "volume", "create", "db", "--size", "8MiB", "--format=qcow2")
		}
		s, content, snapshots := b.Login("db"), make([]byte, 8*mib), map[string][]byte{}
		for i := range 5 {
			data, off := rig.Random(uint64(i), 2*mib), int64(i)*mib+512
			rig.Write(t, s, data, off)
			copy(content[off:], data)
			rig.Must(t, s.Unmap(t.Context(), int64(i)*mib/2, mib/4))
			clear(content[i*mib/2:][:mib/4])
			name := fmt.Sprint("s", i)
			a.Cardd("snapshot", "create", "db", name)
			snapshots[name] = bytes.Clone(content)
		}

		a.Cardd("volume", "create", "restored", "--from", "db@s3")
		restored := c.Nodes[2].Login("restored")
		rig.Expect(t, restored, snapshots["s3"], 0)
		a.Cardd("volume", "create", "uncached", "--from", "db@s3", "--read-only", "--policy", "none")
		reader := c.Nodes[2].Login("uncached")
		stopReading := keepReading(t, reader, snapshots["s3"])
		for _, name := range []string{"s1", "s2", "s4"} { // two into a sealed layer, one into the top
			a.Cardd("snapshot", "delete", "db", name, "--yes")
			rig.Expect(t, s, content, 0)
			rig.Expect(t, restored, snapshots["s3"], 0)
		}
		a.Cardd("volume", "verify", "restored")
		awaitLayerCount(t, c, 4)
		stopReading()
		rig.Expect(t, reader, snapshots["s3"], 0)
		rig.Must(t, reader.Close())
		remove(t, a, "uncached")
		layers := a.Volume("db").Layers
		if len(layers) != 3 {
			t.Errorf("%d layers after merging, want 3", len(layers))
		}
		for source, want := range map[string][]byte{"db": content, "db@s0": snapshots["s0"], "db@s3": snapshots["s3"]} {
			path := filepath.Join(exports, source+".export")
			a.Cardd("volume", "export", source, path)
			if got, _ := os.ReadFile(path); !bytes.Equal(got, want) {
				t.Errorf("the export of %s differs", source)
			}
		}
		if kind == rig.Directory {
			top := repairedCopy(t, a, layers[0].Backend)
			rig.Run(t, "qemu-img", "compare", "-U", "-f", "qcow2", "-F", "raw", top, filepath.Join(exports, "db.export"))
			rig.Must(t, os.Remove(top))
		}

		a.Refuses("attached", "volume", "delete", "db", "--yes")
		rig.Must(t, s.Logout(t.Context()))
		testenv.Eventually(t, func() error {
			if sessions := a.Volume("db").Sessions; len(sessions) > 0 {
				return fmt.Errorf("sessions: %v", sessions)
			}
			return nil
		})
		a.Refuses("restored", "volume", "delete", "db", "--yes")
		a.Cardd("volume", "flatten", "restored")
		a.Cardd("volume", "delete", "db", "--yes")
		a.Cardd("cache", "drop")
		rig.Expect(t, restored, snapshots["s3"], 0)
		awaitLayerCount(t, c, 1)
	}, rig.NBD4K, rig.Loop512)
}

func TestSnapshotUnderLoadKeepsTheCacheWarm(t *testing.T) {
	rig.OnPools(t, func(t *testing.T, kind rig.PoolKind) {
		path, data := rig.Image(t, 1, 16*mib)
		disk := rig.SharedDisk(t, path, rig.Far)
		n := rig.New(t, 2, rig.M{"name": "db", "backend": disk.URL}).On(kind).Start().Nodes[0]
		s := n.Login("db")
		rig.Expect(t, s, data, 0)
		writer := startLoad(t, s, 0)
		writer.progress()
		n.Cardd("snapshot", "create", "db", "now")
		writer.progress()
		_, before := disk.Reads()
		rig.Expect(t, s, data[mib:], mib)
		if _, after := disk.Reads(); after-before > mib {
			t.Errorf("%d bytes were read again after the snapshot", after-before)
		}
	}, rig.File)
}

func TestResizeIsAnnounced(t *testing.T) {
	rig.OnPools(t, func(t *testing.T, kind rig.PoolKind) {
		c := rig.New(t, 2, pooled).On(kind).Start()
		a := c.Nodes[0]
		a.Cardd("volume", "move", "db", "a", "--pin")
		s, data := c.Nodes[1].Login("db"), rig.Random(1, 4096)
		for i, size := range []int64{32 * mib, 3 << 40} { // in a directory a raw top, then a qcow2 one
			rig.Write(t, s, data, 0)
			a.Cardd("volume", "resize", "db", fmt.Sprint(size))
			expectAttention(t, s, 0x2a, 0x09)
			if got, _, err := s.Capacity(t.Context()); err != nil || got != size {
				t.Fatalf("capacity %d, %v; want %d", got, err, size)
			}
			rig.Write(t, s, data, size-4096)
			rig.Expect(t, s, append(make([]byte, 4096), data...), size-8192)
			a.Cardd("snapshot", "create", "db", fmt.Sprint("s", i))
		}
		a.Refuses("shrink", "volume", "resize", "db", "1MiB")
	}, rig.NBD)
}

func TestDeleteKeepsAUsersFile(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 1)
	n, path, data := c.Nodes[0], filepath.Join(c.Pool, "mine.img"), rig.Random(1, mib)
	rig.Must(t, os.WriteFile(path, data, 0o600))
	for range 2 {
		n.Cardd("volume", "create", "mine", "--backend", path, "--size", "4096")
		n.Cardd("volume", "create", "copy", "--from", "mine")
		n.Refuses("another volume", "volume", "create", "alias", "--backend", path)
		n.Cardd("volume", "delete", "copy", "--yes")
		n.Cardd("volume", "delete", "mine", "--yes")
	}
	files := layerFiles(c)
	if got, _ := os.ReadFile(path); !bytes.Equal(got, data) || len(files) != 1 {
		t.Errorf("the user's file changed, or others are left: %v", files)
	}
}

func TestHostileImagesAreRefused(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "qemu-img")
	c := rig.Start(t, 1)
	n := c.Nodes[0]
	outside, _ := rig.Image(t, 1, mib)
	for name, test := range map[string]struct{ backing, format, want string }{
		"outside": {outside, "raw", "not allowed"},
		"key":     {"../cluster.key", "raw", "not allowed"},
		"loop":    {"loop.qcow2", "qcow2", "loop"},
		"missing": {"nowhere.qcow2", "qcow2", "does not exist"},
	} {
		path := filepath.Join(c.Pool, name+".qcow2")
		rig.Run(t, "qemu-img", "create", "-f", "qcow2", path, "1M")
		rig.Run(t, "qemu-img", "rebase", "-u", "-b", test.backing, "-F", test.format, path)
		n.Refuses(test.want, "volume", "create", name, "--backend", path, "--format", "qcow2")
	}
	n.Refuses("not allowed", "volume", "create", "direct", "--backend", outside)
	n.Refuses("`format: qcow2`", "volume", "create", "raw", "--backend", filepath.Join(c.Pool, "loop.qcow2"), "--read-only")
	n.Cardd("volume", "create", "raw", "--backend", filepath.Join(c.Pool, "loop.qcow2"), "--read-only", "--format", "raw")
}

func TestChangedBaseTakesItsClonesOffline(t *testing.T) {
	t.Parallel()
	path, _ := rig.Image(t, 1, mib)
	n := rig.Start(t, 1, image(path)).Nodes[0]
	n.Cardd("volume", "create", "vm", "--from", "image")
	n.Stop()
	data := rig.Random(2, mib)
	rig.Must(t, os.WriteFile(path, data, 0o600))
	n.Launch()
	awaitLog(t, n, "replaced or modified")
	rig.Expect(t, n.Login("image"), data, 0)
	if v := n.Volume("vm"); v.State == "online" {
		t.Fatalf("the clone is served over a changed base: %+v", v)
	}
	n.Cardd("volume", "recover", "vm", "--accept-loss")
	rig.Expect(t, n.Login("vm"), data, 0)
}

func TestThrottledVolumeLeavesItsNeighbourAlone(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 1, db, rig.M{"name": "slow", "backend": "pool/slow.img", "size": "16MiB", "bandwidth": "4KiB"})
	n := c.Nodes[0]
	slow, results := n.Login("slow"), make(chan error, 32)
	for range cap(results) { // hours of work at this limit
		go func() { results <- slow.Read(t.Context(), make([]byte, mib), 0) }()
	}
	rig.Must(t, <-results)
	startLoad(t, n.Login("db"), 0).progress()
	if len(results) > 0 {
		t.Fatal("the limit does not hold")
	}
	n.Cardd("volume", "set", "slow", "--bandwidth", "0")
	for range cap(results) - 1 {
		rig.Must(t, <-results)
	}
}

// Each volume is written through one node and checked through another, with caches that are too small for it.
func TestEverySettingHoldsThroughChanges(t *testing.T) {
	rig.OnPools(t, func(t *testing.T, kind rig.PoolKind) {
		volumes := []rig.M{
			{"name": "none", "policy": "none", "write": "back", "flush": "disk"},
			{"name": "local", "policy": "local", "write": "back", "flush": "peers"},
			{"name": "hdc", "policy": "hdc", "write": "back", "flush": "journal"},
			{"name": "hscc", "policy": "hscc", "sector_size": 4096},
			{"name": "gms", "policy": "gms"},
		}
		want := map[string][]byte{}
		for _, v := range volumes {
			v["size"], want[v["name"].(string)] = "4MiB", make([]byte, 4*mib)
		}
		c := rig.New(t, 3, volumes...).On(kind).Set("cache", rig.M{"memory": "2MiB"}).Start()
		a, b, gateway := c.Nodes[0], c.Nodes[1], c.Nodes[2]
		seed := uint64(0)
		each := func(change func(volume string)) {
			for volume, content := range want {
				seed++
				s, data, off := gateway.Login(volume), rig.Random(seed, mib+4096), int64(seed*seed%512)*4096
				rig.Write(t, s, data, off)
				copy(content[off:], data)
				trim(t, s, off/8192*4096, mib/4)
				clear(content[off/8192*4096:][:mib/4])
				change(volume)
			}
		}
		expect := func(n *rig.Node) {
			for volume, content := range want {
				rig.Expect(t, n.Login(volume), content, 0)
			}
		}
		each(func(volume string) { a.Cardd("snapshot", "create", volume, "s") })
		each(func(volume string) {
			a.Cardd("volume", "move", volume, "b", "--pin")
			a.Cardd("snapshot", "create", volume, "merged")
		})
		expect(a)
		each(func(volume string) { a.Cardd("snapshot", "delete", volume, "merged", "--yes") })
		each(func(string) {})
		b.Kill()
		expect(gateway)
		each(func(string) {})
		a.Stop()
		gateway.Stop()
		c.Start()
		expect(b)
		awaitLayerCount(t, c, 2*len(volumes))
	}, rig.NBD4K)
}

// Nodes that start together race: one makes a file, and another finds it and enters it first.
func TestDeclaredFilesAreCarddsWhicheverNodeEntersThem(t *testing.T) {
	t.Parallel()
	volumes := make([]rig.M, 50)
	for i := range volumes {
		volumes[i] = rig.M{"name": fmt.Sprint("v", i), "size": "1MiB"}
	}
	c := rig.Start(t, 3, volumes...)
	for i := range volumes {
		c.Nodes[0].Cardd("volume", "delete", fmt.Sprint("v", i), "--yes")
	}
	if left := layerFiles(c); len(left) > 0 {
		t.Errorf("the pool still has %v", left)
	}
}

func TestVolumesGoOnWhenThePoolBecomesADevice(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 3, pooled)
	a, b, directory := c.Nodes[0], c.Nodes[1], *c
	old := fill(t, a, "db", 1)
	a.Cardd("snapshot", "create", "db", "before")
	a.Cardd("volume", "create", "vm", "--from", "db@before")
	data := fill(t, a, "db", 2)
	for _, n := range c.On(rig.File).Nodes {
		n.Stop()
		n.Launch()
		rig.Expect(t, n.Login("db"), data, 0)
	}
	awaitWarning(t, a, "`cardd pool accept`")
	a.Refuses("cardd pool accept", "volume", "create", "new", "--size", "1MiB")
	a.Cardd("pool", "accept")
	b.Cardd("volume", "create", "new", "--from", "db@before")
	b.Cardd("snapshot", "create", "db", "after")
	b.Cardd("snapshot", "create", "db", "last")
	for _, volume := range []string{"new", "db"} {
		if top := b.Volume(volume).Layers[0].Backend; !strings.HasPrefix(top, "pool://") {
			t.Errorf("the top of %s is %s", volume, top)
		}
	}
	b.Cardd("snapshot", "delete", "db", "after", "--yes")
	rig.Expect(t, b.Login("db"), data, 0)
	for _, volume := range []string{"new", "db"} {
		a.Cardd("volume", "flatten", volume)
	}
	rig.Expect(t, b.Login("new"), old, 0)
	fill(t, a, "vm", 3)
	remove(t, a, "vm")
	for _, snapshot := range []string{"before", "last"} {
		a.Cardd("snapshot", "delete", "db", snapshot, "--yes")
	}
	awaitLayerFiles(t, &directory, 0)
	awaitLayerCount(t, c, 2)
	rig.Must(t, os.RemoveAll(directory.Pool))
	a.Cardd("cache", "drop")
	rig.Expect(t, b.Login("db"), data, 0)
	awaitNoWarning(t, a)
}
