package journal

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cardd/cardd/backend"
	core "github.com/cardd/cardd/internal/core/journal"
	"github.com/cardd/cardd/internal/testkit/memdisk"
	"github.com/cardd/cardd/replication/internal/banktest"
	"github.com/cardd/cardd/replication/internal/records"
)

var block = bytes.Repeat([]byte("data"), 1024)

func inWorld(t *testing.T, holders int, test func(t *testing.T, w *world)) {
	synctest.Test(t, func(t *testing.T) { test(t, newWorld(t, holders, 32<<20)) })
}

func expect(t *testing.T, d interface{ Read([]byte, int64) error }, want []byte, off int64) {
	t.Helper()
	got := make([]byte, len(want))
	if must(t, d.Read(got, off)); !bytes.Equal(got, want) {
		t.Fatalf("wrong data at %d", off)
	}
}

// crashDirty leaves one acknowledged block that only the holders have.
func (w *world) crashDirty() {
	j := w.mustOpen(back)
	must(w.t, j.Write(block, 0))
	j.Abandon()
	expect(w.t, w.disk, make([]byte, len(block)), 0)
}

func TestWritesReachTheDiskMergedAndTheIdleLogEnds(t *testing.T) {
	inWorld(t, 3, func(t *testing.T, w *world) {
		var writes atomic.Int64
		w.disk.SetHook(func(op memdisk.Op, _, _ int64) error {
			if op == memdisk.OpWrite {
				writes.Add(1)
			}
			return nil
		})
		j := w.mustOpen(back)
		for i := range int64(100) {
			must(t, j.Write(block, i*4096))
		}
		if s := j.Status(); !s.Active || s.Tolerance != 1 || s.DirtyBytes != 100*4096 || writes.Load() != 0 {
			t.Errorf("%+v, after %d writes to the disk", s, writes.Load())
		}
		banktest.Pass(3 * time.Second)
		expect(t, w.disk, bytes.Repeat(block, 100), 0)
		if notes, _ := os.ReadDir(w.dir); writes.Load() != 1 || w.record() != nil || w.held() != 0 || len(notes) != 0 {
			t.Errorf("%d writes; left: record %v, %d bytes, notes %v", writes.Load(), w.record(), w.held(), notes)
		}
	})
}

func TestDirtyDataShowsInEveryKindOfRead(t *testing.T) {
	inWorld(t, 1, func(t *testing.T, w *world) {
		must(t, w.disk.Write(block, 8192))
		j := w.mustOpen(back)
		must(t, errors.Join(j.Write(block, 0), j.Trim(8192, 4096)))
		got := make([]byte, 512)
		if expect(t, j, block[:512], 512); j.ReadCached(got, 512) {
			t.Error("ReadCached passed to the disk beneath dirty data")
		}
		for off, want := range map[int64]bool{0: true, 4096: false, 8192: false} {
			if run, mapped, err := j.Mapped(off, 1<<20); run != 4096 || mapped != want || err != nil {
				t.Errorf("at %d: %d bytes, mapped %v, %v", off, run, mapped, err)
			}
		}
		if j.Write(block, j.Size()-512) == nil {
			t.Error("a write past the end was journaled")
		}
		if j.Abandon(); !errors.Is(j.Read(got, 0), backend.ErrFenced) || j.ReadCached(got, 0) {
			t.Error("an abandoned journal shows the older disk")
		}
	})
}

type eagerLender struct{ backend.Disk }

func (eagerLender) Lend(*backend.Loan, int64, int64) bool { return true }

func TestTheDiskLendsNothingFromBeneathDirtyData(t *testing.T) {
	inWorld(t, 1, func(t *testing.T, w *world) {
		j, err := w.keeper().Open(t.Context(), "v", 1, eagerLender{w.disk}, back)
		must(t, err)
		defer j.Abandon()
		if !j.Lend(new(backend.Loan), 0, 4096) {
			t.Error("a clean journal refused a loan")
		}
		if must(t, j.Write(block, 0)); j.Lend(new(backend.Loan), 0, 8192) || !j.Lend(new(backend.Loan), 4096, 4096) {
			t.Error("the disk must be lent beside dirty data, and not beneath it")
		}
	})
}

