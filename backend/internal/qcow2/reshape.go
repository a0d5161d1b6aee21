package qcow2

import (
	"slices"

	"github.com/cardd/cardd/backend/internal/disk"
	"github.com/cardd/cardd/internal/leaf/pagebuf"
)

// Absorb makes this layer hold every cluster that the range touches, with the
// content that the view shows.
func (q *Image) Absorb(off, length int64) error {
	if err := q.checkWrite(off, length); err != nil || length == 0 {
		return err
	}
	end := disk.RoundUp(off+length, q.clusterSize)
	for off = disk.RoundDown(off, q.clusterSize); off < end; {
		n, err := q.absorbSome(off, q.inSlice(off, end-off))
		if err != nil {
			return err
		}
		off += n
	}
	return nil
}

// absorbSome deals with the first n bytes of a range of whole clusters.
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
	hole := !mapped && zeros >= q.clusterSize
	if n = min(n, pagebuf.Max); hole {
		n = disk.RoundDown(zeros, q.clusterSize)
	}
	claim, err := q.lock(off, n, true)
	if err != nil {
		return 0, err
	}
	defer claim.Unlock()
	old, err := q.entries(off, n)
	if err != nil {
		return 0, err
	}
	next := slices.Clone(old)
	for i, e := range old {
		if !e.held() {
			next[i] = q.zeros()
		}
	}
	if hole {
		return n, q.remap(off, old, next, nil)
	}
	return n, q.copyUp(off, old, next)
}

// copyUp stores the backing disk's data for the clusters that old does not
// hold. Where that is all zeros, next stands as it is.
func (q *Image) copyUp(off int64, old, next []entry) error {
	q.allocating <- struct{}{}
	defer func() { <-q.allocating }()
	buffer := pagebuf.Get(len(old) << q.clusterBits)
	defer buffer.Release()
	if err := readPadded(q.backing, buffer.Bytes, off); err != nil {
		return err
	}
	var data []int
	for i, e := range old {
		if !e.held() && !allZero(buffer.Bytes[i<<q.clusterBits:][:q.clusterSize]) {
			next[i], data = wantCluster, append(data, i)
		}
	}
	return q.remap(off, old, next, func() (bool, error) {
		targets := make([]entry, len(next))
		for _, i := range data {
			targets[i] = next[i]
		}
		return len(data) > 0, q.writeRuns(targets, buffer.Bytes, off)
	})
}

// Rebase durably names another backing file, and reads from backing from then
// on. When it returns nil, the old backing disk is no longer in use.
func (q *Image) Rebase(backing disk.Disk, file, format string) error {
	q.reshapeMu.Lock()
	defer q.reshapeMu.Unlock()
	if err := q.checkWrite(0, 0); err != nil {
		return err
	}
	if err := q.renameBacking(file, format); err != nil {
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

func (q *Image) renameBacking(file, format string) error {
	q.headerMu.Lock()
	defer q.headerMu.Unlock()
	next, sector, err := q.header.Load().withBacking(file, format)
	if err != nil {
		return err
	}
	if at := next.u64(atBackingOffset); at+int64(len(file)) > sectorSize {
		if err := q.file.Write([]byte(file), at); err != nil {
			return err
		}
	}
	return q.switchHeader(next, sector)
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
	if err := checkSize(size, q.clusterSize); err != nil {
		return err
	}
	if err := q.growL1(l1Entries(size, q.clusterSize)); err != nil {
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
