package device

import (
	"context"
	"errors"
	"io/fs"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/extents"
	"github.com/cardd/cardd/internal/testkit/memdisk"
)

func TestAReusedExtentShowsNoFormerBytes(t *testing.T) {
	inWorld(t, 64*mib, func(t *testing.T, w *world) {
		a, b := w.boot("a"), w.boot("b")
		first := a.create()
		f := a.writer(first, 1<<30)
		written := fill(t, f, 0xaa)
		if written < 40 {
			t.Fatalf("only %d MiB fit, so another node hoards", written)
		}
		must(t, f.Close())
		b.remove(first)

		g := b.writer(b.create(), 1<<30)
		for n := range written - 1 {
			must(t, g.Write([]byte{1}, (n+1)*mib))
			mustHold(t, g, (n+1)*mib+1, make([]byte, 8192))
		}
		must(t, errors.Join(g.Flush(), g.Close()))
		b.mustBeSound()
	})
}

func TestAFullPoolFailsOnlyWritesThatNeedSpace(t *testing.T) {
	inWorld(t, 64*mib, func(t *testing.T, w *world) {
		a, b := w.boot("a"), w.boot("b")
		layer := a.create()
		f := a.writer(layer, 1<<30)
		written := fill(t, f, 7)
		if _, err := b.draft(); !errors.Is(err, backend.ErrNoSpace) {
			t.Fatalf("a new layer: %v", err)
		}
		must(t, a.Describe([]byte("it uses the reserve")))
		must(t, f.Spend(func() error { return f.Write([]byte{1}, 900*mib) }))
		must(t, f.Flush())
		if err := f.Write([]byte{1}, 901*mib); !errors.Is(err, backend.ErrNoSpace) {
			t.Fatalf("after Spend: %v", err)
		}

		a.kill()
		f = b.writer(layer, 0)
		must(t, f.Write(filled(8, 512), written*mib))
		mustHold(t, f, written*mib+4096, filled(7, 512))
		must(t, errors.Join(f.Trim(mib, 20*mib), f.Tidy()))
		must(t, errors.Join(f.Write([]byte{1}, 901*mib), f.Flush(), f.Close()))
		b.mustBeSound()
	})
}

func TestTrimsGiveBackExactlyTheEmptyExtents(t *testing.T) {
	inWorld(t, 256*mib, func(t *testing.T, w *world) {
		a := w.boot("a")
		layer := a.create()
		f := a.writer(layer, 5*mib)
		must(t, errors.Join(f.Write(filled(1, 4*mib), mib), f.Trim(mib, mib/2), f.Flush(), f.Close()))
		rest()
		before := a.free()

		f = a.writer(layer, 0) // it knows nothing of the first trim
		must(t, errors.Join(f.Trim(mib+mib/2, mib/2), f.Trim(2*mib, mib), f.Trim(3*mib, mib-1), f.Trim(4*mib, mib)))
		must(t, errors.Join(f.Write([]byte{2}, 4*mib), f.Tidy()))
		rest()
		if freed := a.free() - before; freed != 2*mib || f.Untidy() {
			t.Errorf("%d bytes came back", freed)
		}
		mustHold(t, f, mib, append(make([]byte, 3*mib-1), 1, 2, 0))
		must(t, f.Close())
		a.mustBeSound()
	})
}

func TestADeletedLayerWaitsForItsWriterAndFailsItsReaders(t *testing.T) {
	inWorld(t, 128*mib, func(t *testing.T, w *world) {
		a, b := w.boot("a"), w.boot("b")
		layer := a.create()
		f := a.writer(layer, 64*mib)
		must(t, errors.Join(f.Write(filled(1, 8*mib), mib), f.Flush()))
		r := b.reader(layer)
		mustHold(t, r, mib, filled(1, 512))
		rest()
		before := b.free()
		b.remove(layer)
		rest()
		if b.free() != before {
			t.Fatal("extents were freed under a writer")
		}
		if _, err := b.openLayer(layer.ID, addressOf(layer), backend.Options{Fence: true}); !errors.Is(err, fs.ErrNotExist) {
			t.Fatalf("a second writer: %v", err)
		}
		must(t, f.Close())
		b.mustBeSound()
		fill(t, b.writer(b.create(), 1<<30), 9)
		if err := r.Read(make([]byte, 512), mib+4096); !errors.Is(err, backend.ErrUnavailable) {
			t.Fatalf("a reader of the deleted layer: %v", err)
		}
	})
}

