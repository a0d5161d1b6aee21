package bank

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

// crawling takes a minute over a backlog. Reads and flushes are quick.
var crawling = rig.Speed{Filters: []string{"--threads=8", "--filter=delay"}, Parameters: []string{"wdelay=150ms"}}

// newDurable has a volume with `flush: journal`, and a journal outside each data_dir.
func newDurable(t *testing.T, nodes int) *journaled {
	x := &journaled{t: t}
	x.image, x.want = rig.Image(t, 0, 96*mib)
	x.disk = rig.SharedDisk(t, x.image, crawling)
	x.Cluster = rig.New(t, nodes, rig.M{"name": "db", "backend": x.disk.URL, "write": "back", "flush": "journal"})
	for _, n := range x.Nodes {
		n.Config["journal"] = rig.M{"path": x.journal(n), "size": "128MiB"}
	}
	x.Start()
	return x
}

func (x *journaled) journal(n *rig.Node) string { return filepath.Join(x.Dir, n.Name+".journal") }

// backlog writes and flushes far more than the disk takes meanwhile, in pieces that it cannot merge.
func (x *journaled) backlog(s *initiator.Session, piece int) {
	x.t.Helper()
	for off := 0; off < len(x.want); off += 2 * piece {
		x.writes++
		data := rig.Random(x.writes, piece)
		rig.Write(x.t, s, data, int64(off))
		copy(x.want[off:], data)
	}
	rig.Retry(x.t, func() error { return s.Flush(x.t.Context()) })
}

func (x *journaled) expectBacklog(n *rig.Node, when string) *api.WriteBack {
	x.t.Helper()
	w := await(x.t, n, "the journal's status", func(s api.Status) bool { w := s.Volumes[0].WriteBack; return w != nil && !w.Unknown }).Volumes[0].WriteBack
	if w.DirtyBytes < 12*mib || w.DirtySeconds == 0 || w.DrainSeconds < 2 || x.onDisk() {
		x.t.Fatalf("%s the journal is %+v", when, w)
	}
	return w
}

// hurryDisk makes the disk quick.
func (x *journaled) hurryDisk() {
	x.disk.Kill()
	x.disk.Speed = rig.Fast
	x.disk.Start(x.t)
}

func TestMovesAndTakeoversDoNotWaitForTheJournal(t *testing.T) {
	t.Parallel()
	x := newDurable(t, 3)
	a, b, c := x.Nodes[0], x.Nodes[1], x.Nodes[2]
	x.backlog(x.login(2), 16*kib)
	x.expectBacklog(a, "at first")
	if a.Metric("cardd_journal_dirty_age_seconds") == 0 || a.Metric("cardd_journal_drain_seconds") == 0 || !strings.Contains(a.Cardd("volume", "show", "db"), "to drain") {
		t.Error("the metrics and `volume show` must tell of the backlog")
	}
	a.Cardd("volume", "move", "db", "b", "--pin")
	s := c.Login("db")
	x.write(s)
	x.expectBacklog(b, "after a move")

	x.crash("b")
	await(t, c, "a takeover", func(s api.Status) bool { return s.Volumes[0].Owner != "b" && s.Volumes[0].State == "online" })
	x.write(s)
	x.expectBacklog(c, "after a takeover")
	rig.Expect(t, s, x.want, 0)
	if held, _ := os.ReadFile(x.journal(c)); bytes.Contains(held, x.want[64*mib:][:64]) {
		t.Error("a holder's file has the guest's bytes")
	}
	x.hurryDisk()
	x.awaitOnDisk()
}

func TestHoldersWithLostOrDamagedJournalsGetNewCopies(t *testing.T) {
	t.Parallel()
	x := newDurable(t, 3)
	a, b, c := x.Nodes[0], x.Nodes[1], x.Nodes[2]
	a.Cardd("volume", "move", "db", "a", "--pin")
	s := x.login(2)
	x.backlog(s, 16*kib)
	whole := func(n *rig.Node) {
		await(t, a, "a new copy on "+n.Name, func(api.Status) bool {
			x.write(s)
			w := a.Volume("db").WriteBack
			return w != nil && w.Tolerance == 1 && w.Reason == "" && n.Metric("cardd_journal_held_bytes") >= float64(w.DirtyBytes)
		})
	}
	rig.Must(t, os.Remove(x.journal(b)))
	await(t, b, "the loss", func(api.Status) bool { return strings.Contains(b.Log(), "was removed") })
	whole(b)

	c.Kill()
	file, err := os.OpenFile(x.journal(c), os.O_WRONLY, 0)
	rig.Must(t, err)
	_, err = file.WriteAt(rig.Random(1, 20*mib), 20*mib)
	rig.Must(t, err)
	rig.Must(t, file.Close())
	c.Start()
	whole(c)
	x.expectBacklog(a, "with every copy back")

	x.crash("a", "b")
	for _, n := range []*rig.Node{a, b} {
		rig.Must(t, os.Remove(x.journal(n)))
	}
	x.Start()
	rig.Expect(t, b.Login("db"), x.want, 0)
}

