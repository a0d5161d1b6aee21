package cluster

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

func answerOf[T any](t *testing.T, n *rig.Node, args ...string) (answer T) {
	t.Helper()
	rig.Must(t, json.Unmarshal([]byte(n.Cardd(append(args, "--json")...)), &answer))
	return answer
}

func snapshotNames(t *testing.T, n *rig.Node) (names []string) {
	t.Helper()
	for _, s := range answerOf[[]api.ListedSnapshot](t, n, "snapshot", "list") {
		names = append(names, s.Volume+"@"+s.Name)
	}
	return names
}

func expectSnapshots(t *testing.T, n *rig.Node, want ...string) {
	t.Helper()
	if got := snapshotNames(t, n); !slices.Equal(got, want) {
		t.Fatalf("got the snapshots %v, want %v", got, want)
	}
}

// onceDetached runs a command when the nodes have seen the volume's sessions end.
func onceDetached(t *testing.T, n *rig.Node, args ...string) {
	t.Helper()
	testenv.Eventually(t, func() error {
		_, err := n.Try(args...)
		if err != nil && !strings.Contains(err.Error(), "is attached by") {
			t.Fatal(err)
		}
		return err
	})
}

func expectData(t *testing.T, n *rig.Node, volume string, want []byte) {
	t.Helper()
	s := n.Login(volume)
	rig.Expect(t, s, want, 0)
	_ = s.Close()
}

func exported(t *testing.T, n *rig.Node, source string) []byte {
	t.Helper()
	path := filepath.Join(t.TempDir(), "out")
	n.Cardd("volume", "export", source, path, "--local")
	data, err := os.ReadFile(path)
	rig.Must(t, err)
	return data
}

func TestSnapshotsOutliveTheirVolume(t *testing.T) {
	rig.OnPools(t, func(t *testing.T, kind rig.PoolKind) {
		c := rig.New(t, 1).On(kind).Start()
		a := c.Nodes[0]
		a.Cardd("volume", "create", "db", "--size", "1MiB", "--sector-size", "4096", "--allow", "127.0.0.0/8")
		monday := fill(t, a, "db", 1)
		a.Cardd("snapshot", "create", "db", "monday")
		tuesday := fill(t, a, "db", 2)
		a.Cardd("snapshot", "create", "db", "tuesday")
		a.Cardd("volume", "create", "vm", "--from", "db@tuesday")
		fill(t, a, "db", 3)
		onceDetached(t, a, "volume", "delete", "db", "--keep-snapshots", "--yes")
		a.Refuses("only snapshots of a deleted one", "volume", "show", "db")
		awaitLayerCount(t, c, 3)
		if listed := answerOf[[]api.ListedSnapshot](t, a, "snapshot", "list", "db"); len(listed) != 2 || !listed[0].VolumeDeleted {
			t.Fatalf("listed %+v", listed)
		}
		if !bytes.Equal(exported(t, a, "db@monday"), monday) {
			t.Fatal("the export has other data")
		}

		// The name serves again, and no VOLUME@SNAPSHOT gets two meanings.
		for range 2 {
			v := answerOf[api.Volume](t, a, "volume", "create", "db", "--from", "db@monday")
			if v.SectorSize != 4096 || !slices.Equal(v.Allow, []string{"127.0.0.0/8"}) || v.SourceDeleted {
				t.Fatalf("the clone is %+v", v)
			}
		}
		expectData(t, a, "db", monday)
		a.Refuses("of a deleted volume", "snapshot", "create", "db", "tuesday")
		a.Refuses("of a deleted volume", "volume", "rollback", "db", "tuesday", "--yes")
		friday := fill(t, a, "db", 4)
		a.Cardd("snapshot", "create", "db", "friday")
		onceDetached(t, a, "volume", "delete", "db", "--keep-snapshots", "--yes")
		a.Cardd("snapshot", "create", "vm", "friday")
		a.Refuses("db@friday is a snapshot of a deleted volume", "volume", "rename", "vm", "db")
		a.Cardd("volume", "create", "db", "--size", "1MiB")
		a.Cardd("volume", "delete", "db", "--yes") // the clones are not its own
		awaitLayerCount(t, c, 5)

		loseCatalog(t, c)
		expectExtract(t, c, "db@monday", monday)
		expectExtract(t, c, "db@friday", friday)
		refusesExtract(t, c, "db@friday, db@monday, db@tuesday, vm", c.Pool, "db", filepath.Join(t.TempDir(), "out"))
		c.Start()
		if kept := adopt(t, a, "vm").KeptSnapshots; len(kept) != 3 {
			t.Fatalf("adopted the snapshots %v", kept)
		}
		expectSnapshots(t, a, "db@monday", "db@tuesday", "db@friday", "vm@friday")
		a.Cardd("volume", "create", "back", "--from", "db@friday")
		expectData(t, a, "back", friday)
		remove(t, a, "back")
		for _, name := range []string{"monday", "friday", "tuesday"} {
			a.Cardd("snapshot", "delete", "db", name, "--yes")
		}
		a.Refuses(`there is no volume "db";`, "snapshot", "list", "db")
		expectData(t, a, "vm", tuesday)
		if !a.Volume("vm").SourceDeleted {
			t.Error("the clone does not say that its source is deleted")
		}
		remove(t, a, "vm")
		awaitLayerCount(t, c, 0)
	}, rig.File)
}