func TestAFormerOwnersReadFails(t *testing.T) {
	inWorld(t, 64*mib, func(t *testing.T, w *world) {
		a := w.boot("a")
		f := a.writer(a.create(), 2*mib)
		must(t, f.Write([]byte{1}, mib))
		rest()
		w.disk.Load().SetHook(func(op memdisk.Op, off, _ int64) error {
			if op == memdisk.OpRead && off >= extents.DataStart {
				a.dead.Store(true)
			}
			return nil
		})
		if err := f.Read(make([]byte, 512), mib); !errors.Is(err, backend.ErrUnavailable) {
			t.Fatalf("got %v", err)
		}
	})
}

func TestALostNodeLeavesNothingBehind(t *testing.T) {
	inWorld(t, 256*mib, func(t *testing.T, w *world) {
		a, b := w.boot("a"), w.boot("b")
		layer := a.create()
		rest()
		before := b.free()
		must(t, a.writer(layer, 4*mib).Write(filled(3, 3*mib), mib))
		unfinished, err := a.draft()
		must(t, err)
		a.kill()
		b.mustBeSound()
		mustHold(t, b.reader(layer), mib, filled(3, 3*mib))
		if taken := before - b.free(); taken != 3*mib {
			t.Errorf("%d bytes are gone", taken)
		}
		if err := b.enter(unfinished); err == nil {
			t.Error("a collected layer entered the catalog")
		}
	})
}

func TestAMapGoesBeyondItsHeadAndItsCache(t *testing.T) {
	inWorld(t, 128*mib, func(t *testing.T, w *world) {
		a := w.boot("a")
		layer := a.create()
		const size = 600 << 30
		f := a.writer(layer, size)
		a.pages.Add(maxPages) // so that it keeps one
		for off := int64(size - 512); off > mib; off -= 30 << 30 {
			must(t, f.Write(filled(byte(off>>32), 512), off))
		}
		must(t, errors.Join(f.Flush(), f.Close()))
		r := a.reader(layer)
		for off := int64(size - 512); off > mib; off -= 30 << 30 {
			mustHold(t, r, off, filled(byte(off>>32), 512))
		}
		if len(r.pages) != 1 || len(r.tree.Load().root) != 2 {
			t.Errorf("%d pages in RAM, and the map goes on in %v", len(r.pages), r.tree.Load().root)
		}
		a.mustBeSound()
		a.remove(layer)
		a.mustBeSound()
	})
}

func TestThePoolGrowsWithItsDevice(t *testing.T) {
	inWorld(t, 64*mib, func(t *testing.T, w *world) {
		a := w.boot("a")
		f := a.writer(a.create(), 1<<30)
		before := fill(t, f, 1)
		disk := w.disk.Load()
		must(t, disk.Grow(600*mib))
		must(t, disk.Write(filled(0xff, 8192), extents.GeometryFor(0).SlotOffset(256))) // what an array may have left
		rest()
		if after := fill(t, f, 2); after < before+520 {
			t.Errorf("it held %d MiB, and now %d", before, after)
		}
		a.mustBeSound()
	})
}

func TestTheCheckFindsDamageAndLeaks(t *testing.T) {
	inWorld(t, 128*mib, func(t *testing.T, w *world) {
		a := w.boot("a")
		layer, orphan := a.create(), a.create()
		rest()
		w.surely(func(tx *catalog.Tx) { tx.DeleteLayer(orphan.ID) })
		s, err := a.current()
		must(t, err)
		leaked, err := s.take(3, false)
		must(t, err)
		s.place(leaked)
		rest()
		found, err := a.FreeLeaks(t.Context(), w.layerNames)
		if err != nil || found.Leaked != 5*mib || len(found.Orphans) != 1 || len(found.Problems) > 0 {
			t.Fatalf("%+v: %v", found, err)
		}
		a.mustBeSound()

		tree := a.reader(layer).tree.Load()
		must(t, w.disk.Load().Trim(tree.pageOffset(extents.FirstMapPage), 512))
		if err := a.reader(layer).Read(make([]byte, 512), 0); !errors.Is(err, extents.ErrDamaged) {
			t.Errorf("a blank map reads as holes: %v", err)
		}
		if found, err = a.FreeLeaks(t.Context(), w.layerNames); err != nil || found.Leaked > 0 || len(found.Problems) != 1 {
			t.Errorf("%+v: %v", found, err)
		}

		must(t, w.disk.Load().Write([]byte{0xff}, tree.SlotOffset(addressOf(layer).Slot)+40))
		a.remove(layer)
		rest()
		if found, err = a.FreeLeaks(t.Context(), w.layerNames); err != nil || found.Leaked != 2*mib {
			t.Errorf("after the damaged layer was deleted: %+v: %v", found, err)
		}
		a.mustBeSound()
	})
}

