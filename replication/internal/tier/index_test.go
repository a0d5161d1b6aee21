package tier

import (
	"testing"

	"pgregory.net/rapid"
)

func TestTheIndexIsAMap(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var x index
		want := map[uint64]entry{}
		for step := range 200 {
			// The hashes crowd around the table's end, where probes wrap.
			hash := rapid.Uint64Range(1, 9).Draw(t, "lap")*minSlots - 4 + rapid.Uint64Range(0, 8).Draw(t, "slot")
			if got := x.get(hash); got != want[hash] {
				t.Fatalf("hash %d gives %v, want %v", hash, got, want[hash])
			}
			if want[hash].empty() {
				want[hash] = newEntry(hash, uint16(step), step%maxCells, uint64(step))
				x.add(want[hash])
			} else {
				delete(want, hash)
				x.remove(hash)
			}
		}
		if x.count != len(want) {
			t.Fatalf("it counts %d of %d", x.count, len(want))
		}
	})
}