func TestKeptSnapshotsKeepAUsersFile(t *testing.T) {
	t.Parallel()
	path, data := rig.Image(t, 1, mib)
	c := rig.Start(t, 1, rig.M{"name": "db", "backend": path})
	a := c.Nodes[0]
	a.Cardd("snapshot", "create", "db", "s")
	a.Refuses("config of node a declares", "volume", "rename", "db", "other")
	a.Cardd("volume", "delete", "db", "--keep-snapshots", "--yes")
	a.Kill()
	c.Start() // its config still names the file
	awaitLog(t, a, "its snapshots were kept")
	a.Refuses("layer of another volume", "volume", "create", "other", "--backend", path)
	a.Refuses("layer of another volume", "volume", "create", "db", "--backend", path, "--read-only")
	if !bytes.Equal(exported(t, a, "db@s"), data) {
		t.Fatal("the export has other data")
	}
	a.Cardd("snapshot", "delete", "db@s", "--yes")
	a.Cardd("volume", "create", "other", "--backend", path)
	expectData(t, a, "other", data)
}

func TestAClonesSnapshotGoesWithIt(t *testing.T) {
	rig.OnPools(t, func(t *testing.T, kind rig.PoolKind) {
		c := rig.New(t, 1, pooled).On(kind).Start()
		a := c.Nodes[0]
		data := fill(t, a, "db", 1)
		a.Cardd("snapshot", "create", "db", "clone-mine")
		a.Cardd("volume", "create", "mine", "--from", "db@clone-mine")
		for _, name := range []string{"flat", "gone"} {
			a.Cardd("volume", "create", name, "--from", "db")
		}
		a.Refuses("taken for a clone", "snapshot", "create", "db", "clone-gone")
		a.Refuses("flat, gone, mine", "volume", "delete", "db", "--yes")
		a.Cardd("volume", "rename", "gone", "going")
		expectSnapshots(t, a, "db@clone-mine", "db@clone-flat", "db@clone-gone")
		a.Cardd("volume", "delete", "going", "--yes")
		a.Cardd("volume", "flatten", "flat")
		expectSnapshots(t, a, "db@clone-mine")
		expectData(t, a, "flat", data)

		// A new snapshot of the old name is not the clone's source.
		a.Cardd("snapshot", "delete", "db@clone-mine", "--yes")
		fill(t, a, "db", 2)
		a.Cardd("snapshot", "create", "db", "clone-mine")
		a.Refuses("a different volume", "volume", "create", "mine", "--from", "db@clone-mine")
		expectData(t, a, "mine", data)
		remove(t, a, "mine")
		expectSnapshots(t, a, "db@clone-mine")
	}, rig.File)
}

