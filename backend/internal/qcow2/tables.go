package qcow2

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/cardd/cardd/backend/internal/disk"
	"github.com/cardd/cardd/internal/leaf/pagebuf"
	"github.com/cardd/cardd/internal/leaf/rangelock"
)

// entry maps one guest cluster. Zero leaves the cluster to the backing disk.
//
//	plain       63 sole user | 62 = 0 | 55-9 file offset | 0 reads as zeros
//	compressed  63 = 0       | 62 = 1 | 61-x further sectors | below x, file offset
//
// where x = 70 - clusterBits. An L1 entry has the plain form, without bit 0.
type entry uint64

const (
	entryOwned      entry = 1 << 63
	entryCompressed entry = 1 << 62
	entryOffset     entry = 0x00ff_ffff_ffff_fe00
	entryZero       entry = 1
)

func (e entry) held() bool       { return e&^entryOwned != 0 }
func (e entry) compressed() bool { return e&entryCompressed != 0 }
func (e entry) zero() bool       { return e&(entryCompressed|entryZero) == entryZero }
func (e entry) offset() int64    { return int64(e & entryOffset) }

// inPlace reports whether a write may go straight to the entry's cluster.
func (e entry) inPlace() bool {
	return e&(entryOwned|entryCompressed|entryZero) == entryOwned && e.held()
}

// extent is the part of the file that a compressed cluster may use.
func (e entry) extent(clusterBits uint) (start, end int64) {
	split := 70 - clusterBits
	start = int64(e & (1<<split - 1))
	sectors := int64(e&(entryCompressed-1))>>split + 1
	return start, disk.RoundDown(start, sectorSize) + sectors*sectorSize
}

const (
	// L2 tables are cached in slices of at most 512 entries, 4 KiB.
	maxSliceBits = 9
	// maxCachedSlices is 64 MiB for all images, and maps 512 GiB of 64 KiB clusters.
	maxCachedSlices = 16 << 10
)

// table is an L1 entry, and the cached slices of its L2 table.
type table struct {
	offset atomic.Int64
	slices atomic.Pointer[[]atomic.Pointer[slice]]
}

// slice is never newer than the file, so it can be dropped at any time.
type slice struct {
	entries []atomic.Uint64
	used    atomic.Bool
	home    *atomic.Pointer[slice]
}

// sliceCache evicts by CLOCK. Lookups do not pass through it.
var sliceCache struct {
	sync.Mutex
	ring []*slice
	hand int
}

func (s *slice) admit() {
	c := &sliceCache
	c.Lock()
	defer c.Unlock()
	s.home.Store(s)
	if len(c.ring) < maxCachedSlices {
		c.ring = append(c.ring, s)
		return
	}
	for n := 0; n < len(c.ring) && c.ring[c.hand].used.Swap(false); n++ {
		c.hand = (c.hand + 1) % len(c.ring)
	}
	c.ring[c.hand].evict()
	c.ring[c.hand] = s
	c.hand = (c.hand + 1) % len(c.ring)
}

func (s *slice) evict() { s.home.CompareAndSwap(s, nil) }

// readTable visits count 64-bit entries at off, and holds few at a time.
func (q *Image) readTable(off, count int64, visit func(i int64, e entry) error) error {
	buffer := pagebuf.Get(int(min(disk.RoundUp(8*count, sectorSize), 1<<20)))
	defer buffer.Release()
	for i := range count {
		at := 8 * i % int64(len(buffer.Bytes))
		if at == 0 {
			if err := readPadded(q.file, buffer.Bytes, off+8*i); err != nil {
				return err
			}
		}
		if err := visit(i, entry(be.Uint64(buffer.Bytes[at:]))); err != nil {
			return err
		}
	}
	return nil
}

func (q *Image) loadL1(h *header) error {
	l1 := make([]table, h.u32(atL1Entries))
	q.l1.Store(&l1)
	return q.readTable(h.u64(atL1Offset), int64(len(l1)), func(i int64, e entry) error {
		if !e.held() {
			return nil
		}
		if e&^(entryOwned|entryOffset) != 0 {
			return corrupt("an L1 entry is %#x", uint64(e))
		}
		if e&entryOwned == 0 && !q.readOnly {
			return corrupt("an L2 table is marked as shared; repair it with qemu-img check -r all")
		}
		l1[i].offset.Store(e.offset())
		return q.checkCluster(e.offset())
	})
}

func (q *Image) tableAt(off int64) *table { return &(*q.l1.Load())[off>>q.tableBits] }

func (q *Image) sliceIndex(off int64) int64 { return off & (1<<q.tableBits - 1) >> q.sliceBits }
func (q *Image) entryIndex(off int64) int64 { return off & (1<<q.sliceBits - 1) >> q.clusterBits }

// inSlice shortens length so that one slice maps all of the range.
func (q *Image) inSlice(off, length int64) int64 {
	return min(length, 1<<q.sliceBits-off&(1<<q.sliceBits-1))
}

// sliceOffset is where the file has the slice of t that maps off.
func (q *Image) sliceOffset(t *table, off int64) int64 {
	return t.offset.Load() + q.sliceIndex(off)<<(q.sliceBits-q.clusterBits+3)
}

func (q *Image) cachedSlice(t *table, off int64) *slice {
	homes := t.slices.Load()
	if homes == nil {
		return nil
	}
	s := (*homes)[q.sliceIndex(off)].Load()
	if s != nil && !s.used.Load() {
		s.used.Store(true)
	}
	return s
}

