package store

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"
)

var replacements = []string{"lru", "s3fifo", "pattern"}

type fataler interface {
	Helper()
	Fatalf(format string, args ...any)
}

func mustNew(t fataler, c Config) *Store {
	t.Helper()
	s, err := New(c)
	if err != nil {
		t.Fatalf("%v", err)
	}
	return s
}

// bare is a store without data, closed when the test ends.
func bare(t *testing.T, blocks int, replacement string) *Store {
	s := mustNew(t, Config{Memory: int64(blocks) * DefaultBlockSize, Replacement: replacement, NoData: true})
	t.Cleanup(s.Close)
	return s
}

func (s *Store) add(block int64, flags Flags) {
	used := s.Full()
	if flags&(Foreign|Expected) != 0 {
		used = 0
	}
	s.Put(&Entry{Key: Key{Block: block}, Valid: s.Full(), Flags: flags, At: s.Now()}, used, nil, 0)
}

// visit reads blocks as a node would, and returns how many hit.
func (s *Store) visit(first, end int64) (hits int64) {
	for block := first; block < end; block++ {
		if s.Use(Key{Block: block}, 0, s.Full(), nil, nil) {
			hits++
		} else {
			s.add(block, 0)
		}
	}
	return hits
}

func (s *Store) held(first, end int64) (blocks int64) {
	for block := first; block < end; block++ {
		if valid, _ := s.Peek(Key{Block: block}, 0, 0, nil); valid != 0 {
			blocks++
		}
	}
	return blocks
}

// audit checks that every slot is on one queue, and every used one in one bucket.
func audit(t fataler, s *Store) {
	t.Helper()
	s.eachSet(func(set *set) {
		queued, chained := 0, 0
		for id, q := range set.queues {
			length, older := 0, way(0)
			for w := q.oldest; w != 0; older, w = w, set.slot(w).newer {
				sl := set.slot(w)
				if length++; sl.queue != queueID(id) || sl.older != older {
					t.Fatalf("slot %d is linked wrongly in queue %d: %+v", w, id, *sl)
				}
				if found, _ := set.find(sl.Hash(s.consecutive), sl.Key); sl.queue != unused && sl.queue != retired && found != w {
					t.Fatalf("slot %d holds %v, which is found in slot %d", w, sl.Key, found)
				}
			}
			if queued += length; length != q.length || older != q.newest {
				t.Fatalf("queue %d has %d slots, and says %+v", id, length, q)
			}
		}
		for _, w := range set.buckets {
			for ; w != 0; w = set.slot(w).chain {
				chained++
			}
		}
		if queued != set.touched || chained != set.used() || set.used() > set.limit {
			t.Fatalf("%d slots touched, %d queued, %d used, %d in buckets, limit %d", set.touched, queued, set.used(), chained, set.limit)
		}
	})
}

func always() bool { return true }

