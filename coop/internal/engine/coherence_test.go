package engine

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/cardd/cardd/coop/internal/policy"
	"github.com/cardd/cardd/coop/internal/store"
	"github.com/cardd/cardd/coop/internal/tuning"
	"github.com/cardd/cardd/internal/testkit/memdisk"
)

var replaySeed = flag.Uint64("seed", 0, "the seed of a failed coherence test")

const (
	sector  = 512
	writers = 3
	// A writer's stretches interleave with the others', and end inside blocks.
	stretch = 37
	sectors = 60 * writers * stretch
)

// history says which generations of each sector a read may return: from the
// last that was acknowledged when it began, to the last that was begun when it ended.
type history struct {
	begun, acknowledged [sectors]atomic.Uint32
}

func (h *history) write(d *Disk, rng *rand.Rand, writer int) {
	within := rng.IntN(stretch)
	first := (rng.IntN(sectors/stretch/writers)*writers+writer)*stretch + within
	p := make([]byte, (1+rng.IntN(stretch-within))*sector)
	for i := range len(p) / sector {
		stamp := uint64(first+i)<<32 | uint64(h.begun[first+i].Add(1))
		binary.BigEndian.PutUint64(p[i*sector:], stamp)
		binary.BigEndian.PutUint64(p[(i+1)*sector-8:], stamp)
	}
	if d.Write(p, int64(first)*sector) == nil {
		for i := first; i < first+len(p)/sector; i++ {
			h.acknowledged[i].Store(h.begun[i].Load())
		}
	}
}

func (h *history) read(d *Disk, first, count int) error {
	oldest := make([]uint32, count)
	for i := range oldest {
		oldest[i] = h.acknowledged[first+i].Load()
	}
	p := make([]byte, count*sector)
	if err := d.Read(p, int64(first)*sector); errors.Is(err, errInjected) {
		return nil
	} else if err != nil {
		return err
	}
	for i := range oldest {
		stamp, tail := binary.BigEndian.Uint64(p[i*sector:]), binary.BigEndian.Uint64(p[(i+1)*sector-8:])
		newest := h.begun[first+i].Load()
		if stamp != tail || stamp != 0 && int(stamp>>32) != first+i || uint32(stamp) < oldest[i] || uint32(stamp) > newest {
			return fmt.Errorf("sector %d holds %#x and %#x, want a generation from %d to %d", first+i, stamp, tail, oldest[i], newest)
		}
	}
	return nil
}

// load runs writers, readers and a prefetcher against one handle.
func (h *history) load(d *Disk, seed uint64) error {
	var group errgroup.Group
	for worker := range writers + 4 {
		group.Go(func() (err error) {
			rng := rand.New(rand.NewPCG(seed, uint64(worker)))
			for n := 0; n < 40 && err == nil; n++ {
				first := rng.IntN(sectors)
				count := 1 + rng.IntN(min(300, sectors-first))
				switch {
				case worker < writers:
					h.write(d, rng, worker)
				case worker > writers:
					err = h.read(d, first, count)
				case n%2 == 0:
					_, _ = d.Load(context.Background(), int64(first)*sector, int64(count)*sector, time.Second)
				default:
					_, _ = d.LoadRemote(context.Background(), int64(first)*sector, int64(count)*sector, time.Second)
				}
			}
			return err
		})
	}
	return group.Wait()
}

func (h *history) readAll(d *Disk) (err error) {
	for first := 0; first < sectors && err == nil; first += 499 {
		err = h.read(d, first, min(499, sectors-first))
	}
	return err
}

// hoard is a Spill that forgets nothing, so it is full of stale copies.
type hoard struct {
	blocks sync.Map
	delay  time.Duration
	gets   atomic.Int64
}

type hoarded struct {
	version uint64
	data    []byte
}

func (s *hoard) Forget(Key, int64) {}

func (s *hoard) Put(key Key, version uint64, block []byte, _ string) {
	s.blocks.Store(key, hoarded{version, bytes.Clone(block)})
}

func (s *hoard) Has(key Key, minVersion uint64) bool {
	h, ok := s.blocks.Load(key)
	return ok && h.(hoarded).version >= minVersion
}

func (s *hoard) Get(_ context.Context, key Key, minVersions []uint64, p []byte) (found []bool) {
	s.gets.Add(1)
	time.Sleep(s.delay)
	for _, minVersion := range minVersions {
		h, ok := s.blocks.Load(key)
		if ok = ok && h.(hoarded).version >= minVersion; ok {
			copy(p, h.(hoarded).data)
		}
		found, p, key.Block = append(found, ok), p[4*kib:], key.Block+1
	}
	return found
}

