package cluster

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

const mediumError = 3

func dial(t *testing.T, n *rig.Node, o initiator.Options) *initiator.Session {
	t.Helper()
	s, err := initiator.Dial(t.Context(), n.Portal, o)
	rig.Must(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func awaitState(t *testing.T, n *rig.Node, volume, state string) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if v := n.Volume(volume); v.State != state {
			return fmt.Errorf("%s is %s (%s), want it %s", volume, v.State, v.Reason, state)
		}
		return nil
	})
}

// awaitStorageWarning waits for a warning that contains want, or with "" for there to be none.
func awaitStorageWarning(t *testing.T, n *rig.Node, want string) {
	t.Helper()
	testenv.Eventually(t, func() error {
		warnings := n.Status().Warnings
		if slices.ContainsFunc(warnings, func(w string) bool { return strings.Contains(w, want) }) == (want == "") {
			return fmt.Errorf("want a warning of %q, have %q", want, warnings)
		}
		return nil
	})
}

func awaitLayers(t *testing.T, n *rig.Node, volume string, count int) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if v := n.Volume(volume); len(v.Layers) != count || v.State != "online" {
			return fmt.Errorf("%s is %s on %+v, want %d layers", volume, v.State, v.Layers, count)
		}
		return nil
	})
}

// ownedByA is three nodes and a volume on a user's file.
func ownedByA(t *testing.T) (c *rig.Cluster, path string, data []byte) {
	path, data = rig.Image(t, 1, 4*mib)
	c = rig.Start(t, 3, rig.M{"name": "v", "backend": path})
	c.Nodes[0].Cardd("volume", "move", "v", "a", "--pin")
	return c, path, data
}

func expectFile(t *testing.T, path string, want []byte) {
	t.Helper()
	got, err := os.ReadFile(path)
	rig.Must(t, err)
	if !bytes.Equal(got[:len(want)], want) {
		t.Errorf("%s lacks the newest data", path)
	}
}

func TestAVolumeLeavesAHungPathAndItsLateWriteHidesNothing(t *testing.T) {
	t.Parallel()
	c, path, data := ownedByA(t)
	a, b := c.Nodes[0], c.Nodes[1]
	s := a.Login("v")
	mend := a.HangCalls(rig.AllIO, path)
	rig.Must(t, s.Write(t.Context(), rig.Random(2, 8192), 0)) // its first copy sticks in node a
	awaitOwner(t, b, "v", "b", "c")
	copy(data, rig.Random(3, 8192))
	rig.Must(t, s.Write(t.Context(), data[:8192], 0))
	awaitStorageWarning(t, b, "node a: calls to "+path+" still hang")
	b.Refuses("volume flatten", "snapshot", "create", "v", "s")
	b.Refuses("still wait", "volume", "move", "v", "a")

	l := startLoad(t, b.Login("v"), 3*mib)
	mend()
	awaitLayers(t, b, "v", 1)
	l.progress()
	l.stop()
	rig.Expect(t, s, data[:3*mib], 0)
	expectFile(t, path, data[:3*mib])
	awaitStorageWarning(t, b, "")
	testenv.Eventually(t, func() error {
		if left, _ := filepath.Glob(filepath.Join(c.Pool, "*.qcow2")); len(left) > 0 {
			return fmt.Errorf("%v stay in the pool", left)
		}
		return nil
	})
}

func awaitDisarmed(t *testing.T, n *rig.Node) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if timers, _ := os.ReadFile(fmt.Sprintf("/proc/%d/timers", n.Pid())); len(timers) > 0 {
			return errors.New("the kill timer runs")
		}
		return nil
	})
}

func TestAnIdleOwnerOutlivesItsLease(t *testing.T) {
	t.Parallel()
	c, path, data := ownedByA(t)
	a, b := c.Nodes[0], c.Nodes[1]
	// With its connection to a open, b cannot know whether its READ CAPACITY arrives.
	rig.Expect(t, b.Login("v"), data[:512], 0)
	awaitDisarmed(t, a)
	a.Signal(syscall.SIGSTOP) // it keeps the lock, as a host that has lost power does
	s := b.Login("v")
	copy(data[512:], rig.Random(2, mib))
	rig.Must(t, s.Write(t.Context(), data[512:][:mib], 512))
	awaitLayers(t, b, "v", 2)

	// The new owner goes too, with its lock.
	owner := c.Node(b.Volume("v").Owner)
	owner.Kill()
	owner.Launch()
	s = b.Login("v")
	rig.Expect(t, s, data, 0)
	a.Signal(syscall.SIGCONT)
	awaitLayers(t, b, "v", 1)
	a.AwaitReady()
	rig.Expect(t, a.Login("v"), data, 0)
	expectFile(t, path, data)
}