func TestHoldersAreNodesFirstAndInDomainsOfTheirOwn(t *testing.T) {
	inWorld(t, 0, func(t *testing.T, w *world) {
		j := w.mustOpen(toPeers)
		w.add(Holder{Name: "neighbour", Domain: "home"})
		must(t, j.Write(block, 0))
		if expect(t, w.disk, block, 0); j.Status().Active || !strings.Contains(j.Status().Reason, "another failure domain") {
			t.Errorf("%+v", j.Status())
		}
		w.add(Holder{Name: "desk", Domain: "office", Volunteer: true})
		must(t, j.Write(block, 0))
		w.add(Holder{Name: "twin", Domain: "rack"})
		w.add(Holder{Name: "twin2", Domain: "rack"})
		w.add(Holder{Name: "far", Domain: "hall"})
		banktest.Pass(time.Second)
		must(t, j.Write(block, 0))
		if s := j.Status(); s.Tolerance != 1 || !slices.Contains(s.Holders, "far") || slices.Contains(s.Holders, "desk") {
			t.Errorf("%+v", s)
		}
	})
}

func TestAHolderThatLeavesIsLetGo(t *testing.T) {
	inWorld(t, 3, func(t *testing.T, w *world) {
		j := w.mustOpen(back)
		must(t, j.Write(block, 0))
		leaver := w.machines[j.Status().Holders[0]]
		leaver.node.Leave()
		banktest.Pass(time.Second)
		must(t, j.Write(block, 4096))
		if s := j.Status(); leaver.used() != 0 || s.Tolerance != 1 || s.DirtyBytes != 4096 {
			t.Errorf("%+v, and the leaver holds %+v", s, leaver.used())
		}
	})
}

func TestAFullDiskRefusesWritesAndLosesNone(t *testing.T) {
	inWorld(t, 2, func(t *testing.T, w *world) {
		j := w.mustOpen(back)
		w.failDisk(backend.ErrNoSpace)
		must(t, j.Write(block, 0))
		if flush, write := j.Flush(), j.Write(block, 4096); !errors.Is(flush, backend.ErrNoSpace) || !errors.Is(write, backend.ErrNoSpace) || j.Status().Active {
			t.Errorf("flush: %v; write: %v; %+v", flush, write, j.Status())
		}
		expect(t, j, block, 0)
		w.failDisk(nil)
		banktest.Pass(time.Second)
		must(t, j.Flush())
		expect(t, w.disk, block, 0)
	})
}

func TestAnOldOwnerIsSealedOut(t *testing.T) {
	inWorld(t, 2, func(t *testing.T, w *world) {
		old := w.mustOpen(back)
		must(t, old.Write(block, 0))
		w.store.Unsure.Store(true) // the takeover stops short of freeing the log
		if _, err := w.open(t.Context(), w.keeper(), back); err == nil {
			t.Fatal("the takeover passed")
		}
		if err := old.Write(block, 4096); !errors.Is(err, backend.ErrFenced) {
			t.Errorf("the old owner's write: %v", err)
		}
		w.store.Unsure.Store(false)
		expect(t, w.mustOpen(back), append(slices.Clone(block), make([]byte, 4096)...), 0)
	})
}

func TestALyingVolunteerIsNeverReplayed(t *testing.T) {
	inWorld(t, 0, func(t *testing.T, w *world) {
		w.add(Holder{Name: "desk", Domain: "office", Volunteer: true})
		w.add(Holder{Name: "bench", Domain: "lab", Volunteer: true})
		w.crashDirty()
		w.wipe(owner)
		first, second := w.record().Holders[0].Name, w.record().Holders[1].Name
		w.afflict(first, lying)
		w.afflict(second, unreachable)
		if _, err := w.open(t.Context(), w.keeper(), back); !errors.Is(err, ErrLost) || !slices.Equal(w.accused, []string{first}) {
			t.Fatalf("%v; accused: %v", err, w.accused)
		}
		w.afflict(second, healthy)
		expect(t, w.mustOpen(back), block, 0)
	})
}

