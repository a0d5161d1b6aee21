package cluster

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/tests/internal/rig"
)

// taken is the space of a pool's layers.
func taken(t *testing.T, c *rig.Cluster) (bytes int64) {
	t.Helper()
	if c.Image != "" {
		return c.Nodes[0].PoolSpace().Used
	}
	for _, name := range layerFiles(c) {
		if _, err := os.Stat(filepath.Join(c.Pool, name)); err == nil {
			bytes += spaceOf(t, filepath.Join(c.Pool, name))
		}
	}
	return bytes
}

func awaitTaken(t *testing.T, c *rig.Cluster, most int64) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if got := taken(t, c); got > most {
			return fmt.Errorf("the layers take %d bytes, want at most %d", got, most)
		}
		return nil
	})
}

func awaitMerge(t *testing.T, n *rig.Node, volume string, want func(*api.Merge) bool) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if m := n.Volume(volume).Merging; !want(m) {
			return fmt.Errorf("the merge of %s is %+v", volume, m)
		}
		return nil
	})
}

// change writes to a volume, and to what it should hold.
func change(t *testing.T, n *rig.Node, volume string, content []byte, seed uint64, off, length int) {
	t.Helper()
	s := n.Login(volume)
	defer s.Close()
	copy(content[off:], rig.Random(seed, length))
	rig.Write(t, s, content[off:][:length], int64(off))
}

func expectStored(t *testing.T, n *rig.Node, volume string, want []byte) {
	t.Helper()
	n.Cardd("cache", "drop")
	s := n.Login(volume)
	defer s.Close()
	rig.Expect(t, s, want, 0)
}

func TestARotationStaysInOneFileAndGivesItsSpaceBack(t *testing.T) {
	rig.OnEach(t, func(t *testing.T, kind rig.PoolKind) {
		const size, slack = 32 * mib, 12 * mib
		c := rig.New(t, 2).On(kind).Start()
		a, b := c.Nodes[0], c.Nodes[1]
		a.Cardd("volume", "create", "db", "--size", fmt.Sprint(size))
		first, content := a.Volume("db").Layers[0].Backend, make([]byte, size)
		change(t, a, "db", content, 1, 0, size)
		a.Cardd("snapshot", "create", "db", "n0")
		for night := 1; night <= 2; night++ {
			change(t, a, "db", content, uint64(night+1), night*mib+512, 2*mib)
			trim(t, a.Login("db"), int64(night)*8*mib, mib+4096)
			clear(content[night*8*mib:][:mib+4096])
			a.Cardd("snapshot", "create", "db", fmt.Sprint("n", night))
			// Another node reads the snapshot from the storage while its layers are written.
			a.Cardd("volume", "create", "reader", "--from", fmt.Sprint("db@n", night), "--read-only", "--policy", "none")
			reader := b.Login("reader")
			stop := keepReading(t, reader, bytes.Clone(content))
			b.Cardd("snapshot", "delete", fmt.Sprint("db@n", night-1), "--yes")
			stop()
			rig.Must(t, reader.Close())
			remove(t, a, "reader")
			if layers := a.Volume("db").Layers; len(layers) != 2 || layers[1].Backend != first {
				t.Fatalf("after night %d the layers are %+v, and it began in %s", night, layers, first)
			}
		}
		change(t, a, "db", content, 9, 512, 3*mib)
		a.Cardd("snapshot", "delete", "db@n2", "--yes")
		if layers := a.Volume("db").Layers; len(layers) != 1 || layers[0].Backend != first || layers[0].Sealed {
			t.Fatalf("with no snapshot the layers are %+v, and it began in %s", layers, first)
		}
		expectStored(t, b, "db", content)
		awaitTaken(t, c, size+slack)
		trim(t, a.Login("db"), 0, size)
		awaitTaken(t, c, slack)
		awaitNoWarning(t, a)
		a.AwaitSoundPool()
	}, rig.Directory, rig.NBD)
}

func TestAVolumeReturnsToItsUsersStorage(t *testing.T) {
	for _, kind := range []string{"raw", "qcow2", "nbd"} {
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			testenv.Need(t, "qemu-img")
			path, content := rig.Image(t, 1, 4*mib)
			volume, format := rig.M{"name": "db", "backend": path}, "raw"
			switch kind {
			case "nbd":
				volume["backend"] = rig.SharedDisk(t, path, rig.Fast).URL
			case "qcow2":
				content = bytes.Repeat([]byte("it compresses..."), len(content)/16)
				rig.Must(t, os.WriteFile(path, content, 0o600))
				rig.Run(t, "qemu-img", "convert", "-c", "-O", "qcow2", path, path+".qcow2")
				path, format = path+".qcow2", "qcow2"
				volume["backend"], volume["format"] = path, format
			}
			n := rig.Start(t, 1, volume).Nodes[0]
			for i := range 3 {
				n.Cardd("snapshot", "create", "db", fmt.Sprint("s", i))
				if i == 1 && kind != "nbd" {
					n.Cardd("volume", "resize", "db", "6MiB")
					content = append(content, make([]byte, 2*mib)...)
				}
				change(t, n, "db", content, uint64(i+2), len(content)-(i+1)*mib-512, mib)
			}
			for _, snapshot := range []string{"s0", "s2", "s1"} {
				n.Cardd("snapshot", "delete", "db", snapshot, "--yes")
				expectStored(t, n, "db", content)
			}
			awaitLayers(t, n, "db", 1)
			change(t, n, "db", content, 9, 0, mib)
			n.Stop()
			n.Start()
			expectStored(t, n, "db", content)
			remove(t, n, "db")
			want := filepath.Join(t.TempDir(), "want")
			rig.Must(t, os.WriteFile(want, content, 0o600))
			rig.Run(t, "qemu-img", "compare", "-f", format, "-F", "raw", path, want)
		})
	}
}

