package logstore

import (
	"bytes"
	"crypto/aes"
	"crypto/cipher"
	"errors"
	"math/rand/v2"
	"reflect"
	"runtime"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/cardd/cardd/internal/core/journal"
	"github.com/cardd/cardd/internal/testkit/memdisk"
)

const id, span = 7, 64 << 10

var key = func() cipher.AEAD {
	block, _ := aes.NewCipher(make([]byte, 32))
	aead, _ := cipher.NewGCM(block)
	return aead
}()

type drive struct{ *memdisk.Disk }

func (d drive) ReadAt(p []byte, off int64) (int, error)  { return len(p), d.Read(p, off) }
func (d drive) WriteAt(p []byte, off int64) (int, error) { return len(p), d.Write(p, off) }
func (d drive) Sync() error                              { return d.Flush() }

func must(t testing.TB, err error) {
	if t.Helper(); err != nil {
		t.Fatal(err)
	}
}

var label = Label{Size: 1 << 20, Segment: 4096, Nonce: 99}

func reopen(t testing.TB, d drive, boot byte) *Store {
	s, err := Open(d, label, Boot{boot})
	must(t, err)
	for _, l := range s.Logs() {
		_, err := s.Load(l.ID, func() bool { return false })
		must(t, err)
	}
	return s
}

func someBatch(rng *rand.Rand, number, flushed uint64) journal.Batch {
	b := journal.Batch{Number: number, Flushed: flushed}
	for off := rng.Int64N(span); off < span && rng.IntN(3) > 0; {
		e := journal.Extent{Off: off, End: min(span, off+1+rng.Int64N(1<<rng.IntN(17)))}
		if rng.IntN(5) > 0 {
			e.Data = bytes.Repeat([]byte{byte(number), byte(off)}, span)[:e.End-e.Off]
		}
		b.Changes, off = append(b.Changes, e), e.End+rng.Int64N(span/2)
	}
	return b
}

func addition(b journal.Batch) Addition {
	return Addition{ID: id, Number: b.Number, Flushed: b.Flushed, Batch: Encode(nil, b, key), Indexed: true}
}

// expectLog compares a log with the batches that a summary says it has, over a disk of ones.
func expectLog(t *testing.T, s *Store, batches []journal.Batch, summary journal.Summary) {
	t.Helper()
	want, got := bytes.Repeat([]byte{1}, span), bytes.Repeat([]byte{1}, span)
	for _, b := range batches[summary.Flushed:summary.Last] {
		for _, e := range b.Changes {
			e.Paint(want, 0)
		}
	}
	for q := (Query{View: journal.View{Through: summary.Last}, UpTo: Everything, End: span, Limit: 20_000}); q.Off < q.End; {
		answer, err := s.Lookup(nil, id, q)
		must(t, err)
		var parts []Part
		parts, q.Off, err = ParseParts(answer, q)
		must(t, err)
		for _, part := range parts {
			e, err := part.Open(key)
			must(t, err)
			e.Paint(got, 0)
		}
	}
	if !bytes.Equal(got, want) {
		t.Fatalf("the log does not read as its batches: %+v", summary)
	}
}

func TestAPowerLossLeavesAPrefixWithAllThatWasSynced(t *testing.T) {
	for seed := range uint64(60) {
		rng, d := rand.New(rand.NewPCG(seed, 0)), drive{memdisk.New(label.Size)}
		s := reopen(t, d, 1)
		var batches []journal.Batch
		var synced, flushed uint64
		for number := uint64(1); number <= 1+seed; number++ {
			if number-flushed > 6 || rng.IntN(4) == 0 {
				flushed += rng.Uint64N(number - flushed)
			}
			batches = append(batches, someBatch(rng, number, flushed))
			_, err := s.Append(addition(batches[number-1]))
			if errors.Is(err, ErrFull) {
				must(t, errors.Join(s.Sync(), s.Sync()))
				_, err = s.Append(addition(batches[number-1]))
			}
			if must(t, err); number == 1 || rng.IntN(8) == 0 {
				must(t, s.SyncLog(id))
				synced = number
			}
		}
		want, boot := journal.Whole, byte(1)
		if seed%3 > 0 {
			d.Crash(rng)
			want, boot = journal.Rebooted, 2
		} else {
			synced = uint64(len(batches))
		}
		s = reopen(t, d, boot)
		summary, err := s.Summary(id, 0)
		if err != nil || summary.Condition != want || summary.Last < synced || summary.Flushed != batches[summary.Last-1].Flushed {
			t.Fatalf("seed %d: %+v, %v; %d was synced", seed, summary, err, synced)
		}
		expectLog(t, s, batches, summary)

		// Another holder gives it the rest.
		for _, b := range batches[summary.Last:] {
			a := addition(b)
			a.Flushed = max(summary.Flushed, min(flushed, b.Number-1))
			if err = s.Import(a); errors.Is(err, ErrFull) {
				must(t, errors.Join(s.Sync(), s.Sync()))
				err = s.Import(a)
			}
			must(t, err)
		}
		must(t, s.Close())
		d.Crash(rng)
		s = reopen(t, d, 3)
		if summary, err = s.Summary(id, 0); err != nil || summary.Last != uint64(len(batches)) {
			t.Fatalf("seed %d: after the import %+v, %v", seed, summary, err)
		}
		expectLog(t, s, batches, summary)
		if must(t, s.Delete(id)); s.Usage().Used != 0 {
			t.Fatalf("seed %d: %+v", seed, s.Usage())
		}
	}
}

