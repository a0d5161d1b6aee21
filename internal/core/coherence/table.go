package coherence

import (
	"math/bits"
	"slices"
	"sync/atomic"
)

const (
	pageBlocks = 8
	// pageBytes is about what one page costs, with its place in the index.
	pageBytes = 128
	// minPages are granted to every table, whatever the budget.
	minPages = 8
	regions  = 2048
	// A longer write, which is a trim, is recorded by region.
	maxExactBlocks = 16384
	samples        = 4
)

type page struct {
	number   int64
	versions [pageBlocks]uint64
}

func (p *page) newest() uint64 { return slices.Max(p.versions[:]) }

// budget bounds the pages of all the tables of a node.
type budget struct {
	limit         int64
	pages, tables atomic.Int64
}

// table knows when each block of a layer was last written, in bounded memory.
// The answer is exact for recent writes and too late for the others, which can
// cost a hit and never admits a stale copy.
type table struct {
	budget *budget
	pages  []page
	index  map[int64]int // of pages, by number
	// floors has, for each region, the newest write that no page remembers.
	// It is nil until there is one. If the layer grows, regions wrap around.
	floors      []uint64
	regionShift int
	sampler     uint64
}

func newTable(b *budget, blocks int64) *table {
	b.tables.Add(1)
	return &table{budget: b, index: map[int64]int{}, regionShift: max(3, bits.Len64(uint64(blocks)/regions))}
}

func (t *table) release() {
	t.budget.tables.Add(-1)
	t.budget.pages.Add(-int64(len(t.pages)))
}

// last is no earlier than the last write to a block, or 0 if there was none.
func (t *table) last(block int64) uint64 {
	if i, ok := t.index[block/pageBlocks]; ok && t.pages[i].versions[block%pageBlocks] != 0 {
		return t.pages[i].versions[block%pageBlocks]
	}
	if t.floors == nil {
		return 0
	}
	return t.floors[block>>t.regionShift%regions]
}

// record notes a write to the blocks from first up to end. Versions must rise.
func (t *table) record(first, end int64, version uint64) {
	if end-first > maxExactBlocks {
		t.recordByRegion(first, end, version)
		return
	}
	for block := first; block < end; {
		p := t.page(block / pageBlocks)
		for ; block < end && block/pageBlocks == p.number; block++ {
			p.versions[block%pageBlocks] = version
		}
	}
}

// page finds a page or adds it.
func (t *table) page(number int64) *page {
	i, ok := t.index[number]
	if !ok {
		t.makeRoom()
		t.budget.pages.Add(1)
		i = len(t.pages)
		t.pages, t.index[number] = append(t.pages, page{number: number}), i
	}
	return &t.pages[i]
}

func (t *table) recordByRegion(first, end int64, version uint64) {
	from := first >> t.regionShift
	for region := from; region <= (end-1)>>t.regionShift && region < from+regions; region++ {
		t.raise(region, version)
	}
	for i := len(t.pages) - 1; i >= 0; i-- {
		if number := t.pages[i].number; number >= first/pageBlocks && number <= (end-1)/pageBlocks {
			t.forget(i)
		}
	}
}

func (t *table) raise(region int64, version uint64) {
	if t.floors == nil {
		t.floors = make([]uint64, regions)
	}
	t.floors[region%regions] = max(t.floors[region%regions], version)
}

// forget puts the last page in the place of page i.
func (t *table) forget(i int) {
	p, last := t.pages[i], len(t.pages)-1
	t.raise(p.number*pageBlocks>>t.regionShift, p.newest())
	t.pages[i], t.index[t.pages[last].number] = t.pages[last], i
	t.pages = t.pages[:last]
	delete(t.index, p.number)
	t.budget.pages.Add(-1)
}

// makeRoom gives up a page if the budget is spent, and a second one if this
// table has more than its share, so that a newer table can grow.
func (t *table) makeRoom() {
	b, n := t.budget, int64(len(t.pages))
	spare, share := b.limit-b.pages.Load(), b.limit/b.tables.Load()
	switch {
	case n < minPages:
	case spare <= 0:
		t.forgetOld()
		if n > share {
			t.forgetOld()
		}
	case spare <= b.limit/16 && n > share: // leave the last of it to the others
		t.forgetOld()
	}
	if len(t.pages) < cap(t.pages)/3 { // both keep the memory of their largest size
		t.pages = slices.Clone(t.pages)
		t.reindex()
	}
}

func (t *table) reindex() {
	t.index = make(map[int64]int, len(t.pages))
	for i := range t.pages {
		t.index[t.pages[i].number] = i
	}
}

// forgetOld forgets the oldest of a few pages, from a place that is scattered but repeatable.
func (t *table) forgetOld() {
	t.sampler += 0x9e3779b97f4a7c15
	start, _ := bits.Mul64(t.sampler, uint64(len(t.pages)))
	oldest := int(start)
	for n := 1; n < samples; n++ {
		if i := (int(start) + n) % len(t.pages); t.pages[i].newest() < t.pages[oldest].newest() {
			oldest = i
		}
	}
	t.forget(oldest)
}