func TestAVolumeLeavesAnOwnerWhoseCallsFail(t *testing.T) {
	t.Parallel()
	for _, fault := range [][2]string{{rig.AllIO, "EIO"}, {rig.AllIO, "ESTALE"}, {rig.Writes, "EIO"}, {rig.Writes, "EROFS"}, {rig.Writes, "EBADE"}} {
		t.Run(fault[0]+" "+fault[1], func(t *testing.T) {
			t.Parallel()
			c, path, _ := ownedByA(t)
			l := startLoad(t, c.Nodes[0].Login("v"), 0)
			l.progress()
			mend := c.Nodes[0].FailCalls(fault[0], fault[1], path)
			awaitOwner(t, c.Nodes[1], "v", "b", "c")
			l.progress()
			mend()
			awaitStorageWarning(t, c.Nodes[1], "")
		})
	}
}

func TestAHungServerIsReportedWithoutIOAndDelaysNoStop(t *testing.T) {
	t.Parallel()
	path, _ := rig.Image(t, 1, 4*mib)
	disk := rig.SharedDisk(t, path, rig.Fast)
	a := rig.Start(t, 1, rig.M{"name": "v", "backend": disk.URL}, db).Nodes[0]
	s := a.Login("v")
	disk.Signal(syscall.SIGSTOP)
	awaitState(t, a, "v", "offline")
	awaitLog(t, a, "the volume's storage fails")
	if offline := a.Metric("cardd_volumes_offline"); offline != 1 {
		t.Errorf("%v volumes are counted as offline", offline)
	}
	a.Refuses("", "doctor")
	a.AwaitReady()
	disk.Signal(syscall.SIGCONT)
	awaitState(t, a, "v", "online")

	disk.Signal(syscall.SIGSTOP)
	answered := make(chan error, 1)
	go func() { answered <- s.Write(context.Background(), make([]byte, 4096), 0) }()
	awaitAtLeast(t, a, "cardd_iscsi_tasks", 1)
	a.Stop()
	if err := <-answered; !errors.Is(err, initiator.ErrClosed) {
		t.Errorf("the stuck write gave %v", err)
	}
}

func TestInitiatorsRideOutAServerRestart(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "qemu-io")
	path, _ := rig.Image(t, 1, 4*mib)
	disk := rig.SharedDisk(t, path, rig.Fast)
	c := rig.Start(t, 2, rig.M{"name": "v", "backend": disk.URL, "policy": "none"})
	a, b := c.Nodes[0], c.Nodes[1]
	a.Cardd("volume", "move", "v", "a", "--pin")
	local, forwarded := startLoad(t, a.Login("v"), 0), startLoad(t, b.Login("v"), mib)
	local.progress()
	disk.Kill()
	awaitState(t, a, "v", "offline")
	qemu := rig.Spawn(t, filepath.Join(c.Dir, "qemu.log"), "qemu-io", "-f", "raw", "-c", "write -P 7 2M 4k", "-c", "read -P 7 2M 4k", b.URL("v"))
	// Longer than a write may wait without a sign of its initiator.
	silent := dial(t, a, initiator.Options{Target: rig.Target("v"), IgnorePings: true})
	for range 2 {
		if err := silent.Write(t.Context(), make([]byte, 512), 3*mib); !rig.Retryable(err) {
			t.Fatalf("a write without its disk gave %v", err)
		}
	}
	if !qemu.Running() {
		t.Fatalf("QEMU did not wait: %s", qemu.Log())
	}
	disk.Start(t)
	for _, l := range []*load{local, forwarded} {
		l.progress()
		l.stop()
	}
	if code := qemu.ExitCode(); code != 0 {
		t.Errorf("QEMU ended with %d: %s", code, qemu.Log())
	}
}

