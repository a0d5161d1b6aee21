package operator

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/tests/internal/rig"
)

// faults returns the checks that fail, but for a data directory in RAM, where /tmp may lie.
func faults(t *testing.T, n *rig.Node) []api.Finding {
	t.Helper()
	output, err := n.Try("doctor", "--json")
	var findings []api.Finding
	if json.Unmarshal([]byte(output), &findings) != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	findings = slices.DeleteFunc(findings, func(f api.Finding) bool { return f.OK })
	if strings.Contains(fmt.Sprint(err), "exit status 1") != (len(findings) > 0) {
		t.Errorf("the exit (%v) does not fit the faults %+v", err, findings)
	}
	return slices.DeleteFunc(findings, func(f api.Finding) bool { return strings.Contains(f.Detail, "is in RAM") })
}

func expectFault(t *testing.T, n *rig.Node, check, detail, fix string) {
	t.Helper()
	testenv.Eventually(t, func() error {
		found := faults(t, n)
		for _, f := range found {
			if f.Check == check && strings.Contains(f.Detail, detail) && strings.Contains(f.Fix, fix) {
				return nil
			}
		}
		return fmt.Errorf("want %s to fail with %q and %q, got %+v", check, detail, fix, found)
	})
}

func expectHealthy(t *testing.T, n *rig.Node) {
	t.Helper()
	testenv.Eventually(t, func() error {
		if found := faults(t, n); len(found) > 0 {
			return fmt.Errorf("%+v", found)
		}
		return nil
	})
}

func TestDoctorFindsFirewalls(t *testing.T) {
	t.Parallel()
	if testenv.Need(t, "nft"); !isolate(t) {
		return
	}
	c := rig.Start(t, 3)
	a, blocked := c.Nodes[0], c.Nodes[2]
	for _, wall := range []struct{ protocol, address, check, fix string }{
		{"udp", blocked.Gossip, "gossip over UDP", "allow UDP"},
		{"tcp", blocked.Gossip, "gossip over TCP", "allow TCP to the cluster.listen"},
		{"tcp", blocked.Peer, "peer port", "allow TCP to the cluster.peer_listen"},
	} {
		expectHealthy(t, a)
		_, port, _ := net.SplitHostPort(wall.address)
		rig.Run(t, "nft", fmt.Sprintf("table ip wall { chain in { type filter hook input priority 0; %s dport %s drop; }; }", wall.protocol, port))
		expectFault(t, a, wall.check, " c", wall.fix)
		rig.Run(t, "nft", "delete table ip wall")
	}
}

func TestDoctorFindsNodesThatDiffer(t *testing.T) {
	t.Parallel()
	c := rig.New(t, 2)
	a := c.Nodes[0]
	c.Nodes[1].Binary = rig.Binary(t, "-ldflags=-X=main.version=0.0.1")
	c.Start()
	expectFault(t, a, "versions", "0.0.1 on b", "finish the upgrade")
	expectFault(t, a, "voters", "2 voters", "add a node")

	stranger := c.Add()
	c.Join(3)
	rig.Must(t, os.WriteFile(c.Dir+"/other.key", []byte(a.Cardd("keygen")), 0o600))
	stranger.Config["cluster"].(rig.M)["key_file"] = "other.key"
	stranger.Launch()
	expectFault(t, a, "cluster key", "refused", "the same cluster.key_file")
	expectFault(t, stranger, "cluster key", "refused", "the same cluster.key_file")
}