// oneIn returns a seeded source of faults that is safe for concurrent use.
func oneIn(n, seed uint64) func() bool {
	var calls atomic.Uint64
	return func() bool { return store.Mix(seed+calls.Add(1))%n == 0 }
}

func TestNoReadIsEverStale(t *testing.T) {
	const allWork = tuning.FirstMisses | tuning.BulkWrites | tuning.Peers
	// These run under the default policy.
	skipping := map[string]tuning.Skip{
		"no-first-misses": tuning.FirstMisses, "no-bulk-writes": tuning.BulkWrites, "no-peers": tuning.Peers, "no-work": allWork,
	}
	eachOf(t, slices.AppendSeq(append(policy.Names(), "switching"), maps.Keys(skipping)), func(t *testing.T, name string) {
		seed := *replaySeed
		if seed == 0 {
			seed = rand.Uint64()
		}
		t.Logf("-seed %d repeats the requests and the faults, though not the order of the goroutines", seed)
		rng := rand.New(rand.NewPCG(seed, 0))
		r := newRig(t, 3, 768*kib, sectors*sector, func(c *Config) {
			c.Replacement = []string{"lru", "s3fifo", "pattern"}[rng.IntN(3)]
			if rng.IntN(3) == 0 {
				c.DiskPath, c.DiskSize = filepath.Join(t.TempDir(), "cache"), mib
			}
			if rng.IntN(3) == 0 {
				c.Spill = &hoard{}
			}
		})
		r.must(r.image.Trim(0, sectors*sector))
		for _, n := range r.nodes {
			n.alwaysSkips.Store(uint32(skipping[name]))
			n.bulkWrite = 4 * kib
			fails := oneIn(40, rng.Uint64())
			n.afterRead.Store(new(func(p []byte) error {
				if !fails() {
					return nil
				}
				copy(p, random(1, len(p)))
				return errInjected
			}))
		}
		writeFails := oneIn(40, rng.Uint64())
		r.image.SetHook(func(op memdisk.Op, _, _ int64) error {
			if op == memdisk.OpWrite && writeFails() {
				return errInjected
			}
			return nil
		})
		var h history
		owner := r.nodes[0]
		d := owner.open(name, 1, nil)
		for term := uint64(2); term < 10; term++ {
			var chaos sync.WaitGroup
			other, drain := r.nodes[rng.IntN(3)], rng.IntN(3) == 0
			switches := rand.New(rand.NewPCG(seed, term))
			chaos.Go(func() {
				for i := 0; name == "switching" && i < 20; i++ {
					d.SetOptions(Options{Policy: policy.Names()[switches.IntN(len(policy.Names()))]})
					owner.alwaysSkips.Store(switches.Uint32N(uint32(allWork) + 1))
					time.Sleep(2 * slow)
				}
			})
			chaos.Go(func() { _ = other.SetDraining(t.Context(), drain) })
			err := h.load(d, rng.Uint64())
			chaos.Wait()
			r.must(errors.Join(err, h.readAll(d), other.SetDraining(t.Context(), false)))
			r.gossip()
			handover := d.Handover()
			if owner = r.nodes[rng.IntN(3)]; rng.IntN(5) == 0 { // as after a crash
				handover = nil
			}
			d = owner.open(name, term, handover)
		}
		r.must(h.load(d, seed))
		d.Seal()
		for _, n := range append(r.nodes[:3:3], owner) {
			r.must(h.readAll(n.sealed(name)))
		}
		s, skips := r.nodes[0].Stats(), skipping[name]
		if skips&tuning.FirstMisses != 0 && s.BypassedReadBytes == 0 || skips&tuning.BulkWrites != 0 && s.BypassedWriteBytes == 0 {
			t.Errorf("the cache was not bypassed: %+v", s)
		}
	})
}

func TestAFillThatOverlapsAWriteIsDiscarded(t *testing.T) {
	r := newRig(t, 1, mib, mib)
	a, fresh := r.nodes[0], random(1, 1024)
	d := a.open("", 1, nil)
	for _, change := range []func() error{
		func() error { return d.Write(fresh, 3584) },
		func() error { clear(fresh); return d.Trim(3584, 1024) },
	} {
		a.DropAll()
		arrived, release := a.holdReads()
		var reader errgroup.Group
		reader.Go(func() error { return d.Read(make([]byte, 8*kib), 0) })
		<-arrived
		r.must(change())
		release()
		r.must(reader.Wait())
		copy(r.data[3584:], fresh)
		r.expect(d, r.data[:8*kib], 0)
	}
}

