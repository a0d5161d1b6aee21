package cluster

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/tests/internal/rig"
)

func awaitWarning(t *testing.T, n *rig.Node, want string) {
	t.Helper()
	testenv.Eventually(t, func() error {
		status, err := n.TryStatus()
		if err == nil && !slices.ContainsFunc(status.Warnings, func(w string) bool { return strings.Contains(w, want) }) {
			err = fmt.Errorf("no warning of node %s says %q: %q", n.Name, want, status.Warnings)
		}
		return err
	})
}

func awaitNoWarning(t *testing.T, n *rig.Node) {
	t.Helper()
	testenv.Eventually(t, func() error {
		status, err := n.TryStatus()
		if err == nil && len(status.Warnings) > 0 {
			err = fmt.Errorf("node %s warns: %q", n.Name, status.Warnings)
		}
		return err
	})
}

// replaceDir puts a copy of from, with new inodes and times, at path.
func replaceDir(t *testing.T, path, from string) {
	t.Helper()
	rig.Must(t, os.CopyFS(path+".new", os.DirFS(from)))
	rig.Must(t, os.RemoveAll(path))
	rig.Must(t, os.Rename(path+".new", path))
}

func TestAnotherFileAtThePathIsRefusedUntilAccepted(t *testing.T) {
	t.Parallel()
	for _, end := range []string{"stop", "kill"} {
		t.Run(end, func(t *testing.T) {
			t.Parallel()
			path, own := rig.Image(t, 1, mib)
			n := rig.Start(t, 1, rig.M{"name": "db", "backend": path}).Nodes[0]
			rig.Expect(t, n.Login("db"), own, 0)
			map[string]func(){"stop": n.Stop, "kill": n.Kill}[end]()
			stranger := rig.Random(2, mib)
			rig.Must(t, os.Remove(path))
			rig.Must(t, os.WriteFile(path, stranger, 0o600))
			n.Launch()
			awaitWarning(t, n, "`cardd volume recover db --accept-loss`")
			expectFile(t, path, stranger)
			n.Cardd("volume", "recover", "db", "--accept-loss")
			rig.Expect(t, n.Login("db"), stranger, 0)
		})
	}
}

func TestFileInThePlaceOfALayerIsNeitherMergedOverNorRemoved(t *testing.T) {
	t.Parallel()
	n := rig.Start(t, 1).Nodes[0]
	n.Cardd("volume", "create", "db", "--size", "1MiB")
	for _, snapshot := range []string{"a", "b", "c"} {
		n.Cardd("snapshot", "create", "db", snapshot)
	}
	path := n.Volume("db").Layers[1].Backend
	own, err := os.ReadFile(path)
	rig.Must(t, err)
	rig.Must(t, os.WriteFile(path+".mine", own, 0o600))
	rig.Must(t, os.Rename(path+".mine", path))
	n.Cardd("snapshot", "delete", "db", "b", "--yes")
	awaitWarning(t, n, "replaced or modified")
	n.Cardd("volume", "recover", "db", "--accept-loss")
	n.Cardd("volume", "delete", "db", "--yes")
	expectFile(t, path, own)
}

func TestAnotherExportAtTheAddressIsRefused(t *testing.T) {
	t.Parallel()
	path, own := rig.Image(t, 1, 4*mib)
	disk := rig.SharedDisk(t, path, rig.Fast)
	n := rig.Start(t, 1, rig.M{"name": "db", "backend": disk.URL}).Nodes[0]
	n.Refuses("one disk under any name", "volume", "create", "typo", "--backend", disk.URL+"/typo")
	// Neither writes after a restart, nor a crash, nor growth make it another.
	for i, end := range []func(){func() { n.Stop() }, func() { n.Kill() }, func() { n.Stop() }} {
		own = rig.Random(uint64(2+i), len(own))
		rig.Write(t, n.Login("db"), own, 0)
		end()
		rig.Must(t, os.Truncate(path, int64(5+i)*mib))
		n.Start()
		rig.Expect(t, n.Login("db"), own, 0)
	}
	n.Stop()
	rig.Must(t, os.WriteFile(path, rig.Random(9, 8*mib), 0o600))
	n.Launch()
	awaitWarning(t, n, "differs from what it held")
	rig.Must(t, os.WriteFile(path, append(own, make([]byte, 4*mib)...), 0o600))
	rig.Expect(t, n.Login("db"), own, 0)

	n.Cardd("snapshot", "create", "db", "s")
	n.Stop()
	rig.Must(t, os.Truncate(path, 16*mib))
	n.Start()
	n.Cardd("volume", "resize", "db", "16MiB")
	rig.Expect(t, n.Login("db"), append(own, make([]byte, 12*mib)...), 0)
}

