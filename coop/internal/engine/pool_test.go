package engine

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/coop/internal/policy"
	"github.com/cardd/cardd/coop/internal/store"
	"github.com/cardd/cardd/coop/internal/tuning"
	"github.com/cardd/cardd/internal/testkit/memdisk"
)

func TestAHitDoesNotAllocate(t *testing.T) {
	r := newRig(t, 1, mib, 256*kib)
	d, p := r.nodes[0].open("", 1, nil), make([]byte, 20*kib)
	r.expect(d, r.data, 0)
	var loan backend.Loan
	if n := testing.AllocsPerRun(1000, func() {
		defer loan.Return()
		if !d.ReadCached(p, 120*kib+512) || !d.Lend(&loan, 512, 200*kib) {
			t.Fatal("a miss")
		}
	}); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func TestTheClusterReadsAnImageOnce(t *testing.T) {
	eachOf(t, cooperative, func(t *testing.T, policy string) {
		const size, piece = 2*mib + 1536, 100*kib + 512
		r := newRig(t, 4, 4*mib, size)
		r.delay.Store(int64(50 * slow)) // a peer is faster than this on any machine
		var readers errgroup.Group
		for i := range 8 {
			d := r.nodes[i%4].sealed(policy)
			readers.Go(func() error {
				for off := 0; off < size; off += piece {
					p := make([]byte, min(piece, size-off))
					if err := d.Read(p, int64(off)); err != nil || !bytes.Equal(p, r.data[off:off+len(p)]) {
						return errors.Join(err, errors.New("wrong data"))
					}
				}
				return nil
			})
		}
		if r.must(readers.Wait()); r.image.BytesRead() > size*105/100 {
			t.Errorf("the disk served %d bytes of an image of %d", r.image.BytesRead(), size)
		}
	})
}

func TestMissesOnOneNodeAreMerged(t *testing.T) {
	r := newRig(t, 1, mib, mib)
	d := r.nodes[0].open("", 1, nil)
	arrived, release := r.nodes[0].holdReads()
	var readers errgroup.Group
	for i := range int64(8) {
		readers.Go(func() error { return d.Read(make([]byte, 512), i*512) })
	}
	<-arrived
	r.eventually("all reads have begun", func() bool { return r.nodes[0].Stats().Reads == 8 })
	release()
	if r.must(readers.Wait()); r.image.Reads() != 1 {
		t.Errorf("%d disk reads for one block", r.image.Reads())
	}
}

func TestAWorkingSetLargerThanOneNodeStaysOffTheDisk(t *testing.T) {
	eachOf(t, cooperative, virtualTime(func(t *testing.T, policy string) {
		for _, sealed := range []bool{false, true} {
			r := newRig(t, 4, 2*mib, 4*mib)
			d := r.nodes[0].open(policy, 1, nil)
			if sealed {
				d = r.nodes[0].sealed(policy)
			}
			r.expect(d, r.data, 0)
			r.staysWarm(d, r.data)
		}
	}))
}

func TestABlockIsNotSentBackToAPeerThatStillHasIt(t *testing.T) {
	eachOf(t, cooperative, virtualTime(func(t *testing.T, policy string) {
		r := newRig(t, 3, 16*mib, 4*mib, func(c *Config) {
			if c.Node == "a" {
				c.Memory = mib
			}
		})
		a := r.nodes[0]
		d := a.open(policy, 1, nil)
		r.expect(d, r.data, 0)
		r.staysWarm(d, r.data)
		before := a.Stats().Forwarded
		if r.staysWarm(d, r.data); a.Stats().Forwarded != before {
			t.Errorf("%d blocks were sent again", a.Stats().Forwarded-before)
		}
		// The peers' copies of what is written are of no use.
		for off := 0; off < len(r.data); off += 256 * kib {
			r.expect(d, r.data[off:][:256*kib], int64(off))
			copy(r.data[off+512:], random(1, 200*kib))
			r.must(d.Write(r.data[off+512:][:200*kib], int64(off+512)))
		}
		r.settle()
		r.staysWarm(d, r.data)
	}))
}

func TestNoneAndLocalLeavePeersAlone(t *testing.T) {
	for policy, again := range map[string]int64{"none": 64 * kib, "local": 0} {
		r := newRig(t, 2, 256*kib, mib)
		d := r.nodes[0].sealed(policy)
		r.expect(d, r.data, 0)
		if got := r.expect(d, r.data[mib-64*kib:], mib-64*kib); got != again || r.nodes[1].calls.Load() != 0 {
			t.Errorf("%s: %d bytes read again, %d calls to the peer", policy, got, r.nodes[1].calls.Load())
		}
	}
}

func TestABadPeerCostsNoErrorAndIsUsedAgainWhenItRecovers(t *testing.T) {
	var earlier atomic.Pointer[[]byte]
	faults := map[string]fault{
		"dead": func(context.Context, func() ([]byte, error)) ([]byte, error) { return nil, errInjected },
		"hung": func(ctx context.Context, _ func() ([]byte, error)) ([]byte, error) {
			<-ctx.Done()
			return nil, ctx.Err()
		},
		"corrupting": func(_ context.Context, serve func() ([]byte, error)) ([]byte, error) {
			reply, err := serve()
			if err == nil {
				reply[len(reply)/2] ^= 1
			}
			return reply, err
		},
		"answering another request": func(_ context.Context, serve func() ([]byte, error)) ([]byte, error) {
			reply, err := serve()
			if other := earlier.Swap(new(bytes.Clone(reply))); other != nil {
				return *other, err
			}
			return nil, err
		},
	}
	t.Parallel()
	for name, f := range faults {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, 2, mib, 3*mib/2)
			a, b := r.nodes[0], r.nodes[1]
			for _, d := range []*Disk{a.open("", 1, nil), a.Sealed([16]byte{2}, a, Options{})} {
				r.expect(d, r.data, 0)
				before := a.Stats().PeerErrors
				b.fault.Store(&f)
				r.eventually("the fault was noticed", func() bool { r.expect(d, r.data, 0); return a.Stats().PeerErrors > before })
				b.fault.Store(nil)
				served := b.Stats().ServedBytes
				r.eventually("the peer serves again", func() bool { r.expect(d, r.data, 0); return b.Stats().ServedBytes > served })
			}
		})
	}
}

