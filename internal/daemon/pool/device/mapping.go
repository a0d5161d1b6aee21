package device

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/extents"
)

const (
	// maxPages bounds the maps that a node keeps in RAM to 32 MiB, and one page for each open file.
	maxPages = 32 << 20 / extents.PageSize
	// A file that is written from start to end is given up to an eighth of its length, and
	// maxAhead bytes, with one write of its map.
	maxAhead = 8 << 20
)

// mapping is the part of a file's map that is in RAM. A page in it never changes.
type mapping struct {
	// providing is held to change the map, which may wait for space. Paging
	// is held, inside it, to read or write a page.
	providing, paging sync.Mutex

	cache sync.RWMutex
	pages map[int64]*extents.Map
	// doubtful has, for each page whose last write failed, the extents of zeros that only
	// the device's copy may name. Such a page stays in RAM, and its extents in the hand.
	doubtful map[int64]extents.Runs
	// fresh are the extents that the map has gained since the last flush.
	fresh extents.Runs

	// allowance is how many extents the file may take from the pool's reserve.
	allowance atomic.Int32
}

func (f *file) cached(n int64) *extents.Map {
	f.cache.RLock()
	defer f.cache.RUnlock()
	return f.pages[n]
}

func (f *file) page(m *mount, n int64) (*extents.Map, error) {
	if entries := f.cached(n); entries != nil {
		return entries, nil
	}
	f.paging.Lock()
	defer f.paging.Unlock()
	return f.load(m, n)
}

// load needs f.paging.
func (f *file) load(m *mount, n int64) (*extents.Map, error) {
	if entries := f.cached(n); entries != nil {
		return entries, nil
	}
	return f.fetch(m, n)
}

// fetch is load from the device.
func (f *file) fetch(m *mount, n int64) (*extents.Map, error) {
	entries, err := f.tree.Load().readPage(m.medium, n)
	if err != nil {
		return nil, f.explain(fmt.Sprint("page ", n, " of its map"), err)
	}
	f.keep(n, entries)
	return entries, nil
}

func (f *file) keep(n int64, entries *extents.Map) {
	f.cache.Lock()
	defer f.cache.Unlock()
	if f.lost.Load() != nil {
		return
	}
	if f.pages == nil {
		f.pages = map[int64]*extents.Map{}
	}
	before := len(f.pages)
	f.pages[n] = entries
	for other := range f.pages { // in no order
		if f.d.pages.Load()+int64(len(f.pages)-before) <= maxPages {
			break
		}
		if other != n && f.doubtful[other] == nil {
			delete(f.pages, other)
		}
	}
	f.d.pages.Add(int64(len(f.pages) - before))
}

// written notes how a write of a page went, which put some extents in or took them out.
func (f *file) written(n int64, changed extents.Runs, err error) {
	f.cache.Lock()
	defer f.cache.Unlock()
	if err != nil && f.lost.Load() == nil {
		if f.doubtful == nil {
			f.doubtful = map[int64]extents.Runs{}
		}
		f.doubtful[n] = f.doubtful[n].Plus(changed)
		return
	}
	if err == nil {
		changed = nil
	}
	f.s.forget(extents.Holding{Extents: changed.Plus(f.doubtful[n])})
	delete(f.doubtful, n)
}

func (f *file) dropPages() (doubtful extents.Runs) {
	f.cache.Lock()
	defer f.cache.Unlock()
	f.d.pages.Add(-int64(len(f.pages)))
	for _, set := range f.doubtful {
		doubtful = doubtful.Plus(set)
	}
	f.pages, f.doubtful = nil, nil
	return doubtful
}

func (f *file) takeFresh() (fresh extents.Runs) {
	f.cache.Lock()
	defer f.cache.Unlock()
	fresh, f.fresh = f.fresh, nil
	return fresh
}

func (f *file) addFresh(set extents.Runs) {
	f.cache.Lock()
	f.fresh = f.fresh.Plus(set)
	f.cache.Unlock()
	if f.lost.Load() != nil {
		f.s.forget(extents.Holding{Extents: f.takeFresh()})
	}
}

// locate describes the first n bytes of a range: they lie at that offset of the device, or with 0 are a hole.
func (f *file) locate(m *mount, off, length int64) (n, at int64, err error) {
	page, i := entryOf(off / m.ExtentSize)
	if length == 0 {
		return 0, 0, nil
	}
	entries, err := f.page(m, page)
	if err != nil {
		return 0, 0, err
	}
	skip, step := off%m.ExtentSize, uint32(0)
	if entries[i] != 0 {
		at, step = m.Offset(entries[i])+skip, 1
	}
	for n = m.ExtentSize - skip; n < length && i+1 < extents.MapEntries && entries[i+1] == entries[i]+step; i++ {
		n += m.ExtentSize
	}
	return min(n, length), at, nil
}