func (q *Image) lockSlice(off int64) *rangelock.Claim {
	return q.slices.Lock(off>>q.sliceBits, off>>q.sliceBits+1)
}

// slice returns the slice of t that maps off. t has an L2 table.
func (q *Image) slice(t *table, off int64) (*slice, error) {
	if s := q.cachedSlice(t, off); s != nil {
		return s, nil
	}
	defer q.lockSlice(off).Unlock()
	return q.sliceLocked(t, off)
}

func (q *Image) sliceLocked(t *table, off int64) (*slice, error) {
	if s := q.cachedSlice(t, off); s != nil {
		return s, nil
	}
	if t.slices.Load() == nil {
		homes := make([]atomic.Pointer[slice], 1<<(q.tableBits-q.sliceBits))
		t.slices.CompareAndSwap(nil, &homes)
	}
	s := &slice{entries: make([]atomic.Uint64, 1<<(q.sliceBits-q.clusterBits)), home: &(*t.slices.Load())[q.sliceIndex(off)]}
	err := q.readTable(q.sliceOffset(t, off), int64(len(s.entries)), func(i int64, e entry) error {
		s.entries[i].Store(uint64(e))
		return nil
	})
	if err != nil {
		return nil, err
	}
	s.admit()
	return s, nil
}

// entries returns the checked entries for a range within one slice.
func (q *Image) entries(off, length int64) ([]entry, error) {
	first := q.entryIndex(off)
	found := make([]entry, q.entryIndex(off+length-1)-first+1)
	t := q.tableAt(off)
	if t.offset.Load() == 0 {
		return found, nil
	}
	s, err := q.slice(t, off)
	if err != nil {
		return nil, err
	}
	for i := range found {
		found[i] = entry(s.entries[first+int64(i)].Load())
		if err := q.checkEntry(found[i]); err != nil {
			return nil, err
		}
	}
	return found, nil
}

func (q *Image) checkEntry(e entry) error {
	switch {
	case e.compressed():
		start, _ := e.extent(q.clusterBits)
		if start < q.clusterSize {
			return corrupt("a compressed cluster overlaps the header")
		}
		return q.checkInFile(start)
	case e&^(entryOwned|entryOffset|entryZero) != 0, e.zero() && !q.zeroFlag:
		return corrupt("an L2 entry is %#x", uint64(e))
	case e.offset() != 0:
		return q.checkCluster(e.offset())
	}
	return nil
}

// update is a change to one slice that waits to be written.
type update struct {
	off     int64
	entries []entry
	done    bool
	err     error
}

// setEntries writes the entries from off on. Whoever gets the slice's lock
// writes all the updates that wait for it at once.
func (q *Image) setEntries(off int64, entries []entry) error {
	mine := &update{off: off, entries: entries}
	q.updatesMu.Lock()
	q.updates = append(q.updates, mine)
	q.updatesMu.Unlock()

	defer q.lockSlice(off).Unlock()
	if mine.done {
		return mine.err
	}
	var batch []*update
	q.updatesMu.Lock()
	q.updates = slices.DeleteFunc(q.updates, func(u *update) bool {
		same := u.off>>q.sliceBits == off>>q.sliceBits
		if same {
			batch = append(batch, u)
		}
		return same
	})
	q.updatesMu.Unlock()
	err := q.writeSlice(off, batch)
	for _, u := range batch {
		u.done, u.err = true, err
	}
	return err
}

func (q *Image) writeSlice(off int64, batch []*update) error {
	t := q.tableAt(off)
	s, err := q.sliceLocked(t, off)
	if err != nil {
		return err
	}
	buffer := pagebuf.Get(8 * len(s.entries))
	defer buffer.Release()
	for i := range s.entries {
		be.PutUint64(buffer.Bytes[8*i:], s.entries[i].Load())
	}
	start, end := int64(len(buffer.Bytes)), int64(0)
	for _, u := range batch {
		at := 8 * q.entryIndex(u.off)
		start, end = min(start, at), max(end, at+8*int64(len(u.entries)))
		for i, e := range u.entries {
			be.PutUint64(buffer.Bytes[at+8*int64(i):], uint64(e))
		}
	}
	start, end = disk.RoundDown(start, sectorSize), disk.RoundUp(end, sectorSize)
	if err := q.file.Write(buffer.Bytes[start:end], q.sliceOffset(t, off)+start); err != nil {
		s.evict() // only the file knows how much of the write took effect
		return err
	}
	for at := start; at < end; at += 8 {
		s.entries[at/8].Store(be.Uint64(buffer.Bytes[at:]))
	}
	return nil
}

// ensureTable gives off an L2 table. A new cluster is an empty one already.
func (q *Image) ensureTable(off int64) error {
	t := q.tableAt(off)
	if t.offset.Load() != 0 {
		return nil
	}
	q.newTableMu.Lock()
	defer q.newTableMu.Unlock()
	if t.offset.Load() != 0 {
		return nil
	}
	if err := q.broken.Load(); err != nil {
		return *err // it is not known which L1 table counts
	}
	fresh, err := q.space.take(1)
	if err != nil {
		return err
	}
	at := q.header.Load().u64(atL1Offset) + 8*(off>>q.tableBits)
	if err := q.file.Write(be.AppendUint64(nil, uint64(fresh[0])), at); err != nil {
		return err
	}
	t.offset.Store(fresh[0].offset())
	return nil
}