func TestRollback(t *testing.T) {
	rig.OnPools(t, func(t *testing.T, kind rig.PoolKind) {
		c := rig.New(t, 3, rig.M{"name": "db", "size": "1MiB", "write": "back"}).On(kind).Start()
		a, b := c.Nodes[0], c.Nodes[1]
		a.Cardd("volume", "move", "db", "a", "--pin")
		was := a.Volume("db")
		monday := fill(t, a, "db", 1)
		a.Cardd("snapshot", "create", "db", "monday")
		a.Cardd("volume", "resize", "db", "2MiB")
		tuesday, s := rig.Random(2, 2*mib), b.Login("db")
		rig.Write(t, s, tuesday, 0)
		a.Cardd("snapshot", "create", "db", "tuesday")
		// This is in the journal, in the owner's cache and under a read lease.
		latest := rig.Random(3, 2*mib)
		rig.Write(t, s, latest, 0)
		rig.Expect(t, s, latest, 0)
		a.Refuses("attached by", "volume", "rollback", "db", "monday", "--yes")
		a.Refuses("no snapshot", "volume", "rollback", "db", "sunday", "--yes")
		a.Refuses("no snapshot of db", "volume", "rollback", "db", "vm@monday", "--yes")
		rig.Expect(t, s, latest, 0)
		_ = s.Close()

		monday = append(monday, make([]byte, mib)...)
		onceDetached(t, b, "volume", "rollback", "db@monday", "--yes")
		for _, n := range []*rig.Node{b, a, c.Nodes[2]} {
			expectData(t, n, "db", monday)
		}
		if now := a.Volume("db"); now.ID != was.ID || now.Size != 2*mib || !now.Pinned || len(now.Snapshots) != 2 {
			t.Fatalf("the volume is now %+v", now)
		}
		awaitLayerCount(t, c, 3)
		branch := append(fill(t, b, "db", 4), make([]byte, mib)...)
		a.Cardd("snapshot", "create", "db", "branch")
		fill(t, b, "db", 5)
		onceDetached(t, a, "volume", "rollback", "db", "db@tuesday", "--yes")
		if expectData(t, b, "db", tuesday); kind != rig.Directory {
			return // a device would outwait its leases twice
		}
		for _, n := range c.Nodes {
			n.Kill()
		}
		c.Start()
		expectData(t, b, "db", tuesday)

		// The tree of layers outlasts the catalog.
		loseCatalog(t, c)
		expectExtract(t, c, "db@branch", branch)
		c.Start()
		adopt(t, a, "db")
		expectData(t, b, "db", tuesday)
		onceDetached(t, a, "volume", "rollback", "db", "branch", "--yes")
		expectData(t, a, "db", branch)
	}, rig.NBD)
}

// Either a login or the rollback must fail, so no session sees both contents.
func TestRollbackRacesWithLogins(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 3, rig.M{"name": "db", "size": "1MiB"})
	a := c.Nodes[0]
	a.Cardd("snapshot", "create", "db", "empty")
	a.Cardd("volume", "move", "db", "a", "--pin")
	data, got := rig.Random(1, 4096), make([]byte, 4096)
	for round, outcomes := 0, map[bool]int{}; round < 8 || len(outcomes) < 2 && round < 40; round++ {
		var rollback sync.WaitGroup
		var refusal error
		ended := make(chan struct{})
		rollback.Go(func() {
			_, refusal = a.Try("volume", "rollback", "db", "empty", "--yes")
			close(ended)
		})
		for range round % 8 * 3 { // so that the login comes at each stage
			_, _ = a.TryStatus()
		}
		s, err := initiator.Dial(t.Context(), c.Nodes[round%3].Portal, initiator.Options{Target: rig.Target("db")})
		if err == nil {
			rig.Write(t, s, data, 0)
			<-ended
			rig.Retry(t, func() error { return s.Read(t.Context(), got, 0) })
			if _ = s.Close(); !bytes.Equal(got, data) {
				t.Fatalf("round %d: the volume rolled back under a session", round)
			}
		}
		if rollback.Wait(); refusal != nil && !strings.Contains(refusal.Error(), "attached by") {
			t.Fatal(refusal)
		}
		outcomes[refusal == nil]++
	}
	_ = a.Login("db") // no bar is left
}