// The test keeps the store coherent as an owner does. Whatever the store then returns or evicts must be current.
func TestStoreNeverReturnsWrongBytes(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		const lineage, blocks = 7, 128
		blockSize := rapid.SampledFrom([]int{512, 1024, 4096, 32768}).Draw(t, "block size")
		noise := rand.NewChaCha8([32]byte{})
		model := make([]byte, blocks*blockSize)
		var s *Store
		s = mustNew(t, Config{
			Memory: int64(rapid.IntRange(1, 100).Draw(t, "slots") * blockSize), BlockSize: blockSize, Associativity: 32,
			Consecutive: rapid.IntRange(1, 40).Draw(t, "consecutive"), Replacement: rapid.SampledFrom(replacements).Draw(t, "replacement"),
			Evicted: func(e *Entry, data []byte) {
				if e.Flags&Current == 0 {
					return
				}
				want := bytes.Clone(data)
				if s.Copy(want, model[s.Offset(e.Block):], 0, e.Valid); !bytes.Equal(data, want) {
					t.Fatalf("block %d was evicted with wrong data", e.Block)
				}
			},
		})
		defer s.Close()
		span := func(t *rapid.T) (off, length int64) {
			off = rapid.Int64Range(0, int64(len(model)/256-1)).Draw(t, "offset") * 256
			return off, min(rapid.Int64Range(1, int64(blockSize/32)).Draw(t, "length")*256, int64(len(model))-off)
		}
		key := func(t *rapid.T) Key { return Key{Block: rapid.Int64Range(0, blocks-1).Draw(t, "block")} }
		read := func(off, length int64) {
			p, resident := make([]byte, length), s.Resident([16]byte{}, lineage, off, length)
			if hit := s.Read([16]byte{}, lineage, p, off, nil); hit != resident || hit && !bytes.Equal(p, model[off:off+length]) {
				t.Fatalf("%d bytes at %d: hit %v, resident %v, or wrong data", length, off, hit, resident)
			}
		}
		var pinned, promised [][]byte
		unpin := func(i int) {
			if !bytes.Equal(pinned[i], promised[i]) {
				t.Fatalf("a pinned piece of %d bytes changed", len(pinned[i]))
			}
			s.Unpin(pinned[i])
			pinned, promised = slices.Delete(pinned, i, i+1), slices.Delete(promised, i, i+1)
		}
		t.Repeat(map[string]func(*rapid.T){
			"write": func(t *rapid.T) {
				off, length := span(t)
				s.Invalidate([16]byte{}, lineage, off, length, rapid.Bool().Draw(t, "refill"))
				_, _ = noise.Read(model[off : off+length])
				if rapid.Bool().Draw(t, "keep") {
					s.Fill(Entry{Lineage: lineage, Flags: Current}, model[off:off+length], off)
				}
				read(off, length)
			},
			"fill": func(t *rapid.T) {
				off, length := span(t)
				flags := rapid.SampledFrom([]Flags{0, Duplicate, Reused, Expected | Prefetched}).Draw(t, "flags")
				s.Fill(Entry{Lineage: lineage, Flags: Current | flags, At: s.Now() + 100}, model[off:off+length], off)
			},
			"pin": func(t *rapid.T) {
				off, length := span(t)
				if rapid.Bool().Draw(t, "fill first") {
					s.Fill(Entry{Lineage: lineage, Flags: Current}, model[off:off+length], off)
				}
				resident, before := s.Resident([16]byte{}, lineage, off, length), len(pinned)
				hit := s.Pin([16]byte{}, lineage, off, length, nil, func(piece []byte) {
					pinned, promised = append(pinned, piece), append(promised, bytes.Clone(piece))
				})
				if hit != resident || hit && !bytes.Equal(bytes.Join(pinned[before:], nil), model[off:off+length]) {
					t.Fatalf("%d bytes pinned at %d: hit %v, resident %v, or wrong data", length, off, hit, resident)
				}
			},
			"unpin": func(t *rapid.T) {
				if len(pinned) > 0 {
					unpin(rapid.IntRange(0, len(pinned)-1).Draw(t, "piece"))
				}
			},
			"revise": func(*rapid.T) { s.Revise(func(e *Entry) bool { return e.Block%2 == 0 }) },
			"stale foreign block": func(t *rapid.T) {
				e := Entry{Key: key(t), Lineage: lineage + rapid.Uint64Range(0, 1).Draw(t, "lineage"), Version: 99, Valid: s.Full(), Flags: Foreign}
				s.Put(&e, 0, bytes.Repeat([]byte{0xee}, blockSize), 0)
			},
			"read":    func(t *rapid.T) { read(span(t)) },
			"lend":    func(t *rapid.T) { s.Lend(key(t), lineage, rapid.Bool().Draw(t, "yield")) },
			"expect":  func(t *rapid.T) { s.Expect(key(t), lineage, 1, s.Now()+50) },
			"discard": func(t *rapid.T) { s.Discard(key(t), lineage, 100) },
			"wait":    func(t *rapid.T) { s.SetNow(s.Now() + Time(rapid.IntRange(1, 700_000).Draw(t, "ms"))) },
			"limit":   func(t *rapid.T) { s.SetLimit(rapid.IntRange(0, 200).Draw(t, "blocks"), always); s.Release() },
			"shed":    func(*rapid.T) { s.EvictForeign(always) },
			"":        func(t *rapid.T) { audit(t, s) },
		})
		for sector := range int64(len(model) / 512) {
			read(sector*512, 512)
		}
		if s.EvictAll(always); s.Usage().Used != 0 {
			t.Fatalf("%d blocks are left", s.Usage().Used)
		}
		for len(pinned) > 0 {
			unpin(0)
		}
		s.eachSet(func(set *set) {
			if set.pins != 0 || set.queues[unused].length != set.touched {
				t.Fatalf("%d pins are left, and %d of %d slots are free", set.pins, set.queues[unused].length, set.touched)
			}
		})
	})
}

func TestAPinOutlastsTheStore(t *testing.T) {
	s, data := mustNew(t, Config{Memory: 1 << 20}), bytes.Repeat([]byte{7}, 8192)
	s.Fill(Entry{}, data, 0)
	var piece []byte
	s.Pin([16]byte{}, 0, 0, 8192, nil, func(p []byte) { piece = p })
	if s.Close(); !bytes.Equal(piece, data) {
		t.Error("the pinned memory changed")
	}
	if s.Unpin(piece); s.holds.Load() != 0 {
		t.Error("the memory is still held")
	}
}