func TestOneSuperblockIsEnough(t *testing.T) {
	for _, at := range extents.Superblocks {
		inWorld(t, 64*mib, func(t *testing.T, w *world) {
			must(t, w.disk.Load().Write(filled(0x33, 4096), at))
			a := w.boot("a")
			a.create()
			must(t, w.disk.Load().Write(filled(0x33, 4096), at))
			a.mustBeSound()
		})
	}
}

// refuses checks that a node neither attaches nor writes.
func refuses(t *testing.T, w *world, why string) *node {
	t.Helper()
	n := w.boot("z")
	n.hook.Store(new(func(func() error) error {
		t.Error("it wrote")
		return errDead
	}))
	if _, err := n.Attached(); err == nil || !strings.Contains(err.Error(), why) {
		t.Fatalf("got %v, want %q", err, why)
	}
	n.hook.Store(nil)
	return n
}

func TestWhatIsNotThisClustersPoolIsNeverWritten(t *testing.T) {
	inWorld(t, 64*mib, func(t *testing.T, w *world) {
		a := w.boot("a")
		first := a.create()
		rest()
		oldDisk, oldState := w.disk.Load().Clone(), w.state.Load()
		a.create()
		rest()
		w.stop()
		disk, state := w.disk.Load(), w.state.Load()
		oldState.Nodes["a"] = catalog.Node{Name: "a"}

		overwritten := disk.Clone()
		must(t, errors.Join(overwritten.Trim(0, 4096), overwritten.Write([]byte("XFSB"), 0)))
		refuses(t, worldOn(t, overwritten, state), "XFS").w.stop()
		refuses(t, worldOn(t, memdisk.New(64*mib), state), "pool init").w.stop()
		another := memdisk.New(64 * mib)
		_, err := format(another, "lun", false)
		must(t, err)

		for why, w := range map[string]*world{
			"belongs to cluster ours": worldOn(t, disk.Clone(), newCatalog("theirs")),
			"has changed since":       worldOn(t, disk.Clone(), oldState),
			"is an older copy":        worldOn(t, oldDisk, state),
			"has the ID":              worldOn(t, another, state),
		} {
			n := refuses(t, w, why)
			_, err := n.Accept(t.Context())
			must(t, err)
			fill(t, n.writer(n.create(), 1<<30), 5)
			if why != "has the ID" {
				mustHold(t, n.reader(first), 0, []byte("QFI\xfb"))
			}
			rest()
			if found, err := n.Check(t.Context(), func() map[string]bool { return nil }); err != nil || len(found.Problems) > 0 || found.Leaked > 0 {
				t.Errorf("%s: %+v: %v", why, found, err)
			}
			w.stop()
		}
	})
}

func TestANodeStopsWritingADeviceThatWasRolledBack(t *testing.T) {
	inWorld(t, 64*mib, func(t *testing.T, w *world) {
		a := w.boot("a")
		f := a.writer(a.create(), 8*mib)
		older := w.disk.Load().Clone()
		a.create()
		w.disk.Store(older)
		time.Sleep(3 * defaultTiming.tick)
		if err := f.Write([]byte{1}, 0); !errors.Is(err, backend.ErrUnavailable) || !strings.Contains(err.Error(), "older copy") {
			t.Fatalf("got %v", err)
		}
	})
}

func TestInitRefusesWhatItWouldDestroy(t *testing.T) {
	disk := memdisk.New(64 * mib)
	must(t, disk.Write([]byte("XFSB"), 0))
	for _, holds := range []string{"XFS", "the pool"} {
		if _, err := format(disk, "lun", false); err == nil || !strings.Contains(err.Error(), holds) {
			t.Errorf("got %v, want %q", err, holds)
		}
		_, err := format(disk, "lun", true)
		must(t, err)
	}
	if _, err := format(memdisk.New(8*mib), "lun", true); err == nil {
		t.Error("a pool of 8 MiB")
	}
}

func TestDescriptionsOfFormerSessionsAreDroppedOnlyWhenObsolete(t *testing.T) {
	inWorld(t, 64*mib, func(t *testing.T, w *world) {
		a, b := w.boot("a"), w.boot("b")
		must(t, errors.Join(a.Describe([]byte("1")), a.Describe([]byte("3")), b.Describe([]byte("2"))))
		a.kill()
		rest()
		for _, c := range []struct {
			upTo string
			left int
		}{{"2", 4}, {"3", 2}} {
			must(t, b.DropDescriptions(func(d []byte) bool { return string(d) <= c.upTo }))
			b.mustBeSound()
			if left, err := b.Descriptions(); err != nil || len(left) != c.left {
				t.Errorf("obsolete up to %s: %q are left: %v", c.upTo, left, err)
			}
		}
	})
}