func TestPoolFollowsAMoveOrACopyButNotAnOlderOne(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 1, rig.M{"name": "db", "size": "4MiB"})
	n, data := c.Nodes[0], rig.Random(1, 4*mib)
	rig.Must(t, os.WriteFile(filepath.Join(c.Pool, "image.img"), data, 0o600))
	n.Cardd("volume", "create", "image", "--backend", filepath.Join(c.Pool, "image.img"), "--read-only")
	n.Cardd("volume", "create", "vm", "--from", "image")
	rig.Write(t, n.Login("db"), data, 0)
	n.Cardd("snapshot", "create", "db", "s")
	serves := func() {
		t.Helper()
		n.Start()
		rig.Expect(t, n.Login("db"), data, 0)
		rig.Expect(t, n.Login("vm"), data, 0)
	}
	n.Kill()
	replaceDir(t, c.Pool, c.Pool)
	serves()

	n.Stop()
	moved, backup := c.Pool+"-moved", c.Pool+"-backup"
	rig.Must(t, os.Rename(c.Pool, moved))
	replaceDir(t, backup, moved)
	n.Config["pool"] = moved
	serves()
	if got := n.Volume("db").Layers[1].Backend; got != filepath.Join(moved, "db.img") {
		t.Errorf("the layer is shown at %s", got)
	}

	rig.Write(t, n.Login("db"), make([]byte, 512), mib+4096)
	n.Kill()
	n.Start() // so the copy lacks a whole term
	rig.Expect(t, n.Login("db"), make([]byte, 512), mib+4096)
	n.Stop()
	replaceDir(t, moved, backup)
	n.Launch()
	awaitWarning(t, n, "before the volume was last used")
	n.Cardd("volume", "recover", "db", "--accept-loss")
	rig.Expect(t, n.Login("db"), data, 0)
}

func TestUnmountedPoolIsLeftAloneAndHeals(t *testing.T) {
	t.Parallel()
	path, outside := rig.Image(t, 2, mib)
	c := rig.Start(t, 1, rig.M{"name": "db", "size": "1MiB"}, rig.M{"name": "outside", "backend": path})
	n, data := c.Nodes[0], rig.Random(1, mib)
	rig.Write(t, n.Login("db"), data, 0)
	n.Stop()
	rig.Must(t, os.Rename(c.Pool, c.Pool+"-away"))
	n.Config["volumes"] = append(n.Config["volumes"].([]rig.M), rig.M{"name": "later", "size": "1MiB"})
	n.Start()
	awaitWarning(t, n, "has no ID")
	rig.Expect(t, n.Login("outside"), outside, 0)
	if _, err := os.Stat(c.Pool); err == nil {
		t.Fatal("the node made the directory")
	}
	rig.Must(t, os.Mkdir(c.Pool, 0o755))
	n.Refuses("not mounted", "volume", "create", "new", "--size", "1MiB")
	n.Refuses("not mounted", "snapshot", "create", "outside", "s")
	n.Refuses("not mounted", "volume", "export", "outside", filepath.Join(c.Pool, "out.img"))
	rig.Must(t, os.Remove(c.Pool)) // fails if anything was put there
	rig.Must(t, os.Rename(c.Pool+"-away", c.Pool))
	rig.Expect(t, n.Login("db"), data, 0)
	n.Login("later")
	awaitNoWarning(t, n)

	// A new pool takes new layers, and the old one keeps its own.
	n.Config["pool"], n.Config["volumes"] = c.Pool+"-new", nil
	n.Reload()
	awaitLog(t, n, "reloaded the config")
	n.Cardd("pool", "accept")
	n.Cardd("snapshot", "create", "db", "s")
	if layers := n.Volume("db").Layers; filepath.Dir(layers[0].Backend) != c.Pool+"-new" {
		t.Errorf("the layers are %v", layers)
	}
	rig.Expect(t, n.Login("db"), data, 0)
}

