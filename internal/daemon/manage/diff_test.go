package manage

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/cardd/cardd/internal/daemon/api"
)

func TestCoverStaysWithinItsLimit(t *testing.T) {
	random, c := rand.New(rand.NewPCG(1, 2)), cover{limit: 64}
	var added []api.Range
	for off := int64(0); len(added) < 5000; {
		r := api.Range{Offset: off + random.Int64N(2)<<random.IntN(30), Length: 512}
		added, off = append(added, r), r.Offset+r.Length
		if c.add(r.Offset, r.Length); len(c.ranges) > c.limit {
			t.Fatalf("%d ranges", len(c.ranges))
		}
	}
	for _, r := range added {
		if !slices.ContainsFunc(c.ranges, func(by api.Range) bool { return by.Offset <= r.Offset && r.Offset+r.Length <= by.Offset+by.Length }) {
			t.Fatalf("%v is not covered", r)
		}
	}
	for i, r := range c.ranges[1:] {
		if before := c.ranges[i]; before.Offset+before.Length >= r.Offset {
			t.Fatalf("%v follows %v", r, before)
		}
	}
}
