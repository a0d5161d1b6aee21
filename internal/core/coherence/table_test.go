package coherence

import (
	"encoding/binary"
	"hash/crc32"
	"reflect"
	"testing"

	"pgregory.net/rapid"
)

func TestLastIsNeverEarlierThanTheLastWrite(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		budget := newBudget(rapid.Int64Range(0, 64).Draw(t, "pages") * pageBytes)
		// The table may be made for fewer blocks than are written, as layers grow.
		table := newTable(budget, rapid.Int64Range(0, 1<<20).Draw(t, "blocks"))
		type write struct{ first, end int64 }
		var writes []write
		t.Repeat(map[string]func(*rapid.T){
			"write": func(t *rapid.T) {
				first := rapid.Int64Range(0, 1<<16).Draw(t, "first")
				w := write{first, first + rapid.OneOf(rapid.Int64Range(1, 100), rapid.Int64Range(maxExactBlocks+1, 1<<17)).Draw(t, "length")}
				writes = append(writes, w)
				table.record(w.first, w.end, uint64(len(writes)))
			},
			"hand over": func(t *rapid.T) {
				encoded := (&handover{lineage: 1, version: uint64(len(writes)), table: table}).encode()
				table.release()
				h, err := decode(encoded, budget)
				if err != nil {
					t.Fatal(err)
				}
				table = h.table
			},
			"": func(t *rapid.T) {
				for i, w := range writes {
					for _, block := range []int64{w.first, (w.first + w.end) / 2, w.end - 1} {
						if last := table.last(block); last <= uint64(i) || last > uint64(len(writes)) {
							t.Fatalf("block %d was written at %d, and Last says %d at %d", block, i+1, last, len(writes))
						}
					}
				}
				if len(table.pages) > max(int(budget.limit), minPages) || budget.pages.Load() != int64(len(table.pages)) {
					t.Fatalf("%d pages, %d charged, limit %d", len(table.pages), budget.pages.Load(), int(budget.limit))
				}
			},
		})
	})
}

func TestWithinItsBudgetATableIsExact(t *testing.T) {
	table := newTable(newBudget(1<<20), 1<<20)
	table.record(5, 20, 1)
	table.record(7, 8, 2)
	for block, want := range map[int64]uint64{4: 0, 5: 1, 7: 2, 8: 1, 19: 1, 20: 0} {
		if got := table.last(block); got != want {
			t.Errorf("block %d: %d, want %d", block, got, want)
		}
	}
}

func TestTablesComeToShareTheBudget(t *testing.T) {
	budget := newBudget(1024 * pageBytes)
	old := newTable(budget, 1<<30)
	for i := range int64(4096) {
		old.record(i*pageBlocks, i*pageBlocks+1, uint64(i+1))
	}
	young := newTable(budget, 1<<30)
	for i := int64(4096); i < 16384; i++ {
		[]*table{old, young}[i%2].record(i*pageBlocks, i*pageBlocks+1, uint64(i+1))
	}
	if len(old.pages)+len(young.pages) > 1024 || len(young.pages) < 300 {
		t.Errorf("of 1024 pages the old table has %d and the young one %d", len(old.pages), len(young.pages))
	}
}

func TestHandoverOfAHugeTableIsBounded(t *testing.T) {
	const pages, clock = maxPages + 5000, 1 << 61
	table := newTable(newBudget(1<<30), 1<<40)
	for i := range int64(pages) {
		table.record(i<<20, i<<20+pageBlocks, uint64(clock+i))
	}
	encoded := (&handover{lineage: 1, version: clock + pages, table: table}).encode()
	h, err := decode(encoded, newBudget(1<<30))
	if err != nil || len(encoded) >= 4<<20 {
		t.Fatalf("%d bytes, error %v", len(encoded), err)
	}
	for i := range int64(pages) {
		if h.table.last(i<<20) < uint64(clock+i) {
			t.Fatalf("write %d is forgotten", i)
		}
	}
}

func sample() *handover {
	table := newTable(newBudget(1<<20), 1<<20)
	table.record(3, 30, 4)
	return &handover{layer: [16]byte{9}, term: 2, lineage: 3, version: 5, blockSize: 4096, node: "a", table: table}
}

func TestAnyDamageToAHandoverIsNoticed(t *testing.T) {
	want := sample()
	encoded := want.encode()
	got, err := decode(encoded, newBudget(1<<20))
	if err != nil || !reflect.DeepEqual(got.table.pages, want.table.pages) {
		t.Fatalf("%+v, error %v", got, err)
	}
	if got.table = want.table; *got != *want {
		t.Fatalf("got %+v, want %+v", got, want)
	}
	for i := range encoded {
		_, cut := decode(encoded[:i], newBudget(1<<20))
		encoded[i] ^= 0x10
		_, flipped := decode(encoded, newBudget(1<<20))
		encoded[i] ^= 0x10
		if cut == nil || flipped == nil {
			t.Fatalf("byte %d: cut there %v, changed %v", i, cut, flipped)
		}
	}
}

// The target adds the checksum, which the fuzzer would never find.
func FuzzDecode(f *testing.F) {
	h := sample()
	for range 2 {
		encoded := h.encode()
		f.Add(encoded[:len(encoded)-4])
		h.table.record(0, 1<<18, 5)
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		budget := newBudget(16 * pageBytes)
		if h, err := decode(binary.LittleEndian.AppendUint32(body[:len(body):len(body)], crc32.Checksum(body, castagnoli)), budget); err == nil {
			for _, block := range []int64{0, 9, 1 << 49} {
				if h.table.last(block) > h.version {
					t.Errorf("block %d has a version after the clock", block)
				}
			}
			h.table.record(0, 9, h.version+1)
			h.table.release()
		}
		if budget.pages.Load() != 0 || budget.tables.Load() != 0 {
			t.Errorf("%d pages and %d tables stay charged", budget.pages.Load(), budget.tables.Load())
		}
	})
}

func newBudget(bytes int64) *budget { return &budget{limit: bytes / pageBytes} }