func TestDoctorFindsStorageThatIsNotShared(t *testing.T) {
	t.Parallel()
	if needRoot(t); !isolate(t) {
		return
	}
	c := rig.New(t, 3)
	image, _ := rig.Image(t, 1, mib)
	lookalike, _ := rig.Image(t, 2, mib)
	rig.Run(t, "touch", "--date=yesterday", lookalike)
	a, odd := c.Nodes[0], c.Nodes[2]
	a.Config["volumes"] = []rig.M{{"name": "image", "backend": image, "read_only": true}}
	c.Start()
	expectHealthy(t, a)
	for _, swap := range []struct{ path, other, detail string }{
		{c.Pool, t.TempDir(), "does not show"},
		// Its locks stay on this mount, as with NFS's nolock.
		{c.Pool, mountView(t, c.Pool, false), "a lock that another node holds"},
		{image, lookalike, "node c has another one"},
	} {
		odd.Stop()
		odd.Prefix = []string{"unshare", "--mount", "sh", "-ec", `mount --bind "$0" "$1"; shift; exec "$@"`, swap.other, swap.path}
		odd.Launch()
		awaitAnswer(t, odd)
		expectFault(t, a, "shared storage", swap.detail, "mount the same storage")
	}
}

func awaitAnswer(t *testing.T, n *rig.Node) {
	testenv.Eventually(t, func() error {
		_, err := n.TryStatus()
		return err
	})
}

// lockless refuses locks, as NFS does without its lock daemon.
type lockless struct{ *fs.LoopbackNode }

func (lockless) WrapChild(_ context.Context, child fs.InodeEmbedder) fs.InodeEmbedder {
	return lockless{child.(*fs.LoopbackNode)}
}

func (lockless) Getlk(context.Context, fs.FileHandle, uint64, *fuse.FileLock, uint32, *fuse.FileLock) syscall.Errno {
	return syscall.ENOLCK
}

func (lockless) Setlk(context.Context, fs.FileHandle, uint64, *fuse.FileLock, uint32) syscall.Errno {
	return syscall.ENOLCK
}

// mountView shows dir through FUSE. Locks either fail, or stay in the kernel.
func mountView(t *testing.T, dir string, refuseLocks bool) string {
	return mountNode(t, dir, refuseLocks, func(root *fs.LoopbackNode) fs.InodeEmbedder { return lockless{root} })
}

func mountNode(t *testing.T, dir string, passLocks bool, wrap func(*fs.LoopbackNode) fs.InodeEmbedder) string {
	root, err := fs.NewLoopbackRoot(dir)
	rig.Must(t, err)
	view := t.TempDir()
	options := &fs.Options{MountOptions: fuse.MountOptions{DirectMountStrict: true, EnableLocks: passLocks}}
	if _, err := fs.Mount(view, wrap(root.(*fs.LoopbackNode)), options); err != nil {
		testenv.Lacks(t, "FUSE: "+err.Error())
	}
	t.Cleanup(func() { rig.Must(t, syscall.Unmount(view, syscall.MNT_DETACH)) })
	return view
}

func TestDoctorFindsUnfitFileSystems(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "mkfs.ext4")
	if needRoot(t); !isolate(t) {
		return
	}
	n := rig.New(t, 1).Nodes[0]
	n.Config["pool"] = mountView(t, t.TempDir(), true)
	n.WriteConfig()
	expectFault(t, n, "pool", "no working locks", "NFS version 4")

	// ext4 has no direct I/O while it journals data.
	disk, journaled := filepath.Join(t.TempDir(), "ext4"), t.TempDir()
	rig.Run(t, "sh", "-ec", "mkfs.ext4 -q $0 16M; mount -o loop,data=journal $0 $1; truncate -s 1M $1/db.img", disk, journaled)
	t.Cleanup(func() { rig.Run(t, "umount", journaled) })
	n.Config["volumes"] = []rig.M{{"name": "db", "backend": journaled + "/db.img"}}
	n.WriteConfig()
	expectFault(t, n, "volume db", "no O_DIRECT", "ext4, XFS or NFS")
}

