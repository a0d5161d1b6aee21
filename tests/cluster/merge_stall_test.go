package cluster

import (
	"bytes"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/tests/internal/rig"
)

func TestAFileThatARecoveryLeftToTwoLayersIsNotMerged(t *testing.T) {
	t.Parallel()
	n := rig.Start(t, 1).Nodes[0]
	n.Cardd("volume", "create", "db", "--size", "8MiB")
	content := make([]byte, 8*mib)
	change(t, n, "db", content, 1, 0, 8*mib)
	n.Cardd("snapshot", "create", "db", "s")
	n.Cardd("volume", "create", "vm", "--from", "db@s")
	cloned := bytes.Clone(content)
	change(t, n, "db", content, 2, 0, mib)
	n.Cardd("snapshot", "delete", "db@s", "--yes")
	base := n.Volume("db").Layers[1].Backend
	n.Stop()
	rig.Must(t, os.Chtimes(base, time.Time{}, time.Now().Add(time.Hour)))
	n.Start()
	n.Cardd("volume", "recover", "db", "--accept-loss")
	if v := n.Volume("db"); v.Merging != nil || len(v.Layers) != 2 {
		t.Fatalf("the merge is %+v, and the layers %+v", v.Merging, v.Layers)
	}
	n.Cardd("volume", "recover", "vm", "--accept-loss")
	expectStored(t, n, "vm", cloned)
	expectStored(t, n, "db", content)
}

func TestAVolumeReturnsToAnEnlargedExportWithoutItsFormerBytes(t *testing.T) {
	t.Parallel()
	path, content := rig.Image(t, 1, 4*mib)
	n := rig.Start(t, 1, rig.M{"name": "db", "backend": rig.SharedDisk(t, path, rig.Fast).URL}).Nodes[0]
	n.Cardd("snapshot", "create", "db", "s")
	n.Cardd("volume", "resize", "db", "8MiB")
	content = append(content, make([]byte, 4*mib)...)
	change(t, n, "db", content, 2, 4*mib, mib)
	n.Cardd("snapshot", "create", "db", "grown")
	n.Cardd("snapshot", "delete", "db@grown", "--yes")
	n.Cardd("snapshot", "delete", "db@s", "--yes")
	awaitWarning(t, n, "enlarge it")
	n.Refuses("merge", "volume", "delete", "db", "--yes")
	n.Stop()
	patch(t, path, rig.Random(3, 4*mib), 4*mib)
	n.Start()
	expectStored(t, n, "db", content)
	awaitLayers(t, n, "db", 1)
	remove(t, n, "db")
	expectFile(t, path, content)
}

func TestALargeTopReturnsToAFileThatEndsWithinASector(t *testing.T) {
	t.Parallel()
	path, _ := rig.Image(t, 1, 512)
	rig.Must(t, os.Truncate(path, 72*mib+100))
	n := rig.Start(t, 1, rig.M{"name": "db", "backend": path}).Nodes[0]
	n.Cardd("snapshot", "create", "db", "s")
	content := make([]byte, 72*mib)
	change(t, n, "db", content, 2, 0, 66*mib)
	n.Cardd("snapshot", "delete", "db@s", "--yes")
	awaitLayers(t, n, "db", 1)
	expectStored(t, n, "db", content)
}

func TestAMergeFollowsItsVolumeToAnotherNode(t *testing.T) {
	t.Parallel()
	path, content := rig.Image(t, 1, 4*mib)
	c := rig.Start(t, 2, rig.M{"name": "db", "backend": path})
	a, b := c.Nodes[0], c.Nodes[1]
	a.Cardd("volume", "move", "db", "a", "--pin")
	a.Cardd("snapshot", "create", "db", "s")
	change(t, a, "db", content, 2, 0, mib)
	reader, err := os.Open(path)
	rig.Must(t, err)
	rig.Must(t, unix.FcntlFlock(reader.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_RDLCK}))
	term, ended := a.Volume("db").Term, make(chan error, 1)
	go func() {
		_, err := a.Try("snapshot", "delete", "db@s", "--yes")
		ended <- err
	}()
	awaitMerge(t, a, "db", func(*api.Merge) bool { return a.Volume("db").Term > term })
	a.Cardd("volume", "move", "db", "b", "--pin")
	rig.Must(t, reader.Close())
	awaitLayers(t, b, "db", 1)
	rig.Must(t, <-ended)
	expectStored(t, b, "db", content)
}