func TestALatePeerIsRacedAgainstTheDisk(t *testing.T) {
	r := newRig(t, 2, mib, 3*mib/2)
	a, b := r.nodes[0], r.nodes[1]
	d := a.open("", 1, nil)
	r.expect(d, r.data, 0)
	b.fault.Store(new(fault(func(ctx context.Context, _ func() ([]byte, error)) ([]byte, error) {
		<-ctx.Done()
		return nil, ctx.Err()
	})))
	before := a.Stats().Races
	if r.expect(d, r.data[:4*kib], 0) == 0 || a.Stats().Races != before+1 {
		t.Errorf("%d races", a.Stats().Races-before)
	}
}

// A home reads again the cached blocks between missing ones, so a failure there can damage them.
func TestAHomesFailedDiskReadSendsNoGarbage(t *testing.T) {
	r := newRig(t, 2, 4*mib, 4*mib)
	a, b := r.nodes[0], r.nodes[1]
	b.afterRead.Store(new(func(p []byte) error {
		clear(p)
		return errInjected
	}))
	for off := 0; off < len(r.data); off += 8 * kib {
		b.store.Fill(store.Entry{Key: store.Key{Layer: layerID}}, r.data[off:off+4*kib], int64(off))
	}
	r.expect(a.sealed(""), r.data, 0)
}

func TestATierSlowerThanTheDiskIsSkipped(t *testing.T) {
	t.Parallel()
	const reads = 400
	spill := &hoard{delay: 8 * time.Millisecond}
	r := newRig(t, 1, mib, reads*4*kib, func(c *Config) { c.Spill = spill })
	r.delay.Store(0)
	d := r.nodes[0].sealed("")
	r.expect(d, r.data[:4*kib], 0)
	for block := range int64(reads) {
		spill.Put(Key{Layer: layerID, Block: block}, 0, r.data[block*4*kib:][:4*kib], "")
	}
	for block := range int64(reads) {
		r.expect(d, r.data[block*4*kib:][:4*kib], block*4*kib)
	}
	if gets := spill.gets.Load(); gets <= tuning.EnoughSamples || gets > reads/2 {
		t.Errorf("%d of %d reads went to the slow tier; want enough to measure it, and then only probes", gets, reads)
	}
}

