package qcow2

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/cardd/cardd/backend/internal/disk"
	"github.com/cardd/cardd/internal/leaf/pagebuf"
	"github.com/cardd/cardd/internal/leaf/rangelock"
)

const (
	// L2 tables are cached in slices of at most 4 KiB.
	maxSliceSizeBits = 12
	// maxCachedSlices is 64 MiB for all images, and maps 512 GiB of those that cardd makes.
	maxCachedSlices = 16 << 10
)

// table is an L1 entry, and the cached slices of its L2 table.
type table struct {
	offset atomic.Int64
	slices atomic.Pointer[[]atomic.Pointer[slice]]
}

// slice is never newer than the file's table and log, so it can be dropped at any time.
type slice struct {
	words []atomic.Uint64 // one for each entry, or two if they are extended
	used  atomic.Bool
	home  *atomic.Pointer[slice]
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
	return t.offset.Load() + q.sliceIndex(off)*q.sliceEntries()*q.entrySize
}

func (q *Image) sliceEntries() int64 { return 1 << (q.sliceBits - q.clusterBits) }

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
	s := &slice{words: make([]atomic.Uint64, q.sliceEntries()*q.entrySize/8), home: &(*t.slices.Load())[q.sliceIndex(off)]}
	err := q.readTable(q.sliceOffset(t, off), int64(len(s.words)), func(i int64, e entry) error {
		s.words[i].Store(uint64(e))
		return nil
	})
	if err != nil {
		return nil, err
	}
	q.log.eachInSlice(off, func(i int64, c *loggedCluster) { q.store(s, i, c.current) })
	s.admit()
	return s, nil
}

// load takes no lock. It reads the words in the opposite order to store, so that
// a compressed cluster that is being replaced never seems to be a hole.
func (q *Image) load(s *slice, i int64) (e entry, bitmap uint64) {
	if !q.extended {
		return entry(s.words[i].Load()), 0
	}
	e = entry(s.words[2*i].Load())
	return e, s.words[2*i+1].Load()
}

func (q *Image) store(s *slice, i int64, m mapping) {
	e, bitmap := q.encode(m)
	if q.extended {
		i *= 2
		s.words[i+1].Store(bitmap)
	}
	s.words[i].Store(uint64(e))
}

// mappings returns the checked mappings for a range within one slice.
func (q *Image) mappings(off, length int64) ([]mapping, error) {
	first := q.entryIndex(off)
	found := make([]mapping, q.entryIndex(off+length-1)-first+1)
	t := q.tableAt(off)
	if t.offset.Load() == 0 {
		return found, nil
	}
	s, err := q.slice(t, off)
	if err != nil {
		return nil, err
	}
	for i := range found {
		e, bitmap := q.load(s, first+int64(i))
		if err := q.checkEntry(e, bitmap); err != nil {
			return nil, err
		}
		found[i] = q.decode(e, bitmap)
	}
	return found, nil
}

// update is a change to one slice that waits to be written.
type update struct {
	off  int64
	next []mapping
	done bool
	err  error
}

// setMappings writes the mappings from off on. Whoever gets the slice's lock
// writes all the updates that wait for it at once.
func (q *Image) setMappings(off int64, next []mapping) error {
	mine := &update{off: off, next: next}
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
	buffer := pagebuf.Get(8 * len(s.words))
	defer buffer.Release()
	for i := range s.words {
		be.PutUint64(buffer.Bytes[8*i:], s.words[i].Load())
	}
	put := func(i int64, m mapping) {
		e, bitmap := q.encode(m)
		if be.PutUint64(buffer.Bytes[i*q.entrySize:], uint64(e)); q.extended {
			be.PutUint64(buffer.Bytes[i*q.entrySize+8:], bitmap)
		}
	}
	q.log.eachInSlice(off, func(i int64, c *loggedCluster) { put(i, c.safe) })
	eachUpdate := func(visit func(i int64, m mapping)) {
		for _, u := range batch {
			for i, m := range u.next {
				visit(q.entryIndex(u.off)+int64(i), m)
			}
		}
	}
	eachUpdate(put)
	if err := q.file.Write(buffer.Bytes, q.sliceOffset(t, off)); err != nil {
		s.evict() // only the file knows how much of the write took effect
		return err
	}
	eachUpdate(func(i int64, m mapping) { q.store(s, i, m) })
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
	// A fold must not need space, or a full file system would bar trims and a clean close.
	if q.log.enabled {
		if err := disk.WriteZeros(q.file.Write, fresh[0].offset(), q.clusterSize); err != nil {
			q.space.drop(fresh)
			return err
		}
	}
	at := q.header.Load().u64(atL1Offset) + 8*(off>>q.tableBits)
	if err := q.file.Write(be.AppendUint64(nil, uint64(fresh[0])), at); err != nil {
		return err
	}
	t.offset.Store(fresh[0].offset())
	return nil
}