func TestABadSectorFailsItsReadAndIsReported(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "nbdkit")
	path, data := rig.Image(t, 1, 4*mib)
	sectors := filepath.Join(t.TempDir(), "map")
	rig.Must(t, os.WriteFile(sectors, []byte("0x0 +\n0x0 0x200000 +\n0x200000 0x1000 -\n0x201000 0x1FF000 +\n"), 0o600))
	disk := rig.SharedDisk(t, path, rig.Speed{Filters: []string{"--filter=ddrescue"}, Parameters: []string{"ddrescue-mapfile=" + sectors}})
	a := rig.Start(t, 1, rig.M{"name": "v", "backend": disk.URL, "read_only": true, "prefetch": "off"}).Nodes[0]
	s := a.Login("v")
	if status, ok := errors.AsType[*initiator.StatusError](s.Read(t.Context(), make([]byte, 512), 2*mib)); !ok || status.Key != mediumError {
		t.Errorf("the read gave %v", status)
	}
	awaitState(t, a, "v", "degraded")
	awaitLog(t, a, "the volume's storage fails")
	rig.Expect(t, s, data[:mib], 0)
}

func TestAFlushThatFailsInsideAWriteFailsTheNextFlush(t *testing.T) {
	t.Parallel()
	base, _ := rig.Image(t, 1, 4*mib)
	a := rig.Start(t, 1, image(base)).Nodes[0]
	a.Cardd("volume", "create", "v", "--from", "image")
	s, data := a.Login("v"), rig.Random(2, 4096)
	rig.Write(t, s, data, 0)
	mend := a.FailCalls("fdatasync", "EIO", a.Volume("v").Layers[0].Backend)
	answered := make(chan error, 1)
	go func() { answered <- s.Write(t.Context(), make([]byte, 4096), 0) }() // zeros over a logged write wait for a flush
	awaitLog(t, a, "stopped serving the volume")
	mend()
	rig.Must(t, <-answered)
	if status, ok := errors.AsType[*initiator.StatusError](s.Flush(t.Context())); !ok || status.Key != mediumError {
		t.Errorf("the next flush gave %v", status)
	}
	rig.Must(t, s.Flush(t.Context()))
}

func TestNoWriteGoesToAFileThatWasMovedAway(t *testing.T) {
	t.Parallel()
	path, data := rig.Image(t, 1, 4*mib)
	a := rig.Start(t, 1, rig.M{"name": "v", "backend": path}).Nodes[0]
	s := a.Login("v")
	rig.Must(t, os.Rename(path, path+".away"))
	awaitStorageWarning(t, a, "moved, deleted or replaced")
	answered := make(chan error, 1)
	go func() { answered <- s.Write(t.Context(), rig.Random(2, 4096), 0) }()
	awaitAtLeast(t, a, "cardd_iscsi_tasks", 1)
	expectFile(t, path+".away", data)
	rig.Must(t, os.Rename(path+".away", path))
	rig.Must(t, <-answered)
	expectFile(t, path, rig.Random(2, 4096))
}

func TestOneBrokenVolumeLeavesTheNodeReady(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 1, db)
	a := c.Nodes[0]
	a.Cardd("volume", "create", "v", "--size", "4MiB")
	path := a.Volume("v").Layers[0].Backend
	a.Stop()
	rig.Must(t, os.Rename(path, path+".away"))
	a.Start()
	awaitState(t, a, "v", "offline")
	rig.Write(t, a.Login("db"), rig.Random(1, 4096), 0)
	rig.Must(t, os.Rename(path+".away", path))
	awaitState(t, a, "v", "online")
}

func TestTakeoverIsNotBoundedByOneCatalogChange(t *testing.T) {
	t.Parallel()
	allow := make([]string, 256)
	for i := range allow {
		allow[i] = fmt.Sprintf("iqn.2026-12.test:%0200d", i)
	}
	c := rig.Start(t, 3)
	a, b := c.Nodes[0], c.Nodes[1]
	b.Cardd("node", "drain", "b")
	b.Cardd("node", "drain", "c")
	const volumes = 90 // of 56 KiB each
	for i := range volumes {
		a.Cardd("volume", "create", fmt.Sprint("v", i), "--size", "1MiB", "--allow", strings.Join(allow, ","))
	}
	b.Cardd("node", "drain", "b", "--undo")
	a.Kill()
	awaitAtLeast(t, b, "cardd_volumes_open", volumes)
}