// provide fills the holes of a range within one page of the map.
//
// The entry needs no flush before the data. If a power cut keeps only the entry,
// the extent is zeros; if only the data, the extent is still in this node's hand.
func (f *file) provide(m *mount, off, length int64) error {
	f.providing.Lock()
	defer f.providing.Unlock()
	for index, end := off/m.ExtentSize, (off+length-1)/m.ExtentSize+1; index < end; index++ {
		n, i := entryOf(index)
		entries, err := f.page(m, n)
		if err != nil {
			return err
		}
		if entries[i] != 0 {
			continue
		}
		wanted := end - index
		if i == 0 || entries[i-1] != 0 {
			wanted = max(wanted, min(index/8, maxAhead/m.ExtentSize, (f.Size()-1)/m.ExtentSize+1-index))
		}
		holes := entries[i:min(i+wanted, extents.MapEntries)]
		if filled := slices.IndexFunc(holes, func(extent uint32) bool { return extent != 0 }); filled >= 0 {
			holes = holes[:filled]
		}
		taken, err := f.take(len(holes))
		if err != nil {
			return err
		}
		err = f.edit(m, n, entries, func(entries *extents.Map) extents.Runs {
			copy(entries[i:], slices.Collect(taken.All()))
			return taken
		})
		if err != nil {
			return err
		}
		f.addFresh(taken)
	}
	return nil
}

func (f *file) take(n int) (extents.Runs, error) {
	if f.entry.Kind == extents.Description {
		return f.s.take(1, true)
	}
	defer func(began time.Duration) { f.d.waited.Add(int64(f.d.now() - began)) }(f.d.now())
	if f.allowance.Load() > 0 && f.allowance.Add(-1) >= 0 {
		return f.s.take(1, true)
	}
	return f.s.take(n, false)
}

// Spend repeats work that failed for lack of space, with extents of the pool's
// reserve. It is for the tables that a trim or a flush needs, so no other write may run beside it.
func (f *file) Spend(work func() error) (err error) {
	const step, maxSteps = 2, 64
	defer f.allowance.Store(0)
	for range maxSteps {
		f.allowance.Store(step)
		if err = work(); err == nil || f.allowance.Load() > 0 {
			break
		}
	}
	return err
}

// edit changes a page of the map: it fills holes, or takes out extents of zeros,
// and returns those extents. After a failure each entry that it changed counts as
// a hole, which reads the same. It needs f.providing, under which before was read.
func (f *file) edit(m *mount, n int64, before *extents.Map, change func(*extents.Map) extents.Runs) error {
	f.paging.Lock()
	defer f.paging.Unlock()
	after := new(*before)
	changed := change(after)
	if len(changed) == 0 {
		return nil
	}
	err := f.tree.Load().writePage(m.medium, n, after)
	for i := range after {
		if err != nil && after[i] != before[i] {
			after[i] = 0
		}
	}
	f.written(n, changed, err)
	f.keep(n, after)
	return err
}

// Grow implements backend.Grower. Every page of the map is written before the
// file reaches it, so that a page of zeros is damage and never a hole.
func (f *file) Grow(size int64) error {
	return f.changing(0, 0, func(m *mount) error {
		f.providing.Lock()
		defer f.providing.Unlock()
		t := *f.tree.Load()
		switch {
		case size <= t.Size:
			return nil
		case size > t.MaxFile():
			return fmt.Errorf("%w: a layer of this pool holds at most %d bytes", backend.ErrNoSpace, t.MaxFile())
		}
		if first, end := t.MapPages(t.Size), t.MapPages(size); first < end {
			if err := f.lengthenMap(m, &t, first, end); err != nil {
				return err
			}
		}
		t.Size = size
		if err := t.writeHeader(m.medium); err != nil {
			return err
		}
		if err := f.flush(); err != nil {
			return err
		}
		f.tree.Store(&t)
		return nil
	})
}

func (f *file) lengthenMap(m *mount, t *tree, first, end int64) error {
	for n := first; n < end; n++ {
		if !t.hasPage(n) {
			taken, err := f.take(1)
			if err != nil {
				return err
			}
			t.root = append(slices.Clip(t.root), taken[0].Start)
			err = t.writeRoot(m.medium)
			if f.written(extents.RootPage, taken, err); err != nil {
				return err
			}
			f.addFresh(taken)
			f.tree.Store(new(*t))
		}
		if err := t.writePage(m.medium, n, new(extents.Map)); err != nil {
			return err
		}
	}
	return f.flush()
}
