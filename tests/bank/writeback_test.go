package bank

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

// journaled is a cluster with a write-back volume on a disk that can be held up.
type journaled struct {
	*rig.Cluster
	t     *testing.T
	disk  *rig.Disk
	image string
	// want is what the volume must hold.
	want   []byte
	writes uint64
}

func newJournaled(t *testing.T, nodes int, flush string) *journaled {
	x := &journaled{t: t}
	x.image, x.want = rig.Image(t, 0, 4*mib)
	x.disk = rig.SharedDisk(t, x.image, rig.Fast)
	x.Cluster = rig.New(t, nodes, rig.M{"name": "db", "backend": x.disk.URL, "write": "back", "flush": flush})
	x.Join(nodes)
	return x
}

// login makes node a the owner.
func (x *journaled) login(holders int) *initiator.Session {
	x.t.Helper()
	a := x.Nodes[0]
	a.Cardd("volume", "move", "db", "a")
	awaitJournal(x.t, a, holders)
	return a.Login("db")
}

func awaitJournal(t *testing.T, n *rig.Node, holders int) *api.WriteBack {
	t.Helper()
	return await(t, n, "write-back", func(s api.Status) bool {
		w := s.Volumes[0].WriteBack
		return w != nil && w.Active && len(w.Holders) == holders && w.Tolerance == holders-1
	}).Volumes[0].WriteBack
}

// write makes overlapping writes that are not aligned to blocks.
func (x *journaled) write(s *initiator.Session) {
	x.t.Helper()
	for range 20 {
		x.writes++
		data, off := rig.Random(x.writes, int(1+x.writes%23)*512), int64(x.writes*x.writes%509)*512
		rig.Write(x.t, s, data, off)
		copy(x.want[off:], data)
	}
}

// dirty leaves acknowledged writes that are on the holders and not on the disk,
// and returns those holders.
func (x *journaled) dirty(s *initiator.Session, holders int) []string {
	x.t.Helper()
	a := x.Nodes[0]
	await(x.t, a, "a journaled write", func(api.Status) bool {
		before := a.Metric("cardd_journal_written_bytes_total")
		x.write(s)
		return a.Metric("cardd_journal_written_bytes_total") > before && len(a.Volume("db").WriteBack.Holders) == holders
	})
	x.disk.Signal(syscall.SIGSTOP)
	x.write(s)
	w := awaitJournal(x.t, a, holders)
	if w.DirtyBytes == 0 || x.onDisk() {
		x.t.Fatalf("nothing is dirty: %+v", w)
	}
	return w.Holders
}

// crash kills nodes, and with them what they had sent to the disk.
func (x *journaled) crash(names ...string) {
	for _, name := range names {
		x.Node(name).Kill()
	}
	x.disk.Kill()
	x.disk.Start(x.t)
}

func (x *journaled) onDisk() bool {
	got, err := os.ReadFile(x.image)
	rig.Must(x.t, err)
	return bytes.Equal(got, x.want)
}

func (x *journaled) expectOnDisk(when string) {
	x.t.Helper()
	if !x.onDisk() {
		x.t.Fatalf("the disk lacks writes %s", when)
	}
}

// awaitOnDisk is for a new owner, which serves while it drains the journal.
func (x *journaled) awaitOnDisk() {
	x.t.Helper()
	testenv.Eventually(x.t, func() error {
		if !x.onDisk() {
			return errors.New("the disk lacks writes")
		}
		return nil
	})
}

func awaitState(t *testing.T, n *rig.Node, state string) api.Volume {
	t.Helper()
	return await(t, n, "the state "+state, func(s api.Status) bool { return len(s.Volumes) > 0 && s.Volumes[0].State == state }).Volumes[0]
}

func TestFlushModes(t *testing.T) {
	t.Parallel()
	x := newJournaled(t, 3, "peers")
	x.Start()
	s := x.login(2)
	rig.Retry(t, func() error { return s.Flush(t.Context()) }) // for what an earlier owner wrote
	x.dirty(s, 2)
	rig.Must(t, s.Flush(t.Context()))
	rig.Must(t, s.WriteFUA(t.Context(), x.want[:4096], 0))
	rig.Expect(t, x.Nodes[1].Login("db"), x.want[:512], 0)

	x.Nodes[0].Cardd("volume", "set", "db", "--flush", "disk")
	x.disk.Signal(syscall.SIGCONT)
	x.dirty(s, 2)
	flushed := make(chan error, 1)
	go func() { flushed <- s.Flush(t.Context()) }()
	before := slices.Clone(x.want)
	for range 50 {
		rig.Write(t, s, before[2*mib:][:4096], 2*mib)
	}
	if len(flushed) > 0 {
		t.Fatalf("the flush ended while the disk stood still: %v", <-flushed)
	}
	x.disk.Signal(syscall.SIGCONT)
	rig.Must(t, <-flushed)
	x.expectOnDisk("after a flush")
}

func TestReplayAfterTheOwnerAndAHolderDie(t *testing.T) {
	t.Parallel()
	x := newJournaled(t, 5, "peers")
	x.Start()
	for _, n := range x.Nodes {
		await(t, n, "five voters", func(s api.Status) bool {
			return !slices.ContainsFunc(s.Members, func(m api.Member) bool { return !m.Voter })
		})
	}
	holders := x.dirty(x.login(2), 2)
	x.crash("a", holders[0])
	survivor := x.Node(holders[1])
	await(t, survivor, "a takeover", func(s api.Status) bool { return s.Volumes[0].Owner != "a" && s.Volumes[0].State == "online" })
	x.awaitOnDisk()
	s := survivor.Login("db")
	rig.Expect(t, s, x.want, 0)
	x.write(s)
	awaitJournal(t, survivor, 2)
}