// costly makes keeping as dear as the disk, however busy the machine is.
func costly(d *Disk) {
	const blocks = 1 << 30 // outweigh the true samples
	for range tuning.EnoughSamples {
		d.layer.benefit.DiskRead(blocks, blocks*128*kib, blocks) // and it begins at once
		d.layer.benefit.DiskWrite(blocks, 1, blocks)
		d.layer.benefit.Kept(blocks, blocks)
	}
}

func TestOnAVeryFastDiskAScanStopsFillingAndReuseResumesIt(t *testing.T) {
	t.Parallel()
	const piece = 64 * kib
	r := newRig(t, 1, 4*mib, piece)
	r.must(r.image.Grow(2 * minTrial))
	d, p := r.nodes[0].Sealed(layerID, r.image, Options{}), make([]byte, piece)
	kept := func(off int64) bool {
		costly(d)
		r.must(d.Read(p, off))
		return d.Resident(off, piece)
	}
	for off := int64(0); off < minTrial+mib; off += piece {
		if !kept(off) && off < minTrial {
			t.Fatalf("the read at %d was not kept", off)
		}
	}
	fresh := int64(minTrial + mib)
	for kept(fresh) { // one lead in 500 is false
		if fresh += piece; fresh > minTrial+2*mib {
			t.Fatal("the scan still fills the cache")
		}
	}
	if !kept(fresh) {
		t.Fatal("a second miss was not kept")
	}
	if s := r.nodes[0].Stats(); s.SkippingFirstMisses != 1 || s.BypassedReadBytes == 0 {
		t.Errorf("%+v", s)
	}
	for range 64 {
		kept(fresh)
	}
	if !kept(fresh + piece) {
		t.Error("after many hits, a first miss was not kept")
	}
}

func TestOnAVeryFastDiskABulkLoadStopsFillingAndAReadResumesIt(t *testing.T) {
	t.Parallel()
	r := newRig(t, 1, 4*mib, bulkWrite)
	d, data := r.nodes[0].Open(layerID, 1, r.image, Options{}, nil), r.data
	kept := func(length int) bool {
		costly(d)
		data[0]++
		r.must(d.Write(data[:length], 0))
		return d.Resident(0, int64(length))
	}
	for written := 0; written < minTrial; written += bulkWrite {
		if !kept(bulkWrite) {
			t.Fatalf("the write after %d bytes was not kept", written)
		}
	}
	if kept(bulkWrite) || !kept(4*kib) || kept(bulkWrite) {
		t.Fatal("only small writes should be kept now")
	}
	if r.expect(d, data, 0); !kept(bulkWrite) {
		t.Error("after a read, a write was not kept")
	}
}

func TestTheDiskTierServesWhatRAMLostAndOutlivesARestart(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "cache")
	withSSD := func(c *Config) { c.DiskPath, c.DiskSize = path, 8*mib }
	r := newRig(t, 1, 256*kib, mib, withSSD)
	r.expect(r.nodes[0].Sealed([16]byte{2}, r.image, Options{}), r.data, 0)
	d, fresh := r.nodes[0].open("", 1, nil), random(1, mib)
	r.must(d.Write(fresh, 0))
	handover := d.Handover()
	r.must(r.nodes[0].Cache.Close())

	r = newRig(t, 1, 256*kib, mib, withSSD)
	r.image.SetHook(func(memdisk.Op, int64, int64) error { return errInjected })
	r.expect(r.nodes[0].Sealed([16]byte{2}, r.image, Options{}), r.data, 0)
	r.expect(r.nodes[0].open("", 2, handover), fresh, 0)
	if s := r.nodes[0].Stats(); s.SSDBytes != 2*mib {
		t.Errorf("%d bytes came from the disk tier", s.SSDBytes)
	}
}

