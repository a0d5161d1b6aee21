// Package versions tells the owner of an open layer when each block was last
// written, in bounded memory. The answer is exact for recent writes and too
// late for the others, which can cost a hit and never admits a stale copy.
package versions

import (
	"math/bits"
	"slices"
	"sync/atomic"
)

const (
	pageBlocks = 8
	// PageBytes is about what one page costs in a Go map.
	PageBytes = 128
	// minPages are granted to every table, whatever the budget.
	minPages = 8
	regions  = 2048
	// A longer write, which is a trim, is recorded by region.
	maxExactBlocks = 16384
	samples        = 4
)

type page [pageBlocks]uint64

func (p *page) newest() uint64 { return slices.Max(p[:]) }

// Budget bounds the pages of all the tables of a node.
type Budget struct {
	limit         int64
	pages, tables atomic.Int64
}

// NewBudget takes a size in bytes.
func NewBudget(bytes int64) *Budget { return &Budget{limit: bytes / PageBytes} }

// Pages is the limit.
func (b *Budget) Pages() int { return int(b.limit) }

// Table is one layer's record. Only Last is safe for concurrent use, and only with itself.
type Table struct {
	budget *Budget
	pages  map[int64]page
	peak   int // a map keeps the memory of its largest size
	// floors has, for each region, the newest write that no page remembers.
	// It is nil until there is one. If the layer grows, regions wrap around.
	floors      []uint64
	regionShift int
}

// New returns the table of a layer of this many blocks, none of them written.
func New(budget *Budget, blocks int64) *Table {
	budget.tables.Add(1)
	return &Table{budget: budget, pages: map[int64]page{}, regionShift: max(3, bits.Len64(uint64(blocks)/regions))}
}

// Release returns the table's share of the budget. Last still works.
func (t *Table) Release() {
	t.budget.tables.Add(-1)
	t.budget.pages.Add(-int64(len(t.pages)))
}

// Pages is the table's present size.
func (t *Table) Pages() int { return len(t.pages) }

// Last is no earlier than the last write to a block, or 0 if there was none.
func (t *Table) Last(block int64) uint64 {
	last := t.pages[block/pageBlocks][block%pageBlocks]
	if last == 0 && t.floors != nil {
		return t.floors[block>>t.regionShift%regions]
	}
	return last
}

// Record notes a write to the blocks from first up to end. Versions must rise.
func (t *Table) Record(first, end int64, version uint64) {
	if end-first > maxExactBlocks {
		t.recordByRegion(first, end, version)
		return
	}
	for block := first; block < end; {
		number := block / pageBlocks
		p, ok := t.pages[number]
		if !ok {
			t.makeRoom()
			t.budget.pages.Add(1)
		}
		for ; block < end && block/pageBlocks == number; block++ {
			p[block%pageBlocks] = version
		}
		t.pages[number] = p
	}
}

func (t *Table) recordByRegion(first, end int64, version uint64) {
	from := first >> t.regionShift
	for region := from; region <= (end-1)>>t.regionShift && region < from+regions; region++ {
		t.raise(region, version)
	}
	for number := range t.pages {
		if number >= first/pageBlocks && number <= (end-1)/pageBlocks {
			t.forget(number)
		}
	}
}

func (t *Table) raise(region int64, version uint64) {
	if t.floors == nil {
		t.floors = make([]uint64, regions)
	}
	t.floors[region%regions] = max(t.floors[region%regions], version)
}

func (t *Table) forget(number int64) {
	p := t.pages[number]
	t.raise(number*pageBlocks>>t.regionShift, p.newest())
	delete(t.pages, number)
	t.budget.pages.Add(-1)
}

// makeRoom gives up a page if the budget is spent, and a second one if this
// table has more than its share, so that a newer table can grow.
func (t *Table) makeRoom() {
	b, n := t.budget, int64(len(t.pages))
	t.peak = max(t.peak, len(t.pages))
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
	if len(t.pages) < t.peak/2 {
		smaller := make(map[int64]page, len(t.pages))
		for number, p := range t.pages {
			smaller[number] = p
		}
		t.pages, t.peak = smaller, len(smaller)
	}
}

// forgetOld forgets the oldest of a few pages, taken in the map's random order.
func (t *Table) forgetOld() {
	oldest, version, n := int64(0), ^uint64(0), 0
	for number, p := range t.pages {
		if v := p.newest(); v <= version {
			oldest, version = number, v
		}
		if n++; n == samples {
			break
		}
	}
	t.forget(oldest)
}