func TestBeyondToleranceTheVolumeWaitsForTheOperator(t *testing.T) {
	t.Parallel()
	x := newJournaled(t, 3, "disk")
	x.Start()
	s := x.login(2)
	flushed := rig.Random(99, 64*kib)
	rig.Write(t, s, flushed, 2*mib)
	rig.Must(t, s.Flush(t.Context()))
	x.dirty(s, 2)
	x.crash("a", "b", "c")
	for _, n := range x.Nodes {
		n.LoseJournals()
		n.Launch()
	}
	b := x.Nodes[1]
	reason := awaitState(t, b, "offline").Reason
	if !strings.Contains(reason, "journal is lost") || !strings.Contains(reason, "--accept-loss") {
		t.Errorf("the reason is %q", reason)
	}
	b.Refuses("--accept-loss", "volume", "recover", "db")
	b.Cardd("volume", "recover", "db", "--accept-loss")
	awaitState(t, b, "online")
	rig.Expect(t, b.Login("db"), flushed, 2*mib)
}

func TestKillingEveryProcessLosesNothing(t *testing.T) {
	t.Parallel()
	// With two nodes the one holder's host goes down too, which leaves the owner's own file.
	for _, nodes := range []int{2, 3} {
		t.Run(fmt.Sprint(nodes), func(t *testing.T) {
			t.Parallel()
			x := newJournaled(t, nodes, "peers")
			x.Start()
			x.dirty(x.login(nodes-1), nodes-1)
			x.crash([]string{"a", "b", "c"}[:nodes]...)
			x.Node("b").LoseJournals()
			x.Start()
			rig.Expect(t, x.Node("b").Login("db"), x.want, 0)
			x.awaitOnDisk()
		})
	}
}

// The quorum goes with the holders, so the owner cannot tell the catalog that
// it has written everything.
func TestLosingOnlyTheHoldersLosesNothing(t *testing.T) {
	t.Parallel()
	x := newJournaled(t, 3, "peers")
	x.Start()
	x.dirty(x.login(2), 2)
	kill(x.Nodes[1].Process, x.Nodes[2].Process)
	x.Nodes[1].LoseJournals()
	x.Nodes[2].LoseJournals()
	x.disk.Signal(syscall.SIGCONT)
	a := x.Nodes[0]
	await(t, a, "the end of the lease", func(api.Status) bool { return !a.Running() || strings.Contains(a.Log(), "stopped serving") })
	a.Kill()
	x.Start()
	awaitState(t, a, "online")
	rig.Expect(t, a.Login("db"), x.want, 0)
}

func TestFallbackAndReturn(t *testing.T) {
	t.Parallel()
	x := newJournaled(t, 3, "peers")
	x.Nodes[0].Config["domain"], x.Nodes[1].Config["domain"] = "rack", "rack"
	x.Start()
	a, s := x.Nodes[0], x.login(1)
	if holders := x.dirty(s, 1); holders[0] != "c" {
		t.Fatalf("the holder is %v, in the owner's own domain", holders)
	}
	x.Node("c").Kill()
	x.disk.Signal(syscall.SIGCONT)
	x.write(s)
	x.expectOnDisk("with no holder")
	await(t, a, "the fallback", func(s api.Status) bool {
		return slices.ContainsFunc(s.Warnings, func(w string) bool { return strings.Contains(w, "fallen back to write-through") })
	})
	x.Node("c").Start()
	awaitJournal(t, a, 1)
	x.dirty(s, 1)
}

func TestPlannedChangesDrainTheJournal(t *testing.T) {
	t.Parallel()
	c := rig.Start(t, 3, rig.M{"name": "db", "backend": "pool/db.img", "size": "4MiB", "write": "back", "flush": "peers"})
	x := &journaled{Cluster: c, t: t, image: c.Pool + "/db.img", want: make([]byte, 4*mib)}
	a, s := c.Nodes[0], x.login(2)
	x.write(s)
	rig.Retry(t, func() error { return s.Unmap(t.Context(), 8192, 64*kib) })
	clear(x.want[8192:][:64*kib])
	a.Cardd("volume", "move", "db", "b")
	x.expectOnDisk("after a move")
	x.write(s)
	a.Cardd("snapshot", "create", "db", "now")
	x.expectOnDisk("after a snapshot")

	x.write(s)
	for _, n := range c.Nodes {
		n.Signal(syscall.SIGTERM)
	}
	for _, n := range c.Nodes {
		if code := n.ExitCode(); code != 0 {
			t.Errorf("node %s ended with status %d", n.Name, code)
		}
	}
	c.Start()
	rig.Expect(t, a.Login("db"), x.want, 0)
}

func TestAProvenVolunteerHoldsTheJournal(t *testing.T) {
	t.Parallel()
	x := newJournaled(t, 1, "peers")
	x.Start()
	a := x.Nodes[0]
	x.Volunteer("newcomer", "16MiB")
	if w := awaitState(t, a, "online").WriteBack; w.Active || !strings.Contains(w.Reason, "proven volunteer") {
		t.Fatalf("with only a newcomer: %+v", w)
	}
	prove(t, x.Cluster, "desk")
	desk := x.Volunteer("desk", "16MiB")
	x.dirty(x.login(1), 1)
	x.crash("a")
	a.LoseJournals()
	a.Start()
	awaitState(t, a, "online")
	x.awaitOnDisk()

	x.dirty(x.login(1), 1)
	desk.Kill()
	x.crash("a")
	a.Start()
	awaitState(t, a, "online")
	x.awaitOnDisk()
	prove(t, x.Cluster, "bench")
	desk = x.Volunteer("bench", "16MiB")

	s := x.login(1)
	x.write(s)
	desk.Stop()
	x.write(s)
	x.expectOnDisk("after the holder left")
}