func TestOfflineReadsNeedNoCatalog(t *testing.T) {
	inWorld(t, 64*mib, func(t *testing.T, w *world) {
		a := w.boot("a")
		layer := a.create()
		must(t, a.Describe([]byte("all")))
		synctest.Wait()
		d := Offline("lun")
		d.open = a.open
		if found, err := d.Descriptions(); err != nil || len(found) == 0 || string(found[0]) != "all" {
			t.Errorf("%q: %v", found, err)
		}
		file, err := d.Open(layer.ID, addressOf(layer), backend.Options{ReadOnly: true})
		must(t, err)
		must(t, backend.CheckQcow2(file))
		if found, err := d.Check(context.Background(), w.layerNames); err != nil || found.Layers != 1 || len(found.Problems) > 0 {
			t.Errorf("%+v: %v", found, err)
		}
	})
}

func TestAPoolInUseIsNotAbandoned(t *testing.T) {
	inWorld(t, 64*mib, func(t *testing.T, w *world) {
		a := w.boot("a")
		a.create()
		other := refuses(t, worldOn(t, w.disk.Load(), newCatalog("theirs")), "belongs to cluster")
		if err := other.CheckAbandoned(t.Context()); err == nil {
			t.Error("its cluster runs")
		}
		a.kill()
		must(t, other.CheckAbandoned(t.Context()))
	})
}

func TestUnflushedWritesOutlastAWrongDevice(t *testing.T) {
	inWorld(t, 64*mib, func(t *testing.T, w *world) {
		a := w.boot("a")
		f := a.writer(a.create(), 8*mib)
		must(t, f.Write([]byte{1}, mib))
		right := w.disk.Swap(memdisk.New(64 * mib))
		rest()
		if err := f.Flush(); !errors.Is(err, backend.ErrUnavailable) {
			t.Fatalf("on the wrong device: %v", err)
		}
		w.disk.Store(right)
		rest()
		must(t, f.Flush())
	})
}

func TestAnIdleNodeNoticesARollbackToo(t *testing.T) {
	inWorld(t, 1024*mib, func(t *testing.T, w *world) {
		a, b := w.boot("a"), w.boot("b")
		layer := a.create()
		r := b.reader(layer)
		rest()
		older := w.disk.Load().Clone()
		a.create()
		rest()
		w.disk.Store(older)
		rest()
		for _, n := range []*node{b, a} {
			if _, err := n.draft(); !errors.Is(err, errOlder) {
				t.Errorf("node %s: %v", n.node, err)
			}
		}
		if err := r.Read(make([]byte, 512), 0); !errors.Is(err, errOlder) {
			t.Errorf("a reader: %v", err)
		}
	})
}

func TestANodeThatCannotWriteTakesLittle(t *testing.T) {
	inWorld(t, 16<<30, func(t *testing.T, w *world) {
		a, b := w.boot("a"), w.boot("b")
		f := a.writer(a.create(), 4<<30)
		rest()
		before := b.free()
		a.hook.Store(new(func(func() error) error { return errDead }))
		s, err := a.current()
		must(t, err)
		for range 100 {
			if taken, _ := s.take(8, false); len(taken) > 0 {
				s.forget(extents.Holding{Extents: taken})
			}
			time.Sleep(time.Second)
		}
		if lost := before - b.free(); lost > minStock+3*restockStep {
			t.Errorf("it has taken %d MiB", lost/mib)
		}
		a.hook.Store(nil)
		a.mustBeSound()
		must(t, f.Write(filled(1, mib), 1<<30))
	})
}

func TestSeatsOfShortLivesAreTakenAgain(t *testing.T) {
	inWorld(t, 64*mib, func(t *testing.T, w *world) {
		a := w.boot("a")
		id, err := a.Attached()
		must(t, err)
		a.kill()
		w.surely(func(tx *catalog.Tx) {
			ledger, err := extents.Load(tx.State, id)
			must(t, err)
			for h, err := ledger.Join("lost", 1); err == nil; h, err = ledger.Join("lost", 1) {
				ledger.Grant(h, int(h.Seat%16/15), false)
			}
			must(t, ledger.Save(tx))
		})
		b := w.boot("b")
		b.create()
		b.mustBeSound()
	})
}
