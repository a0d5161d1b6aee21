package device

import (
	"time"

	"github.com/cardd/cardd/internal/core/extents"
)

// A merge writes a file while others read it. Its header counts the beginnings
// and ends of merges, so the count is odd during one. A reader that has seen it
// odd, or change, no longer trusts the pages of the map that it keeps.

// bornMerging is the count of a file that was made for a merge, and of no other. All its readers know.
const bornMerging = 1

// BeginMerge comes before a merge changes the file's map. Readers know of it after the time that it returns.
func (f *file) BeginMerge() (time.Duration, error) {
	if f.tree.Load().Merges == bornMerging {
		return 0, nil
	}
	return f.d.timing.readerLease * 5 / 4, f.countMerge(1)
}

// EndMerge follows the last such change.
func (f *file) EndMerge() error {
	f.tidying.Lock()
	defer f.tidying.Unlock()
	f.note(func() { clear(f.suspects) })
	return f.countMerge(0)
}

func (f *file) countMerge(parity uint64) error {
	if f.tree.Load().Merges%2 == parity {
		return nil
	}
	return f.changing(0, 0, func(m *mount) error {
		f.providing.Lock()
		defer f.providing.Unlock()
		t := *f.tree.Load()
		if t.Merges++; t.Merges == bornMerging {
			t.Merges += 2
		}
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

// Refresh lets a reader see what a merge has appended.
func (f *file) Refresh() error {
	m, err := f.medium()
	if err != nil || f.s != nil {
		return err
	}
	f.paging.Lock()
	defer f.paging.Unlock()
	t, err := readTree(m, f.entry)
	if err != nil {
		return f.explain("its head", err)
	}
	f.noteMerges(t.Header)
	f.tree.Store(&t)
	return nil
}

func (f *file) noteMerges(now extents.Header) {
	if known := f.tree.Load(); now.Merges%2 == 1 || known != nil && known.Merges != now.Merges {
		f.shifting.Store(true)
	}
}

// place is where a part of a file lay when it was read.
type place struct{ done, n, at int64 }

// unmoved reads the map anew, and reports whether the range from off still lies in those places.
func (f *file) unmoved(off int64, places []place) (bool, error) {
	m, err := f.medium()
	if err != nil {
		return false, err
	}
	fresh := int64(-1)
	for _, was := range places {
		if page, _ := entryOf((off + was.done) / m.ExtentSize); page != fresh {
			if err := f.reload(m, page); err != nil {
				return false, err
			}
			fresh = page
		}
		if n, at, err := f.locate(m, off+was.done, was.n); err != nil || n != was.n || at != was.at {
			return false, err
		}
	}
	return true, nil
}

func (f *file) reload(m *mount, page int64) error {
	f.paging.Lock()
	defer f.paging.Unlock()
	_, err := f.fetch(m, page)
	return err
}
