package journal

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/testkit/memdisk"
	"github.com/cardd/cardd/replication/internal/banktest"
)

// backlog leaves more dirty data than a slow disk takes in a minute, and returns what the volume reads as.
func (w *world) backlog(j *Journal) []byte {
	must(w.t, j.Flush()) // for what an earlier owner wrote
	w.locked(func() { w.diskDelay = 2 * time.Second })
	want := make([]byte, 24<<20)
	for off := 0; off < len(want); off += 16 << 10 {
		p := want[off:][:8<<10]
		_, _ = rand.NewChaCha8([32]byte{byte(off >> 14), byte(off >> 22)}).Read(p)
		must(w.t, j.Write(p, int64(off)))
	}
	return want
}

func (w *world) cutAllPower(seed uint64) {
	rng := rand.New(rand.NewPCG(seed, 0))
	for _, h := range append(slices.Clone(w.holders), owner) {
		w.restart(h.Name, rng)
	}
	w.disk.Crash(rng)
}

func TestAPowerLossOfEveryHostLosesNoFlushedWrite(t *testing.T) {
	for seed := range uint64(30) {
		inWorld(t, int(seed%3), func(t *testing.T, w *world) {
			w.alone = len(w.holders) == 0
			j, last := w.mustOpen(durable), 1+int(seed)*7
			for i := range last + int(seed%5) {
				must(t, j.Write(bytes.Repeat([]byte{byte(i)}, 4096), int64(i%4)*4096))
				if i < last && (seed%2 == 0 || i == last-1) {
					must(t, j.Flush())
				}
				time.Sleep(time.Duration(seed) * time.Millisecond)
			}
			if s := j.Status(); !s.Active || s.Alone != w.alone || s.Reason != "" {
				t.Errorf("%+v", s)
			}
			j.Abandon()
			w.cutAllPower(seed)
			got := make([]byte, 4*4096)
			must(t, w.mustOpen(durable).Read(got, 0))
			for i := max(0, last-4); i < last; i++ {
				if p := got[i%4*4096:][:4096]; p[0] != byte(i) && p[0] != byte(i+4) {
					t.Fatalf("seed %d: write %d was flushed, and %d is in its place", seed, i, p[0])
				}
			}
		})
	}
}

func TestAfterAPowerLossASilentHolderIsWaitedFor(t *testing.T) {
	inWorld(t, 2, func(t *testing.T, w *world) {
		j := w.mustOpen(durable)
		must(t, errors.Join(j.Write(block, 0), j.Flush()))
		j.Abandon()
		w.cutAllPower(1)
		w.afflict("h0", unreachable)
		k := w.keeper()
		if _, err := w.open(t.Context(), k, durable); !errors.Is(err, ErrLost) || !strings.Contains(err.Error(), "only the writes that were not flushed") {
			t.Fatal(err)
		}
		must(t, k.AcceptLoss(t.Context(), "v"))
		expect(t, w.mustOpen(durable), block, 0)
	})
}

func TestVolunteersNeverCountAsDurable(t *testing.T) {
	inWorld(t, 0, func(t *testing.T, w *world) {
		w.add(Holder{Name: "desk", Domain: "office", Volunteer: true})
		j := w.mustOpen(durable)
		must(t, errors.Join(j.Write(block, 0), j.Flush()))
		if expect(t, w.disk, block, 0); !strings.Contains(j.Status().Reason, "flushes wait for the disk") {
			t.Errorf("%+v", j.Status())
		}
	})
}

func TestANewOwnerServesWhileItDrains(t *testing.T) {
	inWorld(t, 3, func(t *testing.T, w *world) {
		j := w.mustOpen(durable)
		want, holders := w.backlog(j), j.Status().Holders
		j.Abandon()
		w.afflict(owner.Name, mute)
		// The new owner has no copy at first.
		w.self = w.holders[slices.IndexFunc(w.holders, func(h Holder) bool { return !slices.Contains(holders, h.Name) })]
		began := time.Now()
		j = w.mustOpen(durable)
		copy(want[4096:], block)
		must(t, errors.Join(j.Write(block, 4096), j.Flush()))
		if s := j.Status(); time.Since(began) > 3*time.Second || s.DirtyBytes < 8<<20 || s.Age == 0 || s.DrainTime == 0 {
			t.Errorf("after %v: %+v", time.Since(began), s)
		}
		expect(t, j, want, 0)
		banktest.Pass(5 * time.Second)
		for _, name := range holders {
			w.afflict(name, unreachable)
		}
		expect(t, j, want, 0)
		w.locked(func() { w.diskDelay = time.Millisecond })
		must(t, j.Close())
		expect(t, w.disk, want, 0)
	})
}

func TestAHolderIsReplacedWithoutADrain(t *testing.T) {
	for _, holders := range []int{2, 3} {
		inWorld(t, holders, func(t *testing.T, w *world) {
			j := w.mustOpen(durable)
			want, before := w.backlog(j), j.Status().Holders
			// Its drive is swapped. With a third node it stays away.
			if w.wipe(Holder{Name: before[0]}); holders == 3 {
				w.afflict(before[0], unreachable)
			}
			began := time.Now()
			copy(want, block)
			if must(t, errors.Join(j.Write(block, 0), j.Flush())); time.Since(began) > time.Second {
				t.Errorf("a write waited %v", time.Since(began))
			}
			j.keeper.Probe(t.Context())
			for range 5 {
				banktest.Pass(time.Second)
				must(t, j.Write(block, 0))
			}
			if s := j.Status(); s.Tolerance != 1 || s.DirtyBytes < 4<<20 || s.Reason != "" {
				t.Fatalf("%+v", s)
			}
			j.Abandon()
			w.wipe(owner)
			w.wipe(Holder{Name: before[1]})
			expect(t, w.mustOpen(durable), want, 0)
		})
	}
}