func TestASmallWriteKeepsTheRestOfAPinnedBlock(t *testing.T) {
	s, old := mustNew(t, Config{Memory: 1 << 20}), bytes.Repeat([]byte{7}, 4096)
	defer s.Close()
	current := Entry{Lineage: 1, Flags: Current}
	s.Fill(current, old, 0)
	var piece []byte
	s.Pin([16]byte{}, 1, 0, 4096, nil, func(p []byte) { piece = p })
	defer s.Unpin(piece)
	want, got := slices.Concat(old[:512], make([]byte, 512), old[1024:]), make([]byte, 4096)
	s.Invalidate([16]byte{}, 1, 512, 512, true)
	s.Fill(current, want[512:1024], 512)
	if !s.Read([16]byte{}, 1, got, 0, nil) || !bytes.Equal(got, want) || !bytes.Equal(piece, old) {
		t.Error("the block is gone or wrong, or the pinned piece changed")
	}
}

func TestCopiesMatchByLineageAndVersion(t *testing.T) {
	s, key := bare(t, 64, ""), Key{Block: 3}
	put := func(lineage, version uint64, flags Flags) {
		s.Put(&Entry{Key: key, Lineage: lineage, Version: version, Valid: s.Full(), Flags: flags}, 0, nil, 0)
	}
	expect := func(why string, lineage, minVersion uint64, want bool) {
		t.Helper()
		if valid, _ := s.Peek(key, lineage, minVersion, nil); (valid != 0) != want {
			t.Errorf("%s: found is %v", why, !want)
		}
	}
	put(5, 10, Foreign)
	expect("its own version", 5, 10, true)
	expect("a later write", 5, 11, false)
	expect("another lineage", 6, 0, false)
	expect("as a sealed block", 0, 0, false)
	if s.Use(key, 5, 1, nil, nil) {
		t.Error("a foreign block was read with no version check")
	}
	put(5, 9, Foreign)
	expect("after an older copy came", 5, 10, true)
	s.Discard(key, 5, 10)
	expect("after a discard of older versions", 5, 10, true)
	s.Discard(key, 5, 11)
	expect("after a discard", 5, 0, false)
	put(5, 1, Current)
	put(6, 20, Foreign)
	s.Discard(key, 5, 30)
	expect("the owner's copy", 5, 30, true)
}

func TestHitsAndEvictionsDoNotAllocate(t *testing.T) {
	for _, replacement := range replacements {
		s := mustNew(t, Config{Memory: 1 << 20, Replacement: replacement})
		p, off := make([]byte, 40<<10), int64(512)
		allocations := testing.AllocsPerRun(100, func() {
			s.Fill(Entry{}, p, off)
			if !s.Read([16]byte{}, 0, p[:512], off+int64(len(p))-512, nil) {
				t.Fatal("missed what was just stored")
			}
			off += int64(len(p))
		})
		if s.Close(); allocations != 0 {
			t.Errorf("%s: %v allocations", replacement, allocations)
		}
	}
}

func TestScanDoesNotFlushTheCache(t *testing.T) {
	const slots, hot = 8192, 4096
	for replacement, survives := range map[string]bool{"": true, "pattern": true, "lru": false} {
		s := bare(t, slots, replacement)
		for range 3 {
			s.visit(0, hot)
		}
		// Pieces smaller than a block must not look like reuse.
		for block := int64(hot); block < 5*slots; block++ {
			s.Put(&Entry{Key: Key{Block: block}, Valid: s.Full()}, 0x03, nil, 0)
			for _, parts := range []Mask{0x0c, 0x30, 0xc0} {
				s.Use(Key{Block: block}, 0, parts, nil, nil)
			}
		}
		if left := s.held(0, hot); (left > hot*95/100) != survives {
			t.Errorf("%q: %d of %d hot blocks are left", replacement, left, hot)
		}
	}
}

func TestPatternKeepsPartOfALoopThatLRULoses(t *testing.T) {
	const slots, loop = 2048, 4096
	hits := map[string]int64{}
	for _, replacement := range replacements {
		s := bare(t, slots, replacement)
		for range 6 {
			hits[replacement] = s.visit(0, loop)
		}
	}
	if hits["lru"] != 0 || hits["pattern"] < slots*8/10 {
		t.Errorf("hits in the last pass over %d blocks, with %d slots: %v", loop, slots, hits)
	}
}

func TestRhythmEstimatesTheNextAccess(t *testing.T) {
	for _, c := range []struct {
		name     string
		accesses []uint32
		now      uint32
		want     uint64
	}{
		{"unknown", nil, 40, 80},
		{"looping", []uint32{100, 200, 300}, 330, 70},
		{"a single cluster that is over", []uint32{10, 20, 30}, 530, 1000},
		{"inside a cluster", []uint32{10, 20, 1020, 1030}, 1034, 6},
		{"between clusters", []uint32{10, 20, 1020, 1030}, 1430, 600},
	} {
		var r rhythm
		for _, at := range c.accesses {
			r.observe(at)
		}
		if got := r.distance(c.now); got != c.want {
			t.Errorf("%s: %d, want %d", c.name, got, c.want)
		}
	}
}