func TestRename(t *testing.T) {
	rig.OnPools(t, func(t *testing.T, kind rig.PoolKind) {
		base, baseData := rig.Image(t, 1, mib)
		c := rig.New(t, 3).On(kind).Start()
		a, b := c.Nodes[0], c.Nodes[1]
		a.Cardd("volume", "import", "image", base, "--read-only")
		a.Cardd("volume", "create", "db", "--from", "image", "--write", "back", "--iops", "50000")
		a.Cardd("volume", "create", "vm", "--from", "db")
		was, s, data := a.Volume("db"), b.Login("db"), rig.Random(2, mib)
		rig.Write(t, s, data, 0)
		a.Refuses("attached by", "volume", "rename", "db", "shop")
		a.Refuses("exists", "volume", "rename", "db", "vm")
		a.Refuses("name", "volume", "rename", "db", "A@b")
		a.Refuses("no volume", "volume", "rename", "other", "vm")
		_ = s.Close()
		for _, names := range [][2]string{{"db", "shop"}, {"db", "shop"}, {"shop", "db"}, {"db", "shop"}, {"image", "debian"}} {
			onceDetached(t, a, "volume", "rename", names[0], names[1])
		}
		now := b.Volume("shop")
		if now.ID != was.ID || now.IOPS != was.IOPS || now.Source != "debian" || now.SourceDeleted || b.Volume("vm").Source != "shop@clone-vm" {
			t.Fatalf("got %+v and its clone %+v", now, b.Volume("vm"))
		}
		if _, err := initiator.Dial(t.Context(), b.Portal, initiator.Options{Target: rig.Target("db")}); err == nil {
			t.Fatal("the old target takes a login")
		}
		for _, n := range c.Nodes {
			expectData(t, n, "shop", data)
			expectData(t, n, "debian", baseData)
		}
		a.Cardd("volume", "create", "db", "--size", "1MiB")
		expectData(t, b, "db", make([]byte, mib))
		a.Cardd("snapshot", "create", "shop", "drained")
		if want := lasting(a); kind == rig.Directory { // a device would outwait its leases
			loseCatalog(t, c)
			c.Start()
			adopt(t, a, "db", "debian", "shop", "vm")
			expectVolumes(t, a, want)
		}
		expectData(t, a, "shop", data)
		a.Cardd("volume", "delete", "vm", "--yes")
		expectSnapshots(t, a, "shop@drained")
	}, rig.File)
}

func TestDiffAndFrees(t *testing.T) {
	rig.OnPools(t, func(t *testing.T, kind rig.PoolKind) {
		const size, far = 1 << 40, 1<<40 - mib
		c := rig.New(t, 1).On(kind).Start()
		a := c.Nodes[0]
		change := func(volume, snapshot string, offsets ...int64) {
			t.Helper()
			s := a.Login(volume)
			for _, off := range offsets {
				rig.Write(t, s, rig.Random(uint64(off)+uint64(len(snapshot)), mib), off)
			}
			if _ = s.Close(); snapshot != "" {
				a.Cardd("snapshot", "create", volume, snapshot)
			}
		}
		expectDiff := func(from, to string, want ...api.Range) {
			t.Helper()
			for _, ends := range [][2]string{{from, to}, {to, from}} {
				if got := answerOf[api.Diff](t, a, "snapshot", "diff", ends[0], ends[1]).Ranges; got == nil || !slices.Equal(got, want) {
					t.Errorf("%v differ in %v, want %v", ends, got, want)
				}
			}
		}
		expectFrees := func(want string) {
			t.Helper()
			var got []string
			for _, s := range answerOf[[]api.ListedSnapshot](t, a, "snapshot", "list", "db") {
				got = append(got, fmt.Sprint(s.Name, "=", float64(*s.Frees)/mib))
			}
			if strings.Join(got, " ") != want {
				t.Errorf("deleting would free these MiB: %v, want %s", got, want)
			}
		}
		at := func(off, length int64) api.Range { return api.Range{Offset: off, Length: length} }
		a.Cardd("volume", "create", "db", "--size", "1TiB")
		change("db", "a", 0, mib, 2*mib, far)
		s := a.Login("db")
		trim(t, s, 2*mib, mib)
		_ = s.Close()
		change("db", "bb", mib, 9*mib)
		a.Cardd("volume", "resize", "db", "2TiB")
		change("db", "ccc", far, size+mib)
		change("db", "", size+mib, 0)
		expectDiff("db@a", "db@a")
		expectDiff("db@a", "db@bb", at(mib, 2*mib), at(9*mib, mib))
		expectDiff("db@bb", "db@ccc", at(far, mib), at(size+mib, mib))
		expectFrees("a=2 bb=0 ccc=1")

		onceDetached(t, a, "volume", "rollback", "db", "bb", "--yes")
		change("db", "dddd", 9*mib)
		expectDiff("db@ccc", "db@dddd", at(9*mib, mib), at(far, mib), at(size+mib, mib))
		expectFrees("a=2 bb=0 ccc=2 dddd=0")
		a.Cardd("volume", "create", "vm", "--from", "db@a")
		change("vm", "e", 5*mib)
		expectDiff("db@bb", "vm@e", at(mib, 2*mib), at(5*mib, mib), at(9*mib, mib))
		a.Cardd("volume", "create", "other", "--size", "8MiB")
		change("other", "f", 7*mib)
		expectDiff("other@f", "db@a", at(0, 3*mib), at(7*mib, mib), at(far, mib))
		onceDetached(t, a, "volume", "delete", "db", "--keep-snapshots", "--yes")
		expectDiff("db@a", "vm@e", at(5*mib, mib))
		expectFrees("a=0 bb=0 ccc=2 dddd=1")
		a.Refuses("names no snapshot", "snapshot", "diff", "vm", "vm@e")
		a.Refuses("no snapshot", "snapshot", "diff", "vm@e", "vm@f")
	}, rig.File)
}

