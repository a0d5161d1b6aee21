package readlease

import (
	"maps"
	"testing"
	"time"

	"pgregory.net/rapid"
)

// Replies are delayed and reordered, recalls are lost, and time passes. A
// holder must still never serve a byte older than the last finished write.
func TestLeasedReadsAreNeverStale(t *testing.T) {
	hits, places := 0, []int64{0, 512, ExtentSize}
	rapid.Check(t, func(t *rapid.T) {
		var holder Held
		var owner Grants
		var replies []func()
		now, disk, cache, place := time.Hour, map[int64]byte{}, map[int64]byte{}, rapid.SampledFrom(places)
		t.Repeat(map[string]func(*rapid.T){
			"forward": func(t *rapid.T) {
				off, asked := place.Draw(t, "off"), holder.Ask(now)
				versions, data := owner.Grant(now, "b", Of(off, 1)), disk[off]
				replies = append(replies, func() {
					stale, keep := holder.Accept(now, asked, 1, Of(off, 1), versions)
					for _, extent := range stale {
						maps.DeleteFunc(cache, func(at int64, _ byte) bool { return at/ExtentSize == extent })
					}
					if keep {
						cache[off] = data
					}
				})
			},
			"deliver": func(t *rapid.T) {
				if len(replies) > 0 {
					i := rapid.IntRange(0, len(replies)-1).Draw(t, "reply")
					replies[i]()
					replies = append(replies[:i], replies[i+1:]...)
				}
			},
			"write": func(t *rapid.T) {
				off, cutOff := place.Draw(t, "off"), rapid.Bool().Draw(t, "cut off")
				for _, recall := range owner.BeginWrite(now, Of(off, 1)) {
					if cutOff {
						now = max(now, recall.Until)
					} else {
						holder.Recall(Of(off, 1))
					}
				}
				owner.Recalled(Of(off, 1))
				disk[off]++
				owner.EndWrite(Of(off, 1))
			},
			"wait": func(t *rapid.T) { now += time.Duration(rapid.IntRange(1, 1200).Draw(t, "ms")) * time.Millisecond },
			"": func(t *rapid.T) {
				for _, off := range places {
					if got, cached := cache[off]; cached && holder.Covers(now, Of(off, 1)) {
						if hits++; got != disk[off] {
							t.Fatalf("read %d at %d, but the disk has %d", got, off, disk[off])
						}
					}
				}
			},
		})
	})
	if hits == 0 {
		t.Fatal("no read was ever served under a lease")
	}
}

func TestNoLeaseWhileAWriteRuns(t *testing.T) {
	var owner Grants
	owner.BeginWrite(time.Hour, Extents{3, 4})
	if got := owner.Grant(time.Hour, "b", Extents{4, 5}); got != nil {
		t.Fatalf("granted %v over a running write", got)
	}
	if got := owner.Grant(time.Hour, "b", Extents{5, 6}); len(got) != 2 {
		t.Fatalf("granted %v beside a running write, want two leases", got)
	}
}

func TestSecondWriteWaitsForARecallInProgress(t *testing.T) {
	var owner Grants
	owner.Grant(time.Hour, "b", Extents{})
	for range 2 {
		if recalls := owner.BeginWrite(time.Hour, Extents{}); len(recalls) != 1 {
			t.Fatal("a write began while the holder still had its lease")
		}
	}
}

func TestLeaseTableIsBounded(t *testing.T) {
	var owner Grants
	for extent := range int64(2 * maxLeases) {
		owner.Grant(time.Hour, "b", Extents{extent, extent})
	}
	if len(owner.granted) != maxLeases {
		t.Fatalf("%d leases, want %d", len(owner.granted), maxLeases)
	}
	if owner.Grant(time.Hour+2*Time, "b", Extents{-1, -1}) == nil || len(owner.granted) != 1 {
		t.Fatalf("expired leases did not make room: %d left", len(owner.granted))
	}
}
