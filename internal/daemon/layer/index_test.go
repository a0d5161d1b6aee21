package layer

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/testkit/memdisk"
)

// stack has layers of either kind and of several sizes, with a few pieces each.
func stack(t *testing.T, rng *rand.Rand, depth int) (top *shared, plain view) {
	f := testFixture(t)
	for range depth {
		size := int64(2*regionSize + 512*rng.IntN(4096))
		record := f.named(catalog.Layer{ID: catalog.NewID(), Format: catalog.Qcow2})
		must(t, backend.CreateQcow2(record.Backend, backend.ImageInfo{Size: size, Subclusters: rng.IntN(3) > 0}))
		file, err := backend.Open(record.Backend, backend.Options{})
		must(t, err)
		stored, disk := make([]byte, file.Size()), memdisk.New(file.Size())
		must(t, file.Read(stored, 0))
		must(t, file.Close())
		must(t, disk.Write(stored, 0))
		opened, err := newImage(record, disk, memdisk.New(size), false)
		must(t, err)
		for range rng.IntN(4) {
			p := bytes.Repeat([]byte{1}, 1+rng.IntN(1<<rng.IntN(18)))
			must(t, opened.view.Write(p, regionSize-1<<18+rng.Int64N(1<<19)))
		}
		top, plain = &shared{image: opened, parent: top}, slices.Insert(plain, 0, link{image: opened})
	}
	return top, plain
}

func TestIndexFindsWhatAWalkFinds(t *testing.T) {
	for seed := range uint64(4) {
		top, plain := stack(t, rand.New(rand.NewPCG(seed, 1)), 2*minIndexed)
		fast := slices.Clone(plain)
		fast[0].index = top.newIndex()
		if seed%2 == 1 { // the regions share one place
			fast[0].index.regions = fast[0].index.regions[:1]
		}
		for _, depth := range []int{len(plain), 3} {
			for off := int64(0); off < 3*regionSize; {
				got, run, err := fast[:depth].resolve(off, 3*regionSize-off)
				must(t, err)
				if again, same, ok := fast[:depth].resolveCached(off, run); again != got || same != run || !ok {
					t.Fatalf("seed %d: memory has another answer at %d", seed, off)
				}
				for end := off + run; off < end; off += run {
					var want *link
					want, run, err = plain[:depth].resolve(off, end-off)
					if err != nil || (want == nil) != (got == nil) || want != nil && want.image != got.image {
						t.Fatalf("seed %d: the index gives another layer at %d: %v", seed, off, err)
					}
				}
			}
		}
	}
}

func TestIndexSkipsEveryLayerOverAHole(t *testing.T) {
	top, plain := stack(t, rand.New(rand.NewPCG(1, 2)), minIndexed)
	x := top.newIndex()
	if skip, run := x.find(0, 1<<20); skip != len(plain) || run != 1<<20 {
		t.Errorf("it skips %d layers for %d bytes", skip, run)
	}
	other := top.newIndex()
	for range maxIndexBytes / regionOverhead {
		(&region{home: other.home(0)}).admit()
	}
	if _, _, ok := x.findCached(0, 1); ok || indexed.bytes > maxIndexBytes {
		t.Error("the index is not bounded")
	}
}