func threeBatches(t testing.TB) (drive, *Store, []journal.Batch) {
	d := drive{memdisk.New(label.Size)}
	s := reopen(t, d, 1)
	var batches []journal.Batch
	for n := range int64(3) {
		batches = append(batches, journal.Batch{Number: uint64(n + 1), Changes: []journal.Extent{{Off: n, End: n + 4, Data: []byte("data")}}})
		_, err := s.Append(addition(batches[n]))
		must(t, err)
	}
	return d, s, batches
}

func TestNoFlippedBytePassesAsAShorterLog(t *testing.T) {
	d, s, _ := threeBatches(t)
	must(t, errors.Join(s.Sync(), s.Sync()))
	for _, run := range [][2]int64{{LabelSize, slotSize}, {label.tableAt(), entrySize}, {label.dataAt(), s.logs[id].tail}} {
		for off := run[0]; off < run[0]+run[1]; off++ {
			spoilt, image := drive{memdisk.New(label.Size)}, make([]byte, label.dataAt()+label.Segment)
			must(t, d.Read(image, 0))
			image[off] ^= 4
			must(t, spoilt.Write(image, 0))
			if summary, err := reopen(t, spoilt, byte(1+off%2)).Summary(id, 0); err == nil && summary.Condition != journal.Partial {
				t.Fatalf("with byte %d flipped: %+v", off, summary)
			}
		}
	}
}

func TestTheLastBatchShowsOnlyOnceAllHaveIt(t *testing.T) {
	_, s, batches := threeBatches(t)
	expectLog(t, s, batches, journal.Summary{Last: 2})
	if !s.Clean(id, journal.View{Through: 2, Pinned: true}, 5, 6) || s.Clean(id, journal.View{Through: 3}, 5, 6) {
		t.Error("batch 3 must show in the second view only")
	}
	for _, v := range []journal.View{{Through: 2, Pinned: true}, {Through: 4}} {
		if _, err := s.Lookup(nil, id, Query{View: v, End: 1}); !errors.Is(err, ErrUnfit) {
			t.Errorf("%+v: %v", v, err)
		}
	}
}

func TestALogIsNotDurableOnceASyncHasFailed(t *testing.T) {
	d, s, _ := threeBatches(t)
	d.SetHook(func(memdisk.Op, int64, int64) error { return errors.New("input/output error") })
	first := s.SyncLog(id)
	d.SetHook(nil)
	if summary, _ := s.Summary(id, 0); first == nil || s.SyncLog(id) == nil || summary.Synced {
		t.Errorf("%v; %+v", first, summary)
	}
}

func TestTheIndexIsTheNetEffect(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rng := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
		var x index
		var want, got [4000]uint32
		var flushed uint32
		for number := uint32(1); number < 1500; number++ {
			e := entry{off: rng.Int64N(3400), length: 1 + rng.Uint32N(2), number: number}
			if rng.IntN(300) == 0 {
				e.length += rng.Uint32N(500)
				flushed += rng.Uint32N(number-flushed) / 2
			}
			x.put(e)
			x.tidy(uint64(flushed), 1)
			for i := e.off; i < e.end(); i++ {
				want[i] = number
			}
		}
		for off := int64(0); off < int64(len(got)); {
			off = x.scan(off, int64(len(got)), uint64(flushed), Everything, 2, func(e entry) bool {
				for i := e.off; i < e.end(); i++ {
					got[i] += e.number
				}
				return true
			})
		}
		for i := range want {
			if got[i] != want[i] && (got[i] != 0 || want[i] > flushed) {
				t.Fatalf("at %d is batch %d, want %d", i, got[i], want[i])
			}
		}
	})
}