func TestANodeAloneKeepsItsJournalOverAStopAndAKill(t *testing.T) {
	t.Parallel()
	x := newDurable(t, 1)
	a := x.Nodes[0]
	x.backlog(a.Login("db"), 16*kib)
	if w := x.expectBacklog(a, "at first"); !w.Active || !w.Alone || !strings.Contains(a.Cardd("volume", "show", "db"), "only on the owner") {
		t.Errorf("%+v", w)
	}
	a.Stop()
	a.Start()
	x.write(a.Login("db"))
	x.crash("a")
	a.Start()
	rig.Expect(t, a.Login("db"), x.want, 0)
	x.expectBacklog(a, "after two restarts")
	x.hurryDisk()
	a.Cardd("volume", "set", "db", "--write", "through")
	x.awaitOnDisk()
}

func TestASnapshotDrainsAheadWhileWritesGoOn(t *testing.T) {
	t.Parallel()
	x := newDurable(t, 1)
	a := x.Nodes[0]
	s := a.Login("db")
	x.backlog(s, 128*kib)
	x.expectBacklog(a, "at first")
	taken := make(chan error, 1)
	go func() {
		_, err := a.Try("snapshot", "create", "db", "now")
		taken <- err
	}()
	// These write what is there, so that the snapshot is the same whenever it is taken.
	var atDirty []float64
	for off := int64(0); len(taken) == 0; off += 4 * kib {
		rig.Write(t, s, x.want[off%mib:][:4*kib], off%mib)
		if off%(64*kib) == 0 {
			atDirty = append(atDirty, a.Metric("cardd_journal_dirty_bytes"))
		}
	}
	rig.Must(t, <-taken)
	x.expectOnDisk("after the snapshot")
	if !strings.Contains(fmt.Sprint(tenthsOf(atDirty)), "9 8 7 6 5") {
		t.Errorf("writes were not answered all through the drain: %v", tenthsOf(atDirty))
	}
}

// tenthsOf lists the tenths of its first value that a series goes through.
func tenthsOf(series []float64) (tenths []int) {
	for _, value := range series {
		if tenth := int(10 * value / series[0]); len(tenths) == 0 || tenth < tenths[len(tenths)-1] {
			tenths = append(tenths, tenth)
		}
	}
	return tenths
}

func TestAFlushNeedsTheHoldersSyncAndNotTheDisk(t *testing.T) {
	t.Parallel()
	x := newDurable(t, 2)
	a, b := x.Nodes[0], x.Nodes[1]
	s := x.login(1)
	rig.Retry(t, func() error { return s.Flush(t.Context()) }) // for what an earlier owner wrote
	x.disk.Signal(syscall.SIGSTOP)
	x.write(s)
	rig.Must(t, s.Flush(t.Context()))

	mend := b.HangCalls("fdatasync", x.journal(b))
	x.write(s)
	flushed := make(chan error, 1)
	go func() { flushed <- s.Flush(t.Context()) }()
	for range 20 {
		x.write(s)
	}
	if len(flushed) > 0 {
		t.Fatalf("the flush ended before the holder's sync: %v", <-flushed)
	}
	mend()
	x.disk.Signal(syscall.SIGCONT)
	rig.Must(t, <-flushed)
	rig.Expect(t, a.Login("db"), x.want[:mib], 0)
}

func TestAJournalPathWithOtherDataIsRefused(t *testing.T) {
	t.Parallel()
	path, data := rig.Image(t, 1, mib)
	n := rig.New(t, 1).Set("journal", rig.M{"path": path}).Nodes[0]
	n.Launch()
	code := n.ExitCode()
	if now, _ := os.ReadFile(path); code == 0 || !strings.Contains(n.Log(), "journal.path") || !bytes.Equal(now, data) {
		t.Errorf("status %d: %s", code, n.Log())
	}
}

func TestADrainedNodesJournalIsNotNeeded(t *testing.T) {
	t.Parallel()
	x := newDurable(t, 2)
	a, b := x.Nodes[0], x.Nodes[1]
	a.Cardd("volume", "move", "db", "a", "--pin")
	x.backlog(x.login(1), 16*kib)
	// Only a has the journal when the drain begins.
	mend := b.FailCalls(rig.Writes, "EIO", x.journal(b))
	rig.Must(t, os.Truncate(x.journal(b), 0))
	await(t, b, "the loss", func(api.Status) bool { return strings.Contains(b.Log(), "was removed") })
	drained := make(chan error, 1)
	go func() {
		_, err := b.Try("node", "drain", "a")
		drained <- err
	}()
	await(t, b, "the move", func(s api.Status) bool { return s.Volumes[0].Owner == "b" && s.Volumes[0].State == "online" })
	rig.Expect(t, b.Login("db"), x.want[:8*mib], 0)
	if len(drained) > 0 {
		t.Fatalf("the drain ended while only a had the journal: %v", <-drained)
	}
	mend()
	rig.Must(t, <-drained)
	rig.Must(t, os.Truncate(x.journal(a), 0))
	rig.Expect(t, b.Login("db"), x.want, 0)
}