func TestASnapshotWithClonesIsDeletedAndQEMUStillReadsThem(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "qemu-img")
	c := rig.Start(t, 2)
	a, b := c.Nodes[0], c.Nodes[1]
	a.Cardd("volume", "create", "db", "--size", "8MiB")
	content := make([]byte, 8*mib)
	for i, length := range []int{8 * mib, mib, mib} {
		change(t, a, "db", content, uint64(i), i*mib, length)
		a.Cardd("snapshot", "create", "db", fmt.Sprint("s", i))
		if i == 1 {
			a.Cardd("volume", "create", "vm", "--from", "db@s1")
			a.Cardd("volume", "move", "vm", "b", "--pin")
		}
	}
	cloned := make([]byte, len(content))
	rig.Must(t, b.Login("vm").Read(t.Context(), cloned[:4*mib], 0))
	copy(cloned[4*mib:], content[4*mib:])
	change(t, b, "vm", cloned, 7, 5*mib, mib)
	// The lowest file takes the place of the one that a sealed layer and a clone's top name.
	a.Cardd("snapshot", "delete", "db@s0", "--yes")
	a.Cardd("snapshot", "delete", "db@s1", "--yes")
	for volume, want := range map[string][]byte{"db": content, "vm": cloned} {
		awaitMerge(t, a, volume, func(m *api.Merge) bool { return m == nil })
		expectStored(t, a, volume, want)
		top := repairedCopy(t, a, a.Volume(volume).Layers[0].Backend)
		rig.Run(t, "qemu-img", "compare", "-U", "-f", "qcow2", "-F", "raw", top, a.URL(volume))
		rig.Must(t, os.Remove(top))
	}
	awaitLayerCount(t, c, 4)
	a.Cardd("volume", "flatten", "vm")
	a.Cardd("snapshot", "delete", "db@s2", "--yes")
	awaitLayerCount(t, c, 2)
	expectStored(t, a, "db", content)
	expectStored(t, a, "vm", cloned)
}

func TestClonesThatComeAndGoLeaveNoLayers(t *testing.T) {
	rig.OnEach(t, func(t *testing.T, kind rig.PoolKind) {
		c := rig.New(t, 2, rig.M{"name": "db", "size": "4MiB", "write": "back"}).On(kind).Start()
		a, scribe := c.Nodes[0], rig.NewScribe(t, "db", 4*mib)
		scribe.Start(c.Nodes[1])
		for range 8 {
			a.Cardd("volume", "create", "vm", "--from", "db")
			a.Cardd("volume", "delete", "vm", "--yes")
		}
		awaitLayerCount(t, c, 1)
		a.Cardd("cache", "drop")
		scribe.Check(a)
	}, rig.Directory, rig.File)
}

func TestAFullPoolGetsBackWhatASnapshotKept(t *testing.T) {
	t.Parallel()
	c := rig.New(t, 1, rig.M{"name": "db", "size": "64MiB"}, rig.M{"name": "filler", "size": "1GiB"})
	n := c.OnImage(rig.File, rig.Sparse(t, c.Dir, 128*mib)).Start().Nodes[0]
	content := make([]byte, 64*mib)
	change(t, n, "db", content, 1, 0, 32*mib)
	n.Cardd("snapshot", "create", "db", "old")
	// Half of it is overwritten and as much is new, so neither layer has a place for the other's data.
	change(t, n, "db", content, 2, 20*mib, 32*mib)
	filler := n.Login("filler")
	filled := int64(len(writeUntilFull(t, filler, 0, 1<<30)))
	full := taken(t, c)
	n.Cardd("snapshot", "delete", "db@old", "--yes")
	awaitTaken(t, c, full-10*mib)
	awaitWarning(t, n, "no room to merge")
	expectStored(t, n, "db", content)
	trim(t, filler, 0, filled)
	awaitLayers(t, n, "db", 1)
	expectStored(t, n, "db", content)
	awaitNoWarning(t, n)
	n.AwaitSoundPool()
}

