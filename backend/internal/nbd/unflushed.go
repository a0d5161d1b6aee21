package nbd

import (
	"slices"
	"sort"
	"sync"

	"github.com/cardd/cardd/internal/leaf/pagebuf"
)

// maxUnflushed is the memory that copies of unflushed writes may fill before
// the next write has to flush. Writes already running can add to it.
const maxUnflushed = 64 << 20

// change is an acknowledged write, or if data is nil, a zeroed range.
type change struct {
	off, length int64
	data        []byte
	buffer      *pagebuf.Buffer
	// void marks a discarded range instead. It hides older changes, and is not repeated.
	void bool
}

func (c change) cost() int { return max(cap(c.data), pagebuf.Align) }

// unflushed remembers what a server that restarts may forget.
type unflushed struct {
	mu      sync.Mutex
	changes []change
	bytes   int
}

func (u *unflushed) add(off, length int64, data []byte) {
	c := change{off: off, length: length}
	if data != nil {
		c.buffer = pagebuf.Get(len(data))
		c.data = c.buffer.Bytes
		copy(c.data, data)
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	u.changes = append(u.changes, c)
	u.bytes += c.cost()
}

// void keeps what was changed in the range so far from being repeated.
func (u *unflushed) void(off, length int64) {
	u.mu.Lock()
	defer u.mu.Unlock()
	if slices.ContainsFunc(u.changes, func(c change) bool { return !c.void && c.off < off+length && off < c.off+c.length }) {
		c := change{off: off, length: length, void: true}
		u.changes = append(u.changes, c)
		u.bytes += c.cost()
	}
}

func (u *unflushed) usage() (count, bytes int) {
	u.mu.Lock()
	defer u.mu.Unlock()
	return len(u.changes), u.bytes
}

// forget drops the oldest count changes.
func (u *unflushed) forget(count int) {
	u.mu.Lock()
	defer u.mu.Unlock()
	for _, c := range u.changes[:count] {
		u.bytes -= c.cost()
		if c.buffer != nil {
			c.buffer.Release()
		}
	}
	u.changes = slices.Delete(u.changes, 0, count)
}

// newest returns the last change to each byte. A replay of these can stop
// anywhere without having put older data over newer.
func (u *unflushed) newest() (pieces []change) {
	u.mu.Lock()
	defer u.mu.Unlock()
	var covered []span // sorted and disjoint
	for _, c := range slices.Backward(u.changes) {
		keep := func(start, end int64) {
			if start >= end || c.void {
				return
			}
			piece := change{off: start, length: end - start}
			if c.data != nil {
				piece.data = c.data[start-c.off : end-c.off]
			}
			pieces = append(pieces, piece)
		}
		at, end := c.off, c.off+c.length
		merged := span{at, end}
		first := sort.Search(len(covered), func(i int) bool { return covered[i].end >= c.off })
		last := first
		for ; last < len(covered) && covered[last].start <= end; last++ {
			keep(at, covered[last].start)
			at = covered[last].end
			merged = span{min(merged.start, covered[last].start), max(merged.end, at)}
		}
		keep(at, end)
		covered = slices.Replace(covered, first, last, merged)
	}
	return pieces
}
