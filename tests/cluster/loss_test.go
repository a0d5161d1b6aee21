package cluster

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

func TestUnflushedWritesOutliveTheNBDServer(t *testing.T) {
	t.Parallel()
	path, old := rig.Image(t, 1, 4*mib)
	disk := rig.SharedDisk(t, path, rig.Fast)
	a := rig.Start(t, 3, rig.M{"name": "v", "backend": disk.URL}).Nodes[0]
	s, data := a.Login("v"), rig.Random(2, 4096)
	rig.Write(t, s, data, 0)
	disk.Kill()
	rig.Must(t, os.WriteFile(path, old, 0o600)) // the server's cache is lost
	awaitState(t, a, "v", "offline")
	a.Refuses("flush", "snapshot", "create", "v", "s")
	disk.Start(t)
	rig.Retry(t, func() error { return s.Flush(t.Context()) })
	a.Cardd("cache", "drop")
	rig.Expect(t, s, data, 0)
}

func TestWriteThatWaitedForABufferStartsOnlyIfItIsStillAwaited(t *testing.T) {
	t.Parallel()
	for name, silent := range map[string]bool{"the initiator answers pings": false, "it is silent": true} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			path, old := rig.Image(t, 1, 64*mib)
			disk := rig.SharedDisk(t, path, rig.Fast)
			a := rig.Start(t, 1, rig.M{"name": "v", "backend": disk.URL, "prefetch": "off"}).Nodes[0]
			s := dial(t, a, initiator.Options{Target: rig.Target("v"), IgnorePings: silent})
			rig.Expect(t, s, old[:4096], 0)
			disk.Signal(syscall.SIGSTOP)
			const reads = 24 // more than the buffers hold
			for i := range int64(reads) {
				go func() { _ = s.Read(t.Context(), make([]byte, mib), (8+2*i)*mib) }()
			}
			testenv.Eventually(t, func() error {
				if a.Metric("cardd_iscsi_tasks") < reads {
					return errors.New("the reads have not all arrived")
				}
				return nil
			})
			// By then a silent initiator has sent the write down another path.
			time.AfterFunc(13*time.Second, func() { disk.Signal(syscall.SIGCONT) })
			want := rig.Random(2, 4096)
			err := s.Write(t.Context(), want, 0)
			if status, ok := errors.AsType[*initiator.StatusError](err); silent && ok && status.Status == initiator.StatusBusy {
				want = old[:4096]
			} else if silent || err != nil {
				t.Fatalf("got %v", err)
			}
			rig.Expect(t, s, want, 0)
		})
	}
}

func TestMergeOverALargerBaseChangesNothing(t *testing.T) {
	rig.OnPools(t, func(t *testing.T, kind rig.PoolKind) {
		path, _ := rig.Image(t, 1, 4*mib)
		a := rig.New(t, 1, rig.M{"name": "v", "backend": path}).On(kind).Start().Nodes[0]
		a.Stop()
		rig.Must(t, os.WriteFile(path, rig.Random(1, 8*mib), 0o600)) // as a logical volume that was enlarged
		a.Start()
		a.Cardd("snapshot", "create", "v", "s1")
		a.Cardd("snapshot", "create", "v", "s2")
		a.Cardd("snapshot", "create", "v", "s3")
		a.Cardd("volume", "resize", "v", "8MiB")
		s, zeros := a.Login("v"), make([]byte, 4*mib)
		rig.Expect(t, s, zeros, 4*mib)
		for _, name := range []string{"s2", "s3"} {
			a.Cardd("snapshot", "delete", "v", name, "--yes")
			rig.Expect(t, s, zeros, 4*mib)
		}
	}, rig.File)
}

func TestALinkLeadsToNoLayerThatADeleteWouldRemove(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "qemu-img")
	c := rig.Start(t, 1)
	a, link, overlay := c.Nodes[0], filepath.Join(c.Pool, "golden.img"), filepath.Join(c.Pool, "w.qcow2")
	a.Cardd("volume", "create", "v", "--size", "4MiB", "--backend", filepath.Join(c.Pool, "v.img"))
	a.Cardd("snapshot", "create", "v", "s")
	rig.Must(t, os.Symlink("v.img", link))
	rig.Run(t, "qemu-img", "create", "-f", "qcow2", "-b", "golden.img", "-F", "raw", overlay)
	a.Refuses("another volume", "volume", "create", "w", "--backend", overlay, "--format", "qcow2")
	a.Refuses("another volume", "volume", "create", "r", "--backend", link, "--read-only")
	a.Cardd("volume", "delete", "v", "--yes")
	if _, err := os.Stat(link); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("the deleted volume's file gives %v", err)
	}
}

func TestTwoWritersCannotShareABackend(t *testing.T) {
	t.Parallel()
	path, _ := rig.Image(t, 1, 4*mib)
	disk := rig.SharedDisk(t, path, rig.Fast)
	a := rig.Start(t, 1, rig.M{"name": "v", "backend": disk.URL}).Nodes[0]
	a.Refuses("another volume", "volume", "create", "w", "--backend", disk.URL+"/")

	b := rig.New(t, 1, rig.M{"name": "v", "backend": disk.URL}, rig.M{"name": "w", "backend": disk.URL + "/"}).Nodes[0]
	b.Launch()
	awaitLog(t, b, "another volume")
}

func TestCloningKeepsASnapshotOfItsName(t *testing.T) {
	t.Parallel()
	a := rig.Start(t, 1, db).Nodes[0]
	s, first, second := a.Login("db"), rig.Random(1, 4096), rig.Random(2, 4096)
	rig.Write(t, s, first, 0)
	a.Cardd("snapshot", "create", "db", "clone-new")
	rig.Write(t, s, second, 0)
	a.Cardd("volume", "create", "new", "--from", "db")
	a.Cardd("volume", "create", "new", "--from", "db") // safe to retry
	a.Cardd("volume", "create", "old", "--from", "db@clone-new")
	rig.Expect(t, a.Login("new"), second, 0)
	rig.Expect(t, a.Login("old"), first, 0)
}

func TestRefusedCloneLeavesNoSnapshot(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 1)
	a, taken := c.Nodes[0], filepath.Join(c.Pool, "v.img")
	a.Cardd("volume", "create", "v", "--size", "8MiB", "--backend", taken)
	a.Refuses("exists already", "volume", "create", "small", "--from", "v", "--backend", taken)
	a.Refuses("cannot create", "volume", "create", "small", "--from", "v", "--backend", filepath.Join(c.Pool, "absent", "x"))
	a.Refuses("zz", "volume", "create", "small", "--from", "v", "--disk-node", "zz")
	a.Refuses("names no snapshot", "volume", "create", "small", "--from", "v@")
	a.Refuses("cannot be smaller", "volume", "create", "small", "--from", "v", "--size", "4MiB")
	if list := a.Cardd("snapshot", "list", "v"); strings.Contains(list, "clone-small") {
		t.Errorf("the refused clone left a snapshot:\n%s", list)
	}
}
