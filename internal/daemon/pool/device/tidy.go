package device

import (
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/cardd/cardd/internal/core/extents"
	"github.com/cardd/cardd/internal/leaf/pagebuf"
)

const (
	// One call of Tidy gives back up to maxTidied extents, and reads up to maxExamined.
	maxTidied, maxExamined = 16 * extents.MapEntries, 64
	examineStep            = 256 << 10
)

// trimmed remembers the extents of a file that a trim may have left empty.
type trimmed struct {
	noting sync.Mutex
	// suspects is true, by index, for those that are known to be zeros.
	suspects map[int64]bool
	count    atomic.Int64
	tidying  sync.Mutex
}

func (t *trimmed) note(change func()) {
	t.noting.Lock()
	defer t.noting.Unlock()
	if t.suspects == nil {
		t.suspects = map[int64]bool{}
	}
	change()
	if t.count.Store(int64(len(t.suspects))); len(t.suspects) == 0 {
		t.suspects = nil
	}
}

func (f *file) noteTrimmed(off, length int64) {
	size := f.tree.Load().ExtentSize
	f.note(func() {
		for index := off / size; index*size < off+length; index++ {
			f.suspects[index] = f.suspects[index] || off <= index*size && (index+1)*size <= off+length
		}
	})
}

// noteWritten comes before the write. An extent that is written in part may
// still be trimmed to the end, but must then be read.
func (f *file) noteWritten(off, length int64) {
	if f.count.Load() == 0 {
		return
	}
	size := f.tree.Load().ExtentSize
	f.note(func() {
		for index := off / size; index*size < off+length; index++ {
			delete(f.suspects, index)
		}
	})
}

// Untidy reports whether Tidy has work. It does no I/O.
func (f *file) Untidy() bool { return f.count.Load() > 0 }

// Tidy gives back to the pool some of the extents that trims have left empty. It is a write.
func (f *file) Tidy() (err error) {
	f.tidying.Lock()
	defer f.tidying.Unlock()
	if !f.Untidy() {
		return nil
	}
	if err := f.s.enter(); err != nil {
		return err
	}
	defer func() { err = f.s.exit(err) }()
	m, err := f.medium()
	if err != nil {
		return err
	}
	empty, err := f.findEmpty(m)
	if err != nil {
		return err
	}
	wanted := extents.Of(slices.Collect(maps.Values(empty))...)
	// A lost owner's hand keeps its extents until it is inherited.
	if ledger, hand, err := f.s.ledger(f.d.cluster.State()); err != nil || len(wanted.Minus(ledger.InHands().Extents.Minus(hand.Extents))) == 0 {
		return err
	}
	if err := f.flush(); err != nil { // so that they are settled
		return err
	}
	seized, err := f.s.seize(extents.Holding{Extents: wanted})
	if err != nil || seized.Empty() {
		return err
	}
	out, doubtful, err := f.takeOut(m, empty, seized.Extents)
	f.s.place(seized.Extents.Minus(out).Minus(doubtful))
	if err == nil {
		err = f.flush()
	}
	if err != nil {
		f.s.forget(extents.Holding{Extents: out})
		return err
	}
	return f.s.free(extents.Holding{Extents: out})
}

// findEmpty returns extents of zeros, by their index.
func (f *file) findEmpty(m *mount) (map[int64]uint32, error) {
	var indexes []int64
	f.note(func() {
		examined := 0
		for index, known := range f.suspects {
			if !known {
				examined++
			}
			if known || examined <= maxExamined {
				indexes = append(indexes, index)
			}
			if len(indexes) == maxTidied {
				break
			}
		}
	})
	empty := map[int64]uint32{}
	for _, index := range indexes {
		extent, err := f.examine(m, index)
		if err != nil {
			return nil, err
		}
		if extent != 0 {
			empty[index] = extent
		}
	}
	return empty, nil
}

// examine returns a suspect's extent if it is zeros, or else 0.
func (f *file) examine(m *mount, index int64) (uint32, error) {
	defer f.extents.Lock(index, index+1).Unlock()
	page, i := entryOf(index)
	entries, err := f.page(m, page)
	if err != nil {
		return 0, err
	}
	var known, suspect bool
	f.note(func() { known, suspect = f.suspects[index] })
	empty := suspect && entries[i] != 0
	if empty && !known {
		buffer := pagebuf.Get(examineStep)
		defer buffer.Release()
		for off := int64(0); off < m.ExtentSize && empty; off += examineStep {
			if err := m.Read(buffer.Bytes, m.Offset(entries[i])+off); err != nil {
				return 0, err
			}
			empty = extents.Blank(buffer.Bytes)
		}
	}
	f.note(func() {
		if f.suspects[index] = true; !empty {
			delete(f.suspects, index)
		}
	})
	if !empty {
		return 0, nil
	}
	return entries[i], nil
}

// takeOut removes from the map the seized extents that nobody has written
// meanwhile. After a failure, the file keeps track of the doubtful ones.
func (f *file) takeOut(m *mount, empty map[int64]uint32, seized extents.Runs) (out, doubtful extents.Runs, err error) {
	byPage := map[int64][]int64{}
	for index, extent := range empty {
		if page, _ := entryOf(index); seized.Has(extent) {
			byPage[page] = append(byPage[page], index)
		}
	}
	for page, indexes := range byPage {
		set, err := f.takeOutOfPage(m, page, indexes)
		if err != nil {
			return out, set, err
		}
		out = out.Plus(set)
	}
	return out, nil, nil
}

func (f *file) takeOutOfPage(m *mount, page int64, indexes []int64) (out extents.Runs, err error) {
	defer f.extents.Lock(slices.Min(indexes), slices.Max(indexes)+1).Unlock()
	f.providing.Lock()
	defer f.providing.Unlock()
	before, err := f.page(m, page)
	if err != nil {
		return nil, err
	}
	err = f.edit(m, page, before, func(entries *extents.Map) extents.Runs {
		var numbers []uint32
		f.note(func() {
			for _, index := range indexes {
				if _, i := entryOf(index); f.suspects[index] {
					numbers, entries[i] = append(numbers, entries[i]), 0
					delete(f.suspects, index)
				}
			}
		})
		out = extents.Of(numbers...)
		return out
	})
	return out, err
}