func TestAnotherNodeFinishesAMergeAndAFlatten(t *testing.T) {
	t.Parallel()
	const size = 48 * mib
	c := rig.New(t, 3).Set("merge", rig.M{"bandwidth": "1MiB"}).Start()
	a, b := c.Nodes[0], c.Nodes[1]
	a.Cardd("volume", "create", "db", "--size", fmt.Sprint(size))
	a.Cardd("volume", "move", "db", "a", "--pin")
	content := make([]byte, size)
	for i, name := range []string{"old", "new"} {
		change(t, a, "db", content, uint64(i), 0, size>>i)
		a.Cardd("snapshot", "create", "db", name)
	}
	a.Cardd("volume", "create", "vm", "--from", "db@new", "--size", "16TiB")
	a.Cardd("volume", "move", "vm", "a", "--pin")
	a.AwaitWitnesses(c.Nodes[1:]...)
	ended := make(chan error, 2)
	for _, command := range [][]string{{"snapshot", "delete", "db@old", "--yes"}, {"volume", "flatten", "vm"}} {
		go func() {
			_, err := a.Try(command...)
			ended <- err
		}()
		awaitMerge(t, b, strings.TrimSuffix(command[2], "@old"), func(m *api.Merge) bool { return m != nil && m.Done > 0 && m.Done < size/2 })
	}
	a.Kill()
	if errors.Join(<-ended, <-ended) == nil {
		t.Fatal("both ended before the kill")
	}
	for _, n := range c.Nodes[1:] {
		n.Config["merge"] = rig.M{"bandwidth": "1GiB"}
		n.Reload()
	}
	awaitLayers(t, b, "db", 2)
	awaitLayers(t, b, "vm", 1)
	a.Start()
	expectStored(t, b, "db", content)
	expectStored(t, b, "vm", content)
	b.Cardd("volume", "verify", "db")
	if got := spaceOf(t, b.Volume("vm").Layers[0].Backend); got > size+4*mib {
		t.Errorf("the flattened clone takes %d bytes for %d of data", got, size)
	}
}

func TestAMergeThatFailsIsAWarningAndGoesOnByItself(t *testing.T) {
	t.Parallel()
	n := rig.Start(t, 1, db).Nodes[0]
	content := make([]byte, 4*mib)
	for i := range 2 {
		change(t, n, "db", content, uint64(i), i*mib, 3*mib-2*i*mib)
		n.Cardd("snapshot", "create", "db", fmt.Sprint("s", i))
	}
	mend := n.FailCalls(rig.Writes, "EIO", n.Volume("db").Layers[2].Backend)
	n.Cardd("snapshot", "delete", "db@s0", "--yes")
	awaitWarning(t, n, "a merge of volume db has to wait")
	expectStored(t, n, "db", content)
	mend()
	awaitLayers(t, n, "db", 2)
	expectStored(t, n, "db", content)
	awaitNoWarning(t, n)
}

func TestAdoptionFollowsMergesThatTheCatalogHasMissed(t *testing.T) {
	rig.OnPools(t, func(t *testing.T, kind rig.PoolKind) {
		c := rig.New(t, 1).On(kind).Start()
		n, content := c.Nodes[0], make([]byte, 24*mib)
		for i, volume := range []string{"returned", "amid"} {
			n.Cardd("volume", "create", volume, "--size", "24MiB")
			change(t, n, volume, content, 1, 0, 24*mib)
			n.Cardd("snapshot", "create", volume, "old")
			change(t, n, volume, content, 2, 0, 12*mib)
			if i == 1 {
				n.Cardd("snapshot", "create", volume, "new")
			}
		}
		n.Cardd("volume", "create", "rotated", "--size", "1MiB")
		n.Stop()
		rig.Run(t, "cp", "-a", n.DataDir, n.DataDir+".old")
		n.Start()
		n.Cardd("snapshot", "create", "rotated", "old")
		n.Cardd("snapshot", "create", "rotated", "new")
		n.Cardd("snapshot", "delete", "rotated@old", "--yes")
		rotated := fill(t, n, "rotated", 4)
		n.Cardd("snapshot", "delete", "returned@old", "--yes")
		later := bytes.Clone(content)
		change(t, n, "returned", later, 3, 20*mib, mib)
		n.Config["merge"] = rig.M{"bandwidth": "1MiB"}
		n.Stop()
		n.Start()
		ended := make(chan struct{})
		go func() {
			defer close(ended)
			_, _ = n.Try("snapshot", "delete", "amid@old", "--yes")
		}()
		awaitMerge(t, n, "amid", func(m *api.Merge) bool { return m != nil && m.Done > 0 })
		n.Stop()
		<-ended
		expectExtract(t, c, "amid", content)
		delete(n.Config, "merge")
		loseCatalog(t, c)
		rig.Must(t, os.Rename(n.DataDir+".old", n.DataDir))
		n.Launch()
		awaitWarning(t, n, "cardd pool adopt")
		adopt(t, n, "amid", "returned", "rotated")
		expectStored(t, n, "rotated", rotated)
		awaitLayers(t, n, "amid", 2)
		expectStored(t, n, "amid", content)
		expectStored(t, n, "returned", later)
		n.Cardd("pool", "check") // a leak is no damage: the lost catalog may not have finished removing a layer
	}, rig.File)
}