func TestCopyOfThePoolIsRefusedWhileAnotherNodeUsesTheOriginal(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 3, rig.M{"name": "db", "size": "1MiB"})
	a, stray, data := c.Nodes[0], c.Nodes[2], rig.Random(1, mib)
	a.Cardd("volume", "move", "db", "a", "--pin")
	replaceDir(t, c.Pool+"-copy", c.Pool)
	rig.Write(t, a.Login("db"), data, 0)
	stray.Stop()
	stray.Config["pool"] = c.Pool + "-copy"
	stray.Start()
	awaitWarning(t, stray, "is a copy")
	stray.Refuses("is a copy", "volume", "create", "new", "--size", "1MiB")
	a.Refuses("is a copy", "volume", "move", "db", "c")
	rig.Expect(t, stray.Login("db"), data, 0)

	for _, n := range c.Nodes {
		n.Stop()
	}
	replaceDir(t, c.Pool+"-copy", c.Pool)
	c.Set("pool", c.Pool+"-copy").Start()
	rig.Expect(t, stray.Login("db"), data, 0)
	a.Cardd("volume", "move", "db", "c")
}

func TestSecondClusterIsRefusedWhileTheFirstIsStopped(t *testing.T) {
	t.Parallel()
	path, data := rig.Image(t, 1, mib)
	volume := rig.M{"name": "db", "backend": path}
	first := rig.Start(t, 1, volume)
	a := first.Nodes[0]
	rig.Expect(t, a.Login("db"), data, 0)
	a.Stop()
	b := rig.New(t, 1, volume).Set("pool", first.Pool).Start().Nodes[0]
	awaitWarning(t, b, "belongs to volume db of cluster")
	b.Refuses("--take-over", "volume", "create", "other", "--backend", path)
	b.Refuses("belongs to cluster", "volume", "create", "new", "--size", "1MiB")

	b.Cardd("volume", "recover", "db", "--accept-loss")
	rig.Expect(t, b.Login("db"), data, 0)
	b.Stop()
	a.Launch()
	awaitWarning(t, a, "belongs to volume db of cluster")
}

func TestCatalogThatLacksASnapshotServesNoOldData(t *testing.T) {
	t.Parallel()
	for _, loss := range []string{"lost", "behind"} {
		t.Run(loss, func(t *testing.T) {
			t.Parallel()
			path, old := rig.Image(t, 1, mib)
			n := rig.Start(t, 1, rig.M{"name": "db", "backend": path}).Nodes[0]
			n.Login("db")
			n.Stop()
			rig.Run(t, "cp", "-a", n.DataDir, n.DataDir+".old")
			n.Start()
			var data []byte
			for i := range 2 {
				n.Cardd("snapshot", "create", "db", fmt.Sprint("s", i))
				data = rig.Random(uint64(2+i), mib)
				rig.Write(t, n.Login("db"), data, 0)
			}
			top := n.Volume("db").Layers[0].Backend
			n.Kill()
			rig.Must(t, os.RemoveAll(n.DataDir))
			if loss == "behind" {
				rig.Must(t, os.Rename(n.DataDir+".old", n.DataDir))
			}
			n.Launch()
			awaitWarning(t, n, "whose newer data is in "+top)
			if loss == "lost" {
				n.Refuses("cardd pool accept", "volume", "recover", "db", "--accept-loss")
				n.Cardd("pool", "accept")
			}
			n.Cardd("volume", "recover", "db", "--accept-loss")
			rig.Expect(t, n.Login("db"), data, 0)
			n.Stop()
			n.Start()
			rig.Expect(t, n.Login("db"), data, 0)
			expectFile(t, path, old)
		})
	}
}

