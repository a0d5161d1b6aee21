package extents

import (
	"math/rand/v2"
	"slices"
	"testing"
)

func TestRunsAreSets(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	ofBits := func(bits uint64) Runs {
		var numbers []uint32
		for n := range uint32(64) {
			if bits>>n&1 != 0 {
				numbers = append(numbers, n)
			}
		}
		return Of(numbers...)
	}
	for range 2000 {
		x, y := rng.Uint64()|rng.Uint64()>>rng.IntN(64), rng.Uint64()&(rng.Uint64()<<rng.IntN(64))
		a, b := ofBits(x), ofBits(y)
		for name, c := range map[string]struct {
			got  Runs
			want uint64
		}{"plus": {a.Plus(b), x | y}, "minus": {a.Minus(b), x &^ y}, "from": {b.Minus(a), y &^ x}, "within": {a.Within(b), x & y}, "unchanged": {a, x}} {
			if !slices.Equal(c.got, ofBits(c.want)) {
				t.Fatalf("%v %s %v is %v", a, name, b, c.got)
			}
		}
		n, all := rng.IntN(70), slices.Collect(a.All())
		if first := a.First(n); !slices.Equal(first, Of(all[:min(n, a.Count())]...)) || a.Has(uint32(n)) != slices.Contains(all, uint32(n)) {
			t.Fatalf("the first %d of %v are %v", n, a, first)
		}
	}
}

func FuzzRuns(f *testing.F) {
	for _, set := range []Runs{nil, Span(0, 1), Of(3, 4, 900, 1<<32-2)} {
		text, _ := set.MarshalText()
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text []byte) {
		var set, again Runs
		if set.UnmarshalText(text) != nil {
			return
		}
		text, _ = set.MarshalText()
		if err := again.UnmarshalText(text); err != nil || !slices.Equal(set, again) || !slices.Equal(set, set.Plus(nil)) {
			t.Fatalf("%v became %v: %v", set, again, err)
		}
	})
}