func TestRollbackHidesWhatADeviceHasGrownBy(t *testing.T) {
	t.Parallel()
	path, data := rig.Image(t, 1, mib)
	c := rig.Start(t, 1, rig.M{"name": "db", "backend": rig.SharedDisk(t, path, rig.Fast).URL})
	a := c.Nodes[0]
	a.Stop()
	rig.Must(t, os.WriteFile(path, append(slices.Clone(data), rig.Random(2, mib)...), 0o600))
	c.Start()
	a.Cardd("snapshot", "create", "db", "s")
	a.Cardd("volume", "resize", "db", "3MiB")
	a.Cardd("volume", "rollback", "db", "s", "--yes")
	expectData(t, a, "db", append(data, make([]byte, 2*mib)...))
}

func TestRollbackLeavesAnUnsettledLayerBehind(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 3, pooled)
	a, b := c.Nodes[0], c.Nodes[1]
	a.Cardd("volume", "move", "db", "a", "--pin")
	data := fill(t, a, "db", 1)
	a.Cardd("snapshot", "create", "db", "s")
	fill(t, a, "db", 2)
	awaitDisarmed(t, a)
	a.Signal(syscall.SIGSTOP) // it keeps its lock
	awaitOwner(t, b, "db", "b", "c")
	fill(t, b, "db", 3)
	b.Refuses("former owner's lock", "snapshot", "create", "db", "t")
	onceDetached(t, b, "volume", "rollback", "db", "s", "--yes")
	expectData(t, b, "db", data)
	a.Signal(syscall.SIGCONT)
	c.Start()
	expectData(t, a, "db", data)
	awaitLayerCount(t, c, 2)
}

func TestTheSnapshotOfACloneThatACrashPreventedGoes(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 1, db)
	a, path := c.Nodes[0], filepath.Join(c.Pool, "vm.qcow2")
	data := fill(t, a, "db", 1)
	a.Cardd("snapshot", "create", "db", "clone-mine")
	mend := a.HangCalls("renameat2", path) // between the snapshot and the clone's entry in the catalog
	var command sync.WaitGroup
	command.Go(func() { _, _ = a.Try("volume", "create", "vm", "--from", "db", "--backend", path) })
	a.AwaitCaughtCall()
	a.Signal(syscall.SIGKILL)
	mend()
	a.Kill()
	command.Wait()
	c.Start()
	expectSnapshots(t, a, "db@clone-mine", "db@clone-vm")
	testenv.Eventually(t, func() error {
		if got := a.Volume("db").Snapshots; len(got) != 1 {
			return fmt.Errorf("the snapshots are %v", got)
		}
		return nil
	})
	expectSnapshots(t, a, "db@clone-mine")
	expectData(t, a, "db", data)
}