func TestWithNoHolderLeftWritesGoOnUntilTheDrain(t *testing.T) {
	inWorld(t, 1, func(t *testing.T, w *world) {
		j := w.mustOpen(durable)
		want := w.backlog(j)
		banktest.Pass(10 * time.Second)
		w.afflict("h0", unreachable)
		copy(want, block)
		must(t, errors.Join(j.Write(block, 0), j.Flush()))
		if s := j.Status(); !s.Alone || !strings.Contains(s.Reason, "lacks holders") || s.DirtyBytes < 4<<20 {
			t.Errorf("%+v", s)
		}
		banktest.Pass(5 * time.Minute)
		must(t, j.Write(block, 0))
		if expect(t, w.disk, want, 0); j.Status().Active || w.record() != nil {
			t.Errorf("%+v", j.Status())
		}
	})
}

// spoil overwrites the drive of a node where its first logs lie.
func (w *world) spoil(name string) {
	must(w.t, w.machine(name).drive.Write(bytes.Repeat([]byte{0xee}, 64<<10), 10<<20))
}

func TestADamagedCopyIsReadAround(t *testing.T) {
	inWorld(t, 2, func(t *testing.T, w *world) {
		j := w.mustOpen(durable)
		want := w.backlog(j)
		w.spoil(owner.Name)
		expect(t, j, want, 0)
		banktest.Pass(5 * time.Second)
		w.afflict("h0", unreachable)
		w.afflict("h1", unreachable)
		expect(t, j, want, 0) // it has been made again
	})
}

func TestDamageToTheOnlyCopyIsNeverSilent(t *testing.T) {
	for _, running := range []bool{true, false} {
		inWorld(t, 0, func(t *testing.T, w *world) {
			w.alone = true
			j := w.mustOpen(durable)
			want := w.backlog(j)
			must(t, j.Flush())
			if w.spoil(owner.Name); running {
				if err := j.Read(make([]byte, len(want)), 0); !errors.Is(err, backend.ErrUnavailable) || !errors.Is(j.Lost(), ErrLost) {
					t.Fatalf("%v; lost: %v", err, j.Lost())
				}
			}
			if j.Abandon(); !running {
				w.cutAllPower(1)
			}
			banktest.Pass(time.Second)
			k := w.keeper()
			if _, err := w.open(t.Context(), k, durable); !errors.Is(err, ErrLost) {
				t.Fatal(err)
			}
			must(t, k.AcceptLoss(t.Context(), "v"))
			expect(t, w.mustOpen(durable), want[:8<<20], 0)
		})
	}
}

func TestOverwritesAreAbsorbedAndTheRestGoesInOrder(t *testing.T) {
	inWorld(t, 2, func(t *testing.T, w *world) {
		var written atomic.Int64
		w.disk.SetHook(func(op memdisk.Op, _, _ int64) error {
			if op == memdisk.OpWrite {
				written.Add(1)
			}
			return nil
		})
		j, rng := w.mustOpen(durable), rand.New(rand.NewPCG(1, 0))
		for range 5 {
			for _, i := range rng.Perm(100) {
				must(t, errors.Join(j.Write(block, int64(i)*4096), j.Flush()))
			}
		}
		must(t, j.Close())
		if expect(t, w.disk, bytes.Repeat(block, 100), 0); written.Load() != 1 {
			t.Errorf("%d writes reached the disk", written.Load())
		}
	})
}

func TestAReadErrorThatPassesCostsNoCopy(t *testing.T) {
	inWorld(t, 0, func(t *testing.T, w *world) {
		w.alone = true
		j, m := w.mustOpen(durable), w.machine(owner.Name)
		want := w.backlog(j)
		m.drive.SetHook(func(memdisk.Op, int64, int64) error { return errFault })
		if j.Read(make([]byte, len(want)), 0) == nil {
			t.Fatal("the drive did not fail")
		}
		j.Abandon()
		for range 30 {
			banktest.Pass(time.Second)
			_ = m.node.Tend()
		}
		if _, err := w.open(t.Context(), w.keeper(), durable); !errors.Is(err, backend.ErrUnavailable) {
			t.Fatalf("while the drive fails: %v", err)
		}
		m.drive.SetHook(nil)
		must(t, m.node.Tend())
		banktest.Pass(time.Second)
		expect(t, w.mustOpen(durable), want, 0)
	})
}

func TestWritesThatNoLogCanTakeFailInTime(t *testing.T) {
	inWorld(t, 0, func(t *testing.T, w *world) {
		w.alone = true
		j := w.mustOpen(durable)
		w.backlog(j)
		banktest.Pass(10 * time.Second)
		w.machine(owner.Name).drive.SetHook(func(op memdisk.Op, _, _ int64) error {
			if op == memdisk.OpRead {
				return nil
			}
			return errFault
		})
		began := time.Now()
		if err := j.Write(block, 0); !errors.Is(err, backend.ErrUnavailable) || time.Since(began) > 15*time.Second {
			t.Errorf("after %v: %v", time.Since(began), err)
		}
	})
}

func TestACloseDoesNotWaitForTheCatalogToForgetAnEmptyLog(t *testing.T) {
	inWorld(t, 2, func(t *testing.T, w *world) {
		j := w.mustOpen(durable)
		w.store.Down.Store(true)
		must(t, errors.Join(j.Write(block, 0), j.Close()))
		expect(t, w.disk, block, 0)
	})
}
