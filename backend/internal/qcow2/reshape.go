package qcow2

import (
	"slices"

	"github.com/cardd/cardd/backend/internal/disk"
	"github.com/cardd/cardd/internal/leaf/pagebuf"
)

// Absorb makes this layer hold every subcluster that the range touches, with the
// content that the view shows.
func (q *Image) Absorb(off, length int64) error {
	if err := q.checkWrite(off, length); err != nil || length == 0 {
		return err
	}
	end := disk.RoundUp(off+length, q.subSize())
	for off = disk.RoundDown(off, q.subSize()); off < end; {
		n, err := q.absorbSome(off, q.inSlice(off, end-off))
		if err != nil {
			return err
		}
		off += n
	}
	return nil
}

// absorbSome deals with the first n bytes of a range of whole subclusters.
func (q *Image) absorbSome(off, length int64) (n int64, err error) {
	n, held, err := q.holds(off, length)
	if err != nil || held {
		return n, err
	}
	// A hole needs no buffer, so it can be taken in a larger step.
	zeros, mapped, err := q.mapped(off, n)
	if err != nil {
		return 0, err
	}
	hole := !mapped && zeros >= q.subSize()
	if n = min(n, pagebuf.Max); hole {
		n = disk.RoundDown(zeros, q.subSize())
	}
	claim, err := q.lock(off, n, true)
	if err != nil {
		return 0, err
	}
	defer claim.Unlock()
	// A write may have come first.
	if n, held, err = q.holds(off, n); err != nil || held {
		return n, err
	}
	old, err := q.mappings(off, n)
	if err != nil {
		return 0, err
	}
	c := change{off: off, old: old, next: slices.Clone(old)}
	if !hole {
		q.allocating <- struct{}{}
		defer func() { <-q.allocating }()
		buffer := pagebuf.Get(int(n))
		defer buffer.Release()
		if err := readPadded(q.backing, buffer.Bytes, off); err != nil {
			return 0, err
		}
		c.p = buffer.Bytes
	}
	for i, piece := range q.pieces(off, n) {
		switch subs := q.touched(piece); {
		case hole || allZero(piece.of(c.p, off)):
			c.next[i] = q.withZeros(old[i], subs)
		case old[i].held() && !old[i].writable():
			return 0, errShared
		default:
			c.next[i] = old[i].withData(subs)
		}
	}
	return n, q.remap(c)
}

// Rebase durably names another backing file, and reads from backing from then
// on. When it returns nil, the old backing disk is no longer in use.
func (q *Image) Rebase(backing disk.Disk, file, format string) error {
	q.reshapeMu.Lock()
	defer q.reshapeMu.Unlock()
	if err := q.checkWrite(0, 0); err != nil {
		return err
	}
	if err := q.rewriteHeader(func(h *header) (*header, []byte, error) { return h.with(file, format, h.log) }); err != nil {
		return err
	}
	claim, err := q.lockAll()
	if err != nil {
		return err
	}
	defer claim.Unlock()
	q.backing = backing
	return nil
}

// Grow durably raises the size. The new bytes read as zeros, even over a
// longer backing disk.
func (q *Image) Grow(size int64) error {
	q.reshapeMu.Lock()
	defer q.reshapeMu.Unlock()
	old := q.Size()
	if size <= old {
		return nil
	}
	if err := q.checkWrite(0, 0); err != nil {
		return err
	}
	if err := q.header.Load().checkSize(size); err != nil {
		return err
	}
	if err := q.growL1(q.header.Load().l1Entries(size)); err != nil {
		return err
	}
	if err := q.trim(old, disk.RoundUp(size, q.clusterSize)-old); err != nil {
		return err
	}
	if err := q.editHeader(func(fixed []byte) { be.PutUint64(fixed[atSize:], uint64(size)) }); err != nil {
		return err
	}
	q.size.Store(size)
	return nil
}

// growL1 writes a longer copy of the L1 table, and switches to it.
func (q *Image) growL1(entries int64) error {
	old := *q.l1.Load()
	if entries <= int64(len(old)) {
		return nil
	}
	claim, err := q.lockAll()
	if err != nil {
		return err
	}
	defer claim.Unlock()
	next := make([]table, entries)
	stored := make([]byte, 8*len(old))
	for i := range old {
		next[i].slices.Store(old[i].slices.Load())
		if off := old[i].offset.Load(); off != 0 {
			next[i].offset.Store(off)
			be.PutUint64(stored[8*i:], uint64(entry(off)|entryOwned))
		}
	}
	oldOffset := q.header.Load().u64(atL1Offset)
	offset, err := q.space.takeContiguous(8 * entries)
	if err != nil {
		return err
	}
	if err := q.file.Write(stored, offset); err != nil {
		q.space.dropRange(offset, 8*entries)
		return err
	}
	err = q.editHeader(func(fixed []byte) {
		be.PutUint32(fixed[atL1Entries:], uint32(entries))
		be.PutUint64(fixed[atL1Offset:], uint64(offset))
	})
	if err != nil {
		return err
	}
	q.l1.Store(&next)
	q.space.dropRange(oldOffset, int64(len(stored)))
	return nil
}
