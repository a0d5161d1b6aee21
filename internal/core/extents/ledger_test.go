package extents

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/cardd/cardd/internal/core/catalog"
)

// edit stores and loads the ledger around a change.
func edit(t testing.TB, state *catalog.State, change func(*Ledger)) *catalog.State {
	t.Helper()
	tx := catalog.Begin(state)
	l, err := Load(state, "p")
	if err != nil {
		l = Rebuild(state, "p", GeometryFor(40<<30), Holding{}, 0)
	}
	change(l)
	if err := l.Save(tx); err != nil {
		t.Fatal(err)
	}
	next, _ := state.Apply(tx.Change())
	return next
}

func TestEachExtentIsInOnePlace(t *testing.T) {
	rng := rand.New(rand.NewPCG(3, 4))
	var settled Runs
	state := catalog.Empty()
	for range 600 {
		state = edit(t, state, func(l *Ledger) {
			for len(l.Hands) < 3 {
				_, _ = l.Join("n", rng.Uint64())
			}
			h, from := l.Hands[rng.Uint32N(3)], rng.Uint32N(l.Extents)
			some := Span(from, min(from+rng.Uint32N(9000), l.Extents))
			switch rng.IntN(6) {
			case 0, 1:
				if n, left := rng.IntN(9000), l.Grantable(false); l.Grant(h, n, false).Count() != min(n, left) {
					t.Fatalf("not given %d of %d", n, left)
				}
			case 2:
				settled = settled.Plus(some.Within(h.Extents))
				l.Settle(h, Holding{Extents: some})
			case 3:
				l.Release(h, Holding{Extents: some})
			case 4:
				settled = settled.Minus(l.Seize(h, Holding{Extents: some}).Extents)
			case 5:
				l.Inherit(h, l.Hands[(h.Seat+1)%3])
				l.Grow(l.Extents + rng.Uint32N(600))
			}
			taken, count := settled.Plus(l.Tables()), settled.Count()+l.Tables().Count()
			for _, h := range l.Hands {
				taken, count = taken.Plus(h.Extents), count+h.Extents.Count()
			}
			if !slices.Equal(taken, l.Taken(Span(0, l.Extents))) || count != taken.Count() || l.Free != int(l.Extents)-count || l.Free < l.Reserve()/2 {
				t.Fatalf("%d are taken in %d places, and %d of %d are free", taken.Count(), count, l.Free, l.Extents)
			}
		})
	}
}

func TestOnlyLostLeasesAndStuckWritersAreVictims(t *testing.T) {
	state := catalog.Empty()
	for i, name := range []string{"own", "live", "dead", "back", "stuck"} {
		state.Nodes[name] = catalog.Node{Name: name, Port: uint16(i + 1), Epoch: 1 << 16, Live: name != "dead"}
	}
	state.Volumes["v"] = catalog.Volume{Ownership: catalog.Ownership{Stuck: []catalog.StuckWrites{{Node: "stuck", Epoch: 1 << 16, Layer: "top"}}}}
	key := func(node string) uint64 { return Key(state, node, 1<<16) }
	keys := []uint64{key("own"), key("live"), key("back"), key("dead"), Key(state, "back", 0), key("stuck")}
	for layer, want := range map[string][]uint64{"top": keys[3:], "other": keys[3:5]} {
		if got := Victims(state, keys, key("own"), layer); !slices.Equal(got, want) {
			t.Errorf("for %s: %x, want %x", layer, got, want)
		}
	}
}

func FuzzLedger(f *testing.F) {
	state := edit(f, catalog.Empty(), func(l *Ledger) {
		h, _ := l.Join("n", 1)
		l.Grant(h, 9, false)
	})
	f.Add(state.Blobs["extents/p"], state.Blobs["extents/p/hand/0"], state.Blobs["extents/p/region/0"])
	f.Fuzz(func(t *testing.T, head, hand, region []byte) {
		state := catalog.Empty()
		state.Blobs = map[string][]byte{"extents/p": head, "extents/p/hand/0": hand, "extents/p/region/0": region}
		l, err := Load(state, "p")
		if err != nil || l.Extents > 1<<20 {
			return
		}
		if h, err := l.Join("m", 2); err == nil && l.Grant(h, 5, true).Count() > 5 {
			t.Fatal("too many were granted")
		}
		l.Space()
		_ = l.Save(catalog.Begin(state))
	})
}