func TestOwnBlocksComeBeforeForeignBlocks(t *testing.T) {
	const slots, own, reserve = 1024, 900, 1024 / reserveDivisor
	for _, replacement := range replacements {
		s := bare(t, slots, replacement)
		foreign := func() {
			for block := range int64(2 * slots) {
				s.add(1<<20+block, Foreign)
			}
		}
		foreign()
		s.visit(0, own)
		if foreign(); s.held(0, own) != own {
			t.Errorf("%s: foreign blocks pushed out %d own blocks", replacement, own-s.held(0, own))
		}
		if s.visit(own, 2*slots); s.Usage().Foreign != reserve {
			t.Errorf("%s: a busy node has %d foreign blocks, want %d", replacement, s.Usage().Foreign, reserve)
		}
		s.SetNow(ownGrace + 1)
		if foreign(); s.Usage().Foreign != slots {
			t.Errorf("%s: a node that has long been idle has only %d foreign blocks", replacement, s.Usage().Foreign)
		}
	}
}

func TestRedundantCopiesAreDroppedFirst(t *testing.T) {
	s := bare(t, 256, "")
	for block := range int64(256) {
		s.add(block, Foreign)
	}
	if !s.Lend(Key{Block: 200}, 0, true) {
		t.Fatal("a foreign block was not yielded")
	}
	if s.add(1000, Foreign); s.held(200, 201) != 0 || s.held(0, 256) != 255 {
		t.Error("a last copy was evicted before a redundant one")
	}
}

func TestTheBlockNeededLastIsEvictedFirst(t *testing.T) {
	s := bare(t, 256, "")
	for block := range int64(300) {
		s.Put(&Entry{Key: Key{Block: block}, Valid: s.Full(), Flags: Expected | Prefetched, At: Time(1000 + block)}, 0, nil, 0)
	}
	if s.visit(0, 255) != 255 {
		t.Error("a block that was needed sooner than another was evicted")
	}
	if u := s.Usage(); u.PrefetchUsed != 255 || u.PrefetchWasted != 44 {
		t.Errorf("%+v", u)
	}
}

func TestReleaseGivesMemoryBack(t *testing.T) {
	const size = 8 << 20
	s := mustNew(t, Config{Memory: size})
	defer s.Close()
	resident := func() (bytes int) {
		pages := make([]byte, len(s.data)/unix.Getpagesize())
		_, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&s.data[0])), uintptr(len(s.data)), uintptr(unsafe.Pointer(&pages[0])))
		if errno != 0 {
			t.Fatal(errno)
		}
		for _, page := range pages {
			bytes += int(page&1) * unix.Getpagesize()
		}
		return bytes
	}
	s.Fill(Entry{}, make([]byte, size), 0)
	before := resident()
	s.SetLimit(s.Capacity()/4, always)
	if s.Release(); before < size*9/10 || resident() > size/3 {
		t.Errorf("%d bytes were resident, and %d still are", before, resident())
	}
}

func TestClosedStoreIsEmpty(t *testing.T) {
	s, p := mustNew(t, Config{Memory: 1 << 20}), make([]byte, 4096)
	s.Fill(Entry{}, p, 0)
	s.Close()
	s.Fill(Entry{}, p, 0)
	s.EvictAll(always)
	if s.Release(); s.Read([16]byte{}, 0, p, 0, nil) || s.Usage().Used != 0 {
		t.Error("a closed store holds a block")
	}
}

func TestBadConfigNamesTheSetting(t *testing.T) {
	for want, c := range map[string]Config{
		"power of two":     {Memory: 1 << 20, BlockSize: 3000},
		"from one block":   {Memory: 100},
		"may be negative":  {Memory: 1 << 20, Consecutive: -1},
		"lru, s3fifo or p": {Memory: 1 << 20, Replacement: "arc"},
	} {
		if _, err := New(c); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: got %v, want %q", c, err, want)
		}
	}
}

func TestScanDoesNotFlushTheForeignBlocksThatWereReused(t *testing.T) {
	const slots, hot = 1024, 500
	s := bare(t, slots, "")
	for block := range int64(5 * slots) {
		s.add(block, map[bool]Flags{true: Foreign | Reused, false: Foreign}[block < hot])
	}
	if s.held(0, hot) != hot {
		t.Errorf("%d of %d are left", s.held(0, hot), hot)
	}
}