func TestOverlappingWritesLeaveWhatTheDiskKept(t *testing.T) {
	r := newRig(t, 1, mib, mib)
	d, first, second := r.nodes[0].open("", 1, nil), random(1, 4*kib), random(2, 4*kib)
	// The write that lands first is answered last.
	slowAnswer := &afterWrite{Disk: r.image}
	d.disk, slowAnswer.do = slowAnswer, func() error {
		slowAnswer.do = func() error { return nil }
		return d.Write(second, 0)
	}
	r.must(d.Write(first, 0))
	r.expect(d, second, 0)
}

func TestAFailedWriteThatLandedIsNotHiddenByTheCache(t *testing.T) {
	r := newRig(t, 2, 256*kib, mib)
	d, fresh := r.nodes[0].open("", 1, nil), random(1, 512*kib)
	r.expect(d, r.data[:512*kib], 0)
	d.disk = &afterWrite{r.nodes[0], func() error { return errInjected }}
	if err := d.Write(fresh, 0); !errors.Is(err, errInjected) {
		t.Fatalf("got %v", err)
	}
	r.expect(d, fresh, 0)
}

func TestHandoverKeepsTheCacheWarm(t *testing.T) {
	eachOf(t, cooperative, virtualTime(func(t *testing.T, policy string) {
		r := newRig(t, 3, 2*mib, 3*mib)
		d, fresh := r.nodes[0].open(policy, 1, nil), random(1, 3*mib)
		r.must(d.Write(fresh, 0))
		r.expect(d, fresh, 0)
		r.staysWarm(r.nodes[1].open(policy, 2, d.Handover()), fresh)
	}))
}

func TestAHandoverThatProvesNothingIsIgnored(t *testing.T) {
	for name, term := range map[string]uint64{"a term was skipped": 3, "the term is used again": 1, "damaged": 2} {
		r := newRig(t, 1, mib, 256*kib)
		d, fresh := r.nodes[0].open("", 1, nil), random(1, 256*kib)
		r.expect(d, r.data, 0)
		handover := d.Handover()
		if name == "damaged" {
			handover[20]++
		}
		r.must(r.image.Write(fresh, 0))
		r.expect(r.nodes[0].open("", term, handover), fresh, 0)
	}
}

func TestAnEndedHandleRefusesWrites(t *testing.T) {
	r := newRig(t, 1, mib, mib)
	d := r.nodes[0].open("", 1, nil)
	d.Handover()
	if write, trim := d.Write(make([]byte, 512), 0), d.Trim(0, 512); !errors.Is(write, fs.ErrClosed) || !errors.Is(trim, fs.ErrClosed) {
		t.Errorf("write: %v, trim: %v", write, trim)
	}
	r.expect(d, r.data[:512], 0)
}

func TestSealingKeepsTheCacheWarm(t *testing.T) {
	r := newRig(t, 1, 2*mib, mib)
	d, fresh := r.nodes[0].open("", 1, nil), random(1, mib)
	r.must(d.Write(fresh, 0))
	if d.Seal(); r.expect(r.nodes[0].sealed(""), fresh, 0) != 0 {
		t.Error("a block was read again after the seal")
	}
}

func TestALayerThatGrowsShowsItsNewEnd(t *testing.T) {
	r := newRig(t, 1, mib, 5*kib)
	d, fresh := r.nodes[0].open("", 1, nil), random(1, 3*kib)
	r.expect(d, r.data, 0)
	r.must(errors.Join(r.image.Grow(8*kib), r.image.Write(fresh, 5*kib)))
	r.expect(d, append(r.data, fresh...), 0)
}

func TestACopyHoldsOnlyWhatItsUserGaveIt(t *testing.T) {
	r := newRig(t, 1, mib, 16*kib)
	cp, p := r.nodes[0].NewCopy(), make([]byte, 4*kib)
	cp.Fill(r.data[512:], 512)
	cp.Invalidate(9*kib, 1)
	if !cp.ReadCached(p, 512) || !bytes.Equal(p, r.data[512:][:len(p)]) || cp.ReadCached(p, 0) || cp.ReadCached(p, 8*kib) {
		t.Error("the copy lacks a sector that was filled, or has one that was not")
	}
	if cp.Close(); r.nodes[0].Stats().MemoryUsed != 0 {
		t.Error("a closed copy holds memory")
	}
}