func TestAProviderThatStopsProvidingHandsItsBlocksOver(t *testing.T) {
	ways := map[string]func(n *node, stop bool){
		"draining": func(n *node, stop bool) { n.rig.must(n.SetDraining(n.rig.t.Context(), stop)) },
		"short of memory": func(n *node, stop bool) {
			if n.available.Store(1 << 40); stop {
				n.available.Store(mib)
			} else {
				n.role.mu.Lock()
				n.role.shortAt -= roleHold
				n.role.mu.Unlock()
			}
			n.review()
		},
	}
	eachOf(t, slices.Collect(maps.Keys(ways)), virtualTime(func(t *testing.T, way string) {
		r := newRig(t, 4, 3*mib, 5*mib)
		d, b, stop := r.nodes[0].open("", 1, nil), r.nodes[1], ways[way]
		r.eventually("b holds foreign blocks", func() bool { r.expect(d, r.data, 0); return b.Stats().MemoryGuests > 0 })
		before := b.Stats().Forwarded
		stop(b, true)
		r.settle()
		if s := b.Stats(); s.Role != "consumer" || s.MemoryUsed != 0 || s.Forwarded == before {
			t.Fatalf("%+v", s)
		}
		r.gossip()
		r.staysWarm(d, r.data)
		if used := b.Stats().MemoryUsed; used != 0 {
			t.Errorf("a consumer took %d bytes", used)
		}
		stop(b, false)
		if role := b.Stats().Role; role != "provider" {
			t.Errorf("afterwards it is a %s", role)
		}
	}))
}

func TestADrainTakesBackTheSpareCopiesThatWereCountedOn(t *testing.T) {
	eachOf(t, cooperative, virtualTime(func(t *testing.T, policy string) {
		r := newRig(t, 4, 4*mib, 6*mib)
		d, b := r.nodes[0].open(policy, 1, nil), r.nodes[1]
		r.eventually("the pool holds the volume", func() bool { return r.expect(d, r.data, 0) == 0 })
		for at := 0; at < len(r.data); at += 256 * kib { // in no time, so that every notice is still queued
			r.must(d.Read(make([]byte, 256*kib), int64(at)))
		}
		r.must(b.SetDraining(t.Context(), true))
		r.settle()
		r.gossip()
		if fromDisk := r.expect(d, r.data, 0); fromDisk != 0 || b.Stats().Forwarded == 0 {
			t.Errorf("%d bytes came from the disk, after b handed over %d blocks", fromDisk, b.Stats().Forwarded)
		}
	}))
}

func TestTheCacheShrinksUnderPressureAndGrowsBack(t *testing.T) {
	t.Parallel()
	r := newRig(t, 1, 16*mib, 14*mib)
	a := r.nodes[0]
	d := a.sealed("")
	r.expect(d, r.data, 0)
	a.available.Store(mib)
	if a.review(); a.Stats().MemoryUsed > minMemory {
		t.Errorf("%d bytes in use under pressure", a.Stats().MemoryUsed)
	}
	a.available.Store(1 << 40)
	a.review()
	if r.expect(d, r.data, 0); a.Stats().MemoryUsed != 14*mib {
		t.Errorf("%d bytes in use after it", a.Stats().MemoryUsed)
	}
}

func TestABusyNodeIsAConsumer(t *testing.T) {
	r := newRig(t, 1, mib, 2*mib)
	a := r.nodes[0]
	before, _ := ReadAdvert(a.Advert())
	r.expect(a.sealed(""), r.data, 0)
	a.review()
	if after, memory := ReadAdvert(a.Advert()); before != "provider" || after != "consumer" || memory != mib {
		t.Errorf("first a %s, then a %s with %d bytes", before, after, memory)
	}
}

func TestPeersThatCannotCooperateAreLeftOut(t *testing.T) {
	r := newRig(t, 1, mib, mib)
	good := advert{provider: true, blockSize: 4096, memory: mib, weight: 1, idle: policy.Steps}
	otherSize := good
	otherSize.blockSize = 8192
	r.nodes[0].SetPeers(map[string]string{"b": good.String() + " later", "c": otherSize.String(), "d": "2" + good.String()[1:], "e": "", "f": "1 provider x"})
	if c := r.nodes[0].Conditions(); c.Providers != 1 || c.PeerMemory != mib {
		t.Errorf("%+v", c)
	}
}

func TestTheOutboxIsBounded(t *testing.T) {
	r := newRig(t, 2, mib, mib)
	a, release := r.nodes[0], make(chan struct{})
	defer close(release)
	r.nodes[1].fault.Store(new(fault(func(context.Context, func() ([]byte, error)) ([]byte, error) {
		<-release
		return nil, errInjected
	})))
	v, queued := a.view(), 0
	for queued <= outboxLimit && a.post(v.peers[v.ids["b"]], recordBlock, &store.Entry{Valid: a.store.Full()}, r.data[:4*kib]) {
		queued += 4 * kib
	}
	if queued > outboxLimit || queued < outboxBusy {
		t.Errorf("%d bytes were queued", queued)
	}
}