func TestDoctorFindsWhatStorageDoesNotPromise(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "losetup")
	needRoot(t)
	image, _ := rig.Image(t, 1, mib)
	device := strings.TrimSpace(rig.Run(t, "losetup", "--find", "--show", image))
	t.Cleanup(func() { rig.Run(t, "losetup", "--detach", device) })
	image, _ = rig.Image(t, 2, mib)
	lone := rig.SharedDisk(t, image, rig.Speed{Filters: []string{"--filter=multi-conn"}, Parameters: []string{"multi-conn-mode=disable"}})
	c := rig.New(t, 2, rig.M{"name": "lun", "backend": device}, rig.M{"name": "export", "backend": lone.URL})
	a := c.Nodes[0]
	a.WriteConfig()
	expectFault(t, a, "volume lun", "no persistent reservations", "disk_node")
	c.Start()
	expectFault(t, a, "storage", "on a, b: "+device+" has no persistent reservations", "disk_node")
	expectFault(t, a, "storage", "on a, b: "+lone.URL+" does not promise", "--shared=0")
}

// sluggish holds back flushes until it is released.
type sluggish struct {
	*fs.LoopbackNode
	released <-chan struct{}
}

func (s sluggish) WrapChild(_ context.Context, child fs.InodeEmbedder) fs.InodeEmbedder {
	return sluggish{child.(*fs.LoopbackNode), s.released}
}

func (s sluggish) Fsync(ctx context.Context, _ fs.FileHandle, _ uint32) syscall.Errno {
	select {
	case <-s.released:
	case <-ctx.Done():
	}
	return 0
}

func TestDoctorOutlivesAHungPoolAndCollectsItsProbe(t *testing.T) {
	t.Parallel()
	if needRoot(t); !isolate(t) {
		return
	}
	dir, released := t.TempDir(), make(chan struct{})
	n := rig.New(t, 1).Nodes[0]
	n.Config["pool"] = mountNode(t, dir, false, func(root *fs.LoopbackNode) fs.InodeEmbedder { return sluggish{root, released} })
	n.WriteConfig()
	expectFault(t, n, "pool", "does not answer", "check the mount")
	close(released)
	for _, probe := range probes(dir) {
		rig.Run(t, "touch", "--date=2 minutes ago", probe)
	}
	if expectHealthy(t, n); len(probes(dir)) > 0 {
		t.Errorf("the doctor left %v", probes(dir))
	}
}

func probes(dir string) []string {
	found, _ := filepath.Glob(dir + "/.cardd-doctor-*")
	return found
}

func TestDoctorFindsAnUnmountedPool(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 1, rig.M{"name": "db", "size": "1MiB"})
	n := c.Nodes[0]
	expectHealthy(t, n)
	rig.Must(t, os.Rename(c.Pool, c.Pool+".away"))
	rig.Must(t, os.Mkdir(c.Pool, 0o755))
	expectFault(t, n, "storage", "is not mounted", "mount")
	n.Kill()
	expectFault(t, n, "pool", "missing or empty", "mount")
}

func TestDoctorExaminesAStoppedNode(t *testing.T) {
	t.Parallel()
	c := rig.New(t, 1, rig.M{"name": "db", "size": "1MiB"})
	c.Join(1)
	n := c.Nodes[0]
	n.WriteConfig()
	expectHealthy(t, n)
	if left, _ := os.ReadDir(c.Pool); len(left) > 0 {
		t.Errorf("the doctor left %v", left)
	}

	n.Config["cache"] = rig.M{"memory": "100TiB"}
	n.Config["volumes"] = []rig.M{{"name": "db", "backend": "gone.img"}}
	n.WriteConfig()
	rig.Must(t, os.Chmod(c.Dir+"/cluster.key", 0o644))
	squatter, err := net.Listen("tcp", n.Portal)
	rig.Must(t, err)
	defer squatter.Close()
	expectFault(t, n, "memory", "does not fit", "lower cache.memory")
	expectFault(t, n, "config", "gone.img does not exist", "correct the path")
	expectFault(t, n, "secrets", "cluster.key", "chmod")
	expectFault(t, n, "iscsi.listen", "in use", "stop the program")
	output, _ := n.Try("doctor")
	expectText(t, output, "ok    pool: ", "FAIL  memory: ", "      fix: lower")
}
