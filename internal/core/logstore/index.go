package logstore

import (
	"math"
	"slices"
	"sort"
)

const (
	// A leaf grows by leafStep entries and splits beyond leafSize, so little of it is ever unused.
	leafSize, leafStep = 128, 8
	maxPosition        = 1 << 48
)

// entry says that the newest change from off on is a piece of the batch number. It takes 24 bytes.
type entry struct {
	off            int64
	length, number uint32
	// place has the piece's position in the stream, and in its low 16 bits the size.
	place uint64
}

func (e entry) end() int64 { return e.off + int64(e.length) }
func (e entry) pos() int64 { return int64(e.place >> 16) }
func (e entry) size() int  { return int(uint16(e.place)) }

func (e entry) clip(off, end int64) entry {
	off, end = max(off, e.off), min(end, e.end())
	e.off, e.length = off, uint32(end-off)
	return e
}

// leaf is never empty. None of its entries is from before the batch oldest.
type leaf struct {
	entries []entry
	oldest  uint32
}

// index is the net effect of a log: sorted, and with no overlap. Entries of
// batches that were dropped mean nothing, and stay until tidy comes by.
type index struct {
	leaves []*leaf
	tidyAt int
}

// find returns the first entry that ends after off.
func (x *index) find(off int64) (l, i int) {
	l = sort.Search(len(x.leaves), func(l int) bool {
		entries := x.leaves[l].entries
		return entries[len(entries)-1].end() > off
	})
	if l == len(x.leaves) {
		return l, 0
	}
	entries := x.leaves[l].entries
	return l, sort.Search(len(entries), func(i int) bool { return entries[i].end() > off })
}

// put lays e over the index.
func (x *index) put(e entry) {
	for {
		l, i := x.find(e.off)
		if l == len(x.leaves) || x.leaves[l].entries[i].off >= e.end() {
			x.insert(l, i, e)
			return
		}
		f := x.leaves[l]
		switch old := f.entries[i]; {
		case old.off < e.off:
			if f.entries[i] = old.clip(0, e.off); old.end() > e.end() {
				x.insert(l, i+1, old.clip(e.end(), math.MaxInt64))
			}
		case old.end() > e.end():
			f.entries[i] = old.clip(e.end(), math.MaxInt64)
		case old.end() == e.end():
			f.entries[i] = e
			return
		default:
			j := i + 1
			for j < len(f.entries) && f.entries[j].end() <= e.end() {
				j++
			}
			x.keep(l, slices.Delete(f.entries, i, j))
		}
	}
}

func (x *index) insert(l, i int, e entry) {
	switch {
	case len(x.leaves) == 0:
		x.leaves = append(x.leaves, &leaf{oldest: e.number})
	case l == len(x.leaves):
		l, i = l-1, len(x.leaves[l-1].entries)
	}
	f := x.leaves[l]
	if len(f.entries) == cap(f.entries) {
		f.entries = fitted(f.entries)
	}
	f.entries, f.oldest = slices.Insert(f.entries, i, e), min(f.oldest, e.number)
	if half := len(f.entries) / 2; len(f.entries) > leafSize {
		x.leaves = slices.Insert(x.leaves, l+1, &leaf{fitted(f.entries[half:]), f.oldest})
		f.entries = fitted(f.entries[:half])
	}
}

func fitted(entries []entry) []entry {
	return append(make([]entry, 0, len(entries)+leafStep), entries...)
}

// keep leaves leaf l with fewer entries, and joins it to the next if both are small.
func (x *index) keep(l int, entries []entry) {
	f := x.leaves[l]
	switch {
	case len(entries) == 0:
		x.leaves = slices.Delete(x.leaves, l, l+1)
	case l+1 < len(x.leaves) && len(entries)+len(x.leaves[l+1].entries) <= leafSize/2:
		next := x.leaves[l+1]
		f.entries, f.oldest = slices.Concat(entries, next.entries), min(f.oldest, next.oldest)
		x.leaves = slices.Delete(x.leaves, l+1, l+2)
	case cap(entries)-len(entries) > 2*leafStep:
		f.entries = fitted(entries)
	default:
		f.entries = entries
	}
}

// tidy removes the entries up to batch flushed from the next few leaves.
func (x *index) tidy(flushed uint64, leaves int) {
	for range min(leaves, len(x.leaves)) {
		if len(x.leaves) == 0 {
			return
		}
		x.tidyAt = (x.tidyAt + 1) % len(x.leaves)
		f := x.leaves[x.tidyAt]
		if uint64(f.oldest) > flushed {
			continue
		}
		entries := slices.DeleteFunc(f.entries, func(e entry) bool { return uint64(e.number) <= flushed })
		f.oldest = math.MaxUint32
		for _, e := range entries {
			f.oldest = min(f.oldest, e.number)
		}
		x.keep(x.tidyAt, entries)
	}
}

// scan gives take the entries from off to end whose batches are after one and
// up to another, until it refuses one or leaves have been looked at. It returns where it stopped.
func (x *index) scan(off, end int64, after, upTo uint64, leaves int, take func(entry) bool) (next int64) {
	l, i := x.find(off)
	for ; l < len(x.leaves); l, i, leaves = l+1, 0, leaves-1 {
		f := x.leaves[l]
		switch first := f.entries[i].off; {
		case first >= end:
			return end
		case leaves == 0:
			return first
		case uint64(f.oldest) > upTo:
			continue
		}
		for _, e := range f.entries[i:] {
			if e.off >= end {
				return end
			}
			if number := uint64(e.number); number > after && number <= upTo && !take(e.clip(off, end)) {
				return max(off, e.off)
			}
		}
	}
	return end
}