func TestAReturnThatFailsSaysWhyAndCanBeGivenUp(t *testing.T) {
	t.Parallel()
	path, content := rig.Image(t, 1, 4*mib)
	n := rig.Start(t, 1, rig.M{"name": "db", "backend": path}).Nodes[0]
	n.Cardd("snapshot", "create", "db", "s")
	change(t, n, "db", content, 2, 0, mib)
	n.FailCalls(rig.Writes, "ENOSPC", path)
	n.Cardd("snapshot", "delete", "db@s", "--yes")
	awaitWarning(t, n, "cardd volume flatten db")
	n.Cardd("volume", "flatten", "db")
	n.Cardd("snapshot", "create", "db", "next")
	expectStored(t, n, "db", content)
	awaitNoWarning(t, n)
}

func TestAFullDirectoryIsThinnedOnceAndThenWaits(t *testing.T) {
	t.Parallel()
	c := rig.New(t, 1)
	n := c.Nodes[0]
	n.Prefix = []string{"unshare", "--map-root-user", "--mount", "sh", "-c", `mount -t tmpfs -o size=64m pool "$0" && exec "$@"`, c.Pool}
	c.Start()
	n.Cardd("volume", "create", "db", "--size", "64MiB", "--format", "qcow2")
	content := make([]byte, 64*mib)
	change(t, n, "db", content, 1, 0, 24*mib)
	n.Cardd("snapshot", "create", "db", "s")
	change(t, n, "db", content, 2, 32*mib, 24*mib)
	change(t, n, "db", content, 3, 8192, 2*mib)
	free := n.PoolSpace().Free
	n.Cardd("snapshot", "delete", "db@s", "--yes")
	awaitMerge(t, n, "db", func(m *api.Merge) bool { return m != nil && strings.Contains(m.Waiting, "no room") })
	if freed := n.PoolSpace().Free - free; freed < mib {
		t.Errorf("%d bytes came back", freed)
	}
	expectStored(t, n, "db", content)
}

func TestAUsersFileStaysWhileACloneReadsIt(t *testing.T) {
	t.Parallel()
	path, content := rig.Image(t, 1, 4*mib)
	n := rig.Start(t, 1, rig.M{"name": "db", "backend": path}).Nodes[0]
	n.Cardd("snapshot", "create", "db", "s")
	change(t, n, "db", content, 2, 0, mib)
	n.Cardd("volume", "create", "vm", "--from", "db")
	n.Cardd("volume", "rollback", "db", "s", "--yes")
	n.Cardd("snapshot", "delete", "db@clone-vm", "--yes")
	awaitLayers(t, n, "vm", 2)
	n.Refuses("vm", "volume", "delete", "db", "--yes")
	expectStored(t, n, "vm", content)
}

func TestAVolumeReturnsWhileItsClaimCannotBeWritten(t *testing.T) {
	t.Parallel()
	n := rig.Start(t, 1).Nodes[0]
	n.Cardd("volume", "create", "db", "--size", "4MiB")
	content := make([]byte, 4*mib)
	change(t, n, "db", content, 1, 0, 4*mib)
	n.Cardd("snapshot", "create", "db", "old")
	n.Cardd("snapshot", "create", "db", "new")
	change(t, n, "db", content, 2, 0, mib)
	n.FailCalls("rename,renameat,renameat2", "ENOSPC")
	n.Cardd("snapshot", "delete", "db@old", "--yes")
	n.Cardd("snapshot", "delete", "db@new", "--yes")
	n.AwaitCaughtCall()
	awaitLayers(t, n, "db", 1)
	expectStored(t, n, "db", content)
}