func TestALossCannotBeAcceptedInAdvance(t *testing.T) {
	inWorld(t, 1, func(t *testing.T, w *world) {
		k := w.keeper()
		must(t, k.AcceptLoss(t.Context(), "v"))
		w.crashDirty()
		if err := k.AcceptLoss(t.Context(), "v"); !errors.Is(err, records.ErrInvalid) {
			t.Errorf("before a replay was tried: %v", err)
		}
		w.wipe(w.holders[0])
		w.wipe(owner)
		if _, err := w.open(t.Context(), k, back); !errors.Is(err, ErrLost) || !k.Unfinished("v") {
			t.Fatal(err)
		}
		if must(t, k.Drop(t.Context(), "v")); k.Unfinished("v") {
			t.Error("a deleted volume keeps its record")
		}
	})
}

func TestAnOwnerThatOutlivesItsHoldersLosesNothing(t *testing.T) {
	inWorld(t, 2, func(t *testing.T, w *world) {
		j, want := w.mustOpen(back), bytes.Repeat(block, 256)
		w.diskDelay = 100 * time.Millisecond
		w.failDisk(backend.ErrNoSpace)
		must(t, j.Write(want, 0))
		w.wipe(w.holders[0])
		w.wipe(w.holders[1])
		if j.Close() == nil {
			t.Fatal("it closed over a full disk")
		}
		w.failDisk(nil)
		w.self = w.holders[0]
		expect(t, w.mustOpen(back), want, 0)
	})
}

const fixtures = "../../../tests/fixtures/v1/bank"

func readFixture(t *testing.T, name string) []byte {
	p, err := os.ReadFile(filepath.Join(fixtures, name))
	must(t, err)
	return p
}

func TestVersion1IsReplayed(t *testing.T) {
	inWorld(t, 1, func(t *testing.T, w *world) {
		w.store.Set(recordPrefix+"v", readFixture(t, "journal.record"))
		if reply := w.machines["h0"].node.Serve(readFixture(t, "journal.batch"), nil); reply[0] != 0 {
			t.Fatalf("the holder refuses it: %v", reply)
		}
		w.restart("h0", nil)
		expect(t, w.mustOpen(back), []byte("\x00\x00jo\x00\x00nal\x00"), 510)
		if finished := finishedIn(fixtures); !slices.Equal(finished, []uint64{0xc0ffee}) {
			t.Errorf("finished: %x", finished)
		}
	})
}

func TestALogThatVersion1NotedAsFinishedIsNotMissed(t *testing.T) {
	inWorld(t, 1, func(t *testing.T, w *world) {
		w.store.Set(recordPrefix+"v", readFixture(t, "journal.record"))
		must(t, os.WriteFile(filepath.Join(w.dir, fmt.Sprintf("%s%016x", finishedPrefix, w.record().Log)), nil, 0o600))
		w.mustOpen(back)
		if notes, _ := os.ReadDir(w.dir); len(notes) != 0 || w.record() != nil {
			t.Errorf("left: %v and %v", notes, w.record())
		}
	})
}

// A node of version 1 that marks a record as lost drops the fields that it does not know.
func TestTheOwnersCopyOutlastsAnEditByVersion1(t *testing.T) {
	inWorld(t, 1, func(t *testing.T, w *world) {
		w.older = true
		w.crashDirty()
		w.wipe(w.holders[0])
		must(t, records.Update(t.Context(), &w.store, recordPrefix+"v", func(r *core.Record) (*core.Record, error) {
			return &core.Record{Term: r.Term, Log: r.Log, Key: r.Key, Holders: r.Holders, Owner: r.Owner, Lost: true}, nil
		}))
		expect(t, w.mustOpen(back), block, 0)
	})
}