func TestVerifyFindsAChangeThatSamplesMiss(t *testing.T) {
	t.Parallel()
	for _, against := range []string{"digest", "cache"} {
		t.Run(against, func(t *testing.T) {
			t.Parallel()
			path, data := rig.Image(t, 1, 4*mib)
			n := rig.Start(t, 1, image(rig.SharedDisk(t, path, rig.Fast).URL)).Nodes[0]
			for _, clone := range []string{"vm1", "vm2"} {
				n.Cardd("volume", "create", clone, "--from", "image")
			}
			rig.Expect(t, n.Login("vm1"), data, 0)
			if against == "digest" {
				n.Cardd("volume", "verify", "image")
				n.Cardd("volume", "verify", "vm1")
				n.Cardd("cache", "drop")
			}
			data[100_000]++
			rig.Must(t, os.WriteFile(path, data, 0o600))
			n.Refuses("replaced or modified", "volume", "verify", "vm1")
			awaitWarning(t, n, "has changed")
			n.Cardd("volume", "recover", "vm1", "--accept-loss")
			rig.Expect(t, n.Login("vm1"), data, 0)
			n.Cardd("volume", "verify", "vm1")
			n.Refuses("replaced or modified", "volume", "verify", "vm2")
		})
	}
}

func TestRecoverAcceptsAChangedImageForOneCloneAlone(t *testing.T) {
	t.Parallel()
	path, _ := rig.Image(t, 1, mib)
	n := rig.Start(t, 1, image(path)).Nodes[0]
	for _, clone := range []string{"vm1", "vm2"} {
		n.Cardd("volume", "create", clone, "--from", "image")
		n.Cardd("snapshot", "create", clone, "s")
	}
	n.Stop()
	data := rig.Random(2, mib)
	rig.Must(t, os.WriteFile(path, data, 0o600))
	n.Launch()
	awaitWarning(t, n, "volume vm2 is offline")
	n.Cardd("volume", "recover", "vm1", "--accept-loss")
	rig.Expect(t, n.Login("vm1"), data, 0)
	n.Stop()
	n.Launch()
	awaitWarning(t, n, "`cardd volume recover vm2 --accept-loss`")
	rig.Expect(t, n.Login("vm1"), data, 0)
}

func TestLockedOrMissingBackendHoldsUpOnlyItsVolume(t *testing.T) {
	t.Parallel()
	path, data := rig.Image(t, 1, mib)
	holder := rig.Start(t, 1, rig.M{"name": "held", "backend": path}).Nodes[0]
	holder.Login("held")
	rig.Must(t, os.RemoveAll(filepath.Join(filepath.Dir(path), ".cardd"))) // leaves only the lock, as QEMU's would be
	n := rig.Start(t, 1, rig.M{"name": "late", "backend": path}, db).Nodes[0]
	awaitWarning(t, n, "locked")
	rig.Write(t, n.Login("db"), data, 0)
	holder.Kill()
	rig.Expect(t, n.Login("late"), data, 0)

	n.Stop()
	rig.Must(t, os.Rename(path, path+".away"))
	n.Start()
	rig.Expect(t, n.Login("db"), data, 0)
	rig.Must(t, os.Rename(path+".away", path))
	rig.Expect(t, n.Login("late"), data, 0)
}

func TestHungPoolIsReportedAndHangsNothing(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 1)
	n := c.Nodes[0]
	mend := n.HangCalls("openat,statfs", c.Pool, filepath.Join(c.Pool, ".cardd", "pool"))
	awaitWarning(t, n, "does not answer")
	n.Refuses("does not answer", "volume", "create", "db", "--size", "1MiB")
	mend()
	awaitNoWarning(t, n)
	n.Cardd("volume", "create", "db", "--size", "1MiB")
}
