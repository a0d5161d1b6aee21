package versions

import (
	"encoding/binary"
	"hash/crc32"
	"reflect"
	"testing"

	"pgregory.net/rapid"
)

func TestLastIsNeverEarlierThanTheLastWrite(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		budget := NewBudget(rapid.Int64Range(0, 64).Draw(t, "pages") * PageBytes)
		// The table may be made for fewer blocks than are written, as layers grow.
		table := New(budget, rapid.Int64Range(0, 1<<20).Draw(t, "blocks"))
		type write struct{ first, end int64 }
		var writes []write
		t.Repeat(map[string]func(*rapid.T){
			"write": func(t *rapid.T) {
				first := rapid.Int64Range(0, 1<<16).Draw(t, "first")
				w := write{first, first + rapid.OneOf(rapid.Int64Range(1, 100), rapid.Int64Range(maxExactBlocks+1, 1<<17)).Draw(t, "length")}
				writes = append(writes, w)
				table.Record(w.first, w.end, uint64(len(writes)))
			},
			"hand over": func(t *rapid.T) {
				encoded := (&Handover{Lineage: 1, Clock: uint64(len(writes)), Table: table}).Encode()
				table.Release()
				h, err := Decode(encoded, budget)
				if err != nil {
					t.Fatal(err)
				}
				table = h.Table
			},
			"": func(t *rapid.T) {
				for i, w := range writes {
					for _, block := range []int64{w.first, (w.first + w.end) / 2, w.end - 1} {
						if last := table.Last(block); last <= uint64(i) || last > uint64(len(writes)) {
							t.Fatalf("block %d was written at %d, and Last says %d at %d", block, i+1, last, len(writes))
						}
					}
				}
				if table.Pages() > max(budget.Pages(), minPages) || budget.pages.Load() != int64(table.Pages()) {
					t.Fatalf("%d pages, %d charged, limit %d", table.Pages(), budget.pages.Load(), budget.Pages())
				}
			},
		})
	})
}

func TestWithinItsBudgetATableIsExact(t *testing.T) {
	table := New(NewBudget(1<<20), 1<<20)
	table.Record(5, 20, 1)
	table.Record(7, 8, 2)
	for block, want := range map[int64]uint64{4: 0, 5: 1, 7: 2, 8: 1, 19: 1, 20: 0} {
		if got := table.Last(block); got != want {
			t.Errorf("block %d: %d, want %d", block, got, want)
		}
	}
}

func TestTablesComeToShareTheBudget(t *testing.T) {
	budget := NewBudget(1024 * PageBytes)
	old := New(budget, 1<<30)
	for i := range int64(4096) {
		old.Record(i*pageBlocks, i*pageBlocks+1, uint64(i+1))
	}
	young := New(budget, 1<<30)
	for i := int64(4096); i < 16384; i++ {
		[]*Table{old, young}[i%2].Record(i*pageBlocks, i*pageBlocks+1, uint64(i+1))
	}
	if old.Pages()+young.Pages() > 1024 || young.Pages() < 300 {
		t.Errorf("of 1024 pages the old table has %d and the young one %d", old.Pages(), young.Pages())
	}
}

func TestHandoverOfAHugeTableIsBounded(t *testing.T) {
	const pages, clock = maxPages + 5000, 1 << 61
	table := New(NewBudget(1<<30), 1<<40)
	for i := range int64(pages) {
		table.Record(i<<20, i<<20+pageBlocks, uint64(clock+i))
	}
	encoded := (&Handover{Lineage: 1, Clock: clock + pages, Table: table}).Encode()
	h, err := Decode(encoded, NewBudget(1<<30))
	if err != nil || len(encoded) >= 4<<20 {
		t.Fatalf("%d bytes, error %v", len(encoded), err)
	}
	for i := range int64(pages) {
		if h.Table.Last(i<<20) < uint64(clock+i) {
			t.Fatalf("write %d is forgotten", i)
		}
	}
}

func sample() *Handover {
	table := New(NewBudget(1<<20), 1<<20)
	table.Record(3, 30, 4)
	return &Handover{Layer: [16]byte{9}, Term: 2, Lineage: 3, Clock: 5, BlockSize: 4096, Node: "a", Table: table}
}

func TestAnyDamageToAHandoverIsNoticed(t *testing.T) {
	want := sample()
	encoded := want.Encode()
	got, err := Decode(encoded, NewBudget(1<<20))
	if err != nil || !reflect.DeepEqual(got.Table.pages, want.Table.pages) {
		t.Fatalf("%+v, error %v", got, err)
	}
	if got.Table = want.Table; *got != *want {
		t.Fatalf("got %+v, want %+v", got, want)
	}
	for i := range encoded {
		_, cut := Decode(encoded[:i], NewBudget(1<<20))
		encoded[i] ^= 0x10
		_, flipped := Decode(encoded, NewBudget(1<<20))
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
		encoded := h.Encode()
		f.Add(encoded[:len(encoded)-4])
		h.Table.Record(0, 1<<18, 5)
	}
	f.Fuzz(func(t *testing.T, body []byte) {
		budget := NewBudget(16 * PageBytes)
		if h, err := Decode(binary.LittleEndian.AppendUint32(body[:len(body):len(body)], crc32.Checksum(body, castagnoli)), budget); err == nil {
			for _, block := range []int64{0, 9, 1 << 49} {
				if h.Table.Last(block) > h.Clock {
					t.Errorf("block %d has a version after the clock", block)
				}
			}
			h.Table.Record(0, 9, h.Clock+1)
			h.Table.Release()
		}
		if budget.pages.Load() != 0 || budget.tables.Load() != 0 {
			t.Errorf("%d pages and %d tables stay charged", budget.pages.Load(), budget.tables.Load())
		}
	})
}