// A gibibyte of the smallest changes that count in full, in order and at random.
func TestTheIndexTakesUnder10MiBAGiB(t *testing.T) {
	const changes = 1 << 30 / journal.MinCost
	rng := rand.New(rand.NewPCG(1, 0))
	for _, place := range []func(int) int64{func(i int) int64 { return int64(i) }, func(int) int64 { return rng.Int64N(1 << 30) }} {
		var before, after runtime.MemStats
		var x index
		runtime.GC()
		runtime.ReadMemStats(&before)
		for i := range changes {
			x.put(entry{off: place(i) * 4096, length: 4096, number: uint32(1 + i)})
		}
		runtime.GC()
		if runtime.ReadMemStats(&after); int64(after.HeapAlloc-before.HeapAlloc) > 10<<20 {
			t.Errorf("it takes %d bytes", after.HeapAlloc-before.HeapAlloc)
		}
		if x.tidy(changes, 2*changes); len(x.leaves) > changes/1000 {
			t.Errorf("%d leaves are left", len(x.leaves))
		}
	}
}

func TestABatchHidesItsDataAndOpensOnlyInItsPlace(t *testing.T) {
	data := bytes.Repeat([]byte("a secret"), 1000)
	b := journal.Batch{Number: 9, Flushed: 4, Changes: []journal.Extent{{Off: 512, End: 8512, Data: data}, {Off: 9000, End: 1 << 30}}}
	p := Encode(nil, b, key)
	if got, err := Decode(bytes.Clone(p), 9, key); err != nil || !reflect.DeepEqual(got, b) || bytes.Contains(p, data[:8]) {
		t.Fatalf("%v, %v", got, err)
	}
	if _, err := Decode(bytes.Clone(p), 8, key); err == nil {
		t.Error("it opened under another number")
	}
	if p[batchHeader+6]++; !errors.Is(func() error { _, err := Decode(p, 9, key); return err }(), journal.ErrForged) {
		t.Error("it opened at another offset")
	}
}

func FuzzBatch(f *testing.F) {
	_, s, batches := threeBatches(f)
	q := Query{View: journal.View{Through: 3}, UpTo: Everything, End: span, Limit: span}
	answer, _ := s.Lookup(nil, id, q)
	f.Add(answer)
	f.Add(Encode(nil, batches[0], key))
	f.Add(label.encode())
	f.Fuzz(func(t *testing.T, p []byte) {
		if l, err := ParseLabel(p); err == nil && !bytes.HasPrefix(p, l.encode()) {
			t.Fatalf("%x reads as %+v", p, l)
		}
		parts, _, _ := ParseParts(bytes.Clone(p), q)
		for _, part := range parts {
			if e, err := part.Open(key); err == nil && (e.Off < 0 || e.End > span || e.Data != nil && int64(len(e.Data)) != e.End-e.Off) {
				t.Fatalf("%v", e)
			}
		}
		if b, err := Decode(p, 1, key); err == nil && slices.ContainsFunc(b.Changes, func(e journal.Extent) bool { return e.Off >= e.End }) {
			t.Fatalf("%v", b)
		}
	})
}

// FuzzMedium gives its slot a right checksum, or no input would get past it.
func FuzzMedium(f *testing.F) {
	d, _, _ := threeBatches(f)
	image := make([]byte, label.dataAt()+label.Segment)
	must(f, d.Read(image, 0))
	f.Add(image[LabelSize:][:slotSize], image[label.dataAt():][:256])
	f.Fuzz(func(t *testing.T, slot, records []byte) {
		image, d := bytes.Clone(image), drive{memdisk.New(label.Size)}
		copy(image[LabelSize:], label.seal(append(bytes.Clone(slot), make([]byte, slotSize)...)[:slotSize-4]))
		copy(image[label.dataAt():], records)
		must(t, d.Write(image, 0))
		s := reopen(t, d, 1)
		for _, l := range s.Logs() {
			summary, err := s.Summary(l.ID, 0)
			must(t, err)
			_, err = s.Fetch(nil, l.ID, summary.Flushed+1, span)
			must(t, errors.Join(err, s.Delete(l.ID)))
		}
		if must(t, s.Close()); s.Usage().Used != 0 {
			t.Fatalf("%+v", s.Usage())
		}
	})
}

func TestABatchIsNotDroppedBeforeTheOneThatOverwroteItShows(t *testing.T) {
	_, s, _ := threeBatches(t)
	if must(t, s.Seal(id, 3, 2)); s.Clean(id, journal.View{Through: 2}, 2, 3) {
		t.Error("an earlier view finds neither batch")
	}
}
