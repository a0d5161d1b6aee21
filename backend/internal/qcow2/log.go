package qcow2

import (
	"maps"
	"math"
	"math/bits"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/cardd/cardd/backend/internal/disk"
	"github.com/cardd/cardd/internal/leaf/pagebuf"
)

// A first write puts its data in place and a record in the log, and flushes
// neither. A power loss may keep the record without the data, so the record
// names its witnesses: the sectors that the write left other than zero. Their
// place was durably zero before. So a subcluster arrived whole if none of its
// witnesses is zero, whatever was written over them since. If one is, no flush
// has followed the write, and the subcluster stays with the backing disk.
//
// In a cluster that was new at its first record, a subcluster with no sector of
// zeros speaks for itself, and needs no record of its own.
//
// To fold the log is to move its records into the tables, behind a flush. That
// comes before a witness may become zero, and before any other change to the
// mapping of a logged cluster.

const (
	// maxLoggedBytes bounds the data that an open must read to check witnesses.
	maxLoggedBytes = 64 << 20
	// The log is written in pages, which no storage must read first.
	logPage        = 4096
	recordsPerPage = logPage / sectorSize * recordsPerSector
	// maxLogParallel bounds the reads of a replay and the writes of a fold.
	maxLogParallel = 32
)

// loggedCluster is a guest cluster that has records.
type loggedCluster struct {
	// safe is the mapping that a table in the file may have.
	safe, current mapping
	isNew         bool
	witnesses
}

// mappingLog is the log of an image with extended L2 entries. The image has one
// from its first use until Close.
type mappingLog struct {
	image   *Image
	enabled bool
	// In clusters from this offset on, subclusters without data are durably zero.
	cleanFrom atomic.Int64

	// use is shared to append, and held alone to fold.
	use        sync.RWMutex
	generation uint64
	writes     disk.FlushGroup

	mu       sync.Mutex
	clusters map[int64]map[int64]*loggedCluster // by slice, and entry within it
	tail     []record                           // from the start of a page on
	count    int
	written  int
	bytes    int64
	// open says that the file has this generation, with no records but those known here.
	open bool
	// doubtful says that a replay might find a write that failed.
	doubtful bool
}

func (l *mappingLog) prepareWriting(h *header) {
	_, _, noRoom := h.with(h.backingFile, h.backingFormat, h.clusterSize())
	l.enabled = h.mayHaveLog() && noRoom == nil && !l.image.shared()
	l.cleanFrom.Store(l.image.file.Size())
}

// offset is 0 while the file has no log.
func (l *mappingLog) offset() int64 { return l.image.header.Load().log }

// distrustAfter notes a change that failed, and so may have left anything in its place.
func (l *mappingLog) distrustAfter(err *error) {
	if *err != nil {
		l.cleanFrom.Store(math.MaxInt64)
		l.mu.Lock()
		defer l.mu.Unlock()
		l.open, l.doubtful = false, l.offset() != 0
	}
}

// at needs l.mu.
func (l *mappingLog) at(off int64) *loggedCluster {
	return l.clusters[off>>l.image.sliceBits][l.image.entryIndex(off)]
}

func (l *mappingLog) eachInSlice(off int64, visit func(i int64, c *loggedCluster)) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for i, c := range l.clusters[off>>l.image.sliceBits] {
		visit(i, c)
	}
}

// beforeWriting folds the log if p, or with nil a trim, may make a witness zero.
func (l *mappingLog) beforeWriting(p []byte, off, length int64) error {
	if l.offset() == 0 {
		return nil
	}
	q := l.image
	for _, piece := range q.pieces(off, length) {
		var w witnesses
		l.mu.Lock()
		if c := l.at(piece.start); c != nil {
			w = c.witnesses
		}
		l.mu.Unlock()
		if w == (witnesses{}) {
			continue
		}
		for sector, part := range q.sectors(piece) {
			if w.has(sector) && (p == nil || allZero(part.of(p, off))) {
				return l.fold(func() bool { return l.at(piece.start) != nil })
			}
		}
	}
	return nil
}

// admit reports whether a change is to be logged, and clears its way in either case.
func (l *mappingLog) admit(c change) (logged bool, err error) {
	if !l.enabled && l.offset() == 0 {
		return false, nil
	}
	meetsLog := func() bool {
		for i := range c.old {
			if l.at(l.image.clusterAt(c, i)) != nil {
				return true
			}
		}
		return false
	}
	l.mu.Lock()
	open, meets := l.open, meetsLog()
	l.mu.Unlock()
	// Zeros alone go straight to the tables, many to a write.
	logged = l.enabled && (c.p != nil || meets) && c.onlyAdds()
	if !open && (logged || l.offset() != 0) {
		if err := l.fold(func() bool { return !l.open }); err != nil {
			return false, err
		}
	}
	if logged {
		if logged, err = l.findsZeros(c); logged || err != nil {
			return logged, err
		}
	}
	if meets {
		err = l.fold(meetsLog)
	}
	return false, err
}

// onlyAdds reports whether every cluster stays where it is, and keeps its data.
func (c change) onlyAdds() bool {
	for i, old := range c.old {
		if old.held() && (old.entry != c.next[i].entry || old.data&^c.next[i].data != 0) {
			return false
		}
	}
	return true
}

// findsZeros reports whether the subclusters that gain data are zero in the file.
// QEMU, or a write that a crash cut short, may have left other bytes there.
func (l *mappingLog) findsZeros(c change) (bool, error) {
	for i, old := range c.old {
		gained := c.next[i].data &^ old.data
		if gained == 0 || !old.held() || old.offset() >= l.cleanFrom.Load() {
			continue
		}
		zero := true
		err := l.image.readSubclusters(old.entry, gained, func(_ int64, p []byte) { zero = zero && allZero(p) })
		if err != nil || !zero {
			return false, err
		}
	}
	return true, nil
}

// readSubclusters visits some subclusters of the cluster that e names.
func (q *Image) readSubclusters(e entry, subs subset, visit func(sub int64, p []byte)) error {
	first, end := int64(bits.TrailingZeros32(uint32(subs))), int64(bits.Len32(uint32(subs)))
	buffer := pagebuf.Get(int(end-first) << q.subBits)
	defer buffer.Release()
	if err := readPadded(q.file, buffer.Bytes, e.offset()+first<<q.subBits); err != nil {
		return err
	}
	for sub := first; sub < end; sub++ {
		if subs>>sub&1 != 0 {
			visit(sub, buffer.Bytes[(sub-first)<<q.subBits:][:q.subSize()])
		}
	}
	return nil
}

// append logs a change whose data is written.
func (l *mappingLog) append(c change) error {
	records := l.image.recordsOf(c)
	var bytes int64
	for _, r := range records {
		bytes += int64(bits.OnesCount32(uint32(r.toCheck()))) << l.image.subBits
	}
	// The smallest log has room for a whole slice.
	full := func() bool {
		return !l.open || l.count+len(records) > int(l.image.clusterSize/sectorSize*recordsPerSector) || l.bytes+bytes > maxLoggedBytes
	}
	for {
		l.use.RLock()
		if l.mu.Lock(); !full() {
			break
		}
		l.mu.Unlock()
		l.use.RUnlock()
		if err := l.fold(full); err != nil {
			return err
		}
	}
	defer l.use.RUnlock()
	before := l.count
	for _, r := range records {
		if !l.implies(r) {
			l.tail, l.count = append(l.tail, r), l.count+1
		}
	}
	mustWrite := l.count > before
	if mustWrite {
		l.bytes += bytes
	}
	l.mu.Unlock()
	if mustWrite {
		if err := l.writes.Do(l.writeTail); err != nil {
			return err
		}
	}
	for _, r := range records {
		i := r.cluster - c.off>>l.image.clusterBits
		l.apply(r, c.old[i], c.next[i])
	}
	return nil
}

// implies reports whether a replay would find what a record says without it. It needs l.mu.
func (l *mappingLog) implies(r record) bool {
	q, witnessed := l.image, 0
	for _, some := range r.witnesses {
		witnessed += bits.OnesCount8(some)
	}
	c := l.at(r.cluster << q.clusterBits)
	return c != nil && c.isNew && r.gained.zeros == 0 && witnessed*sectorSize == bits.OnesCount32(uint32(r.gained.data))<<q.subBits
}

// toCheck is the subclusters that a replay must read.
func (r record) toCheck() subset {
	if r.isNew {
		return math.MaxUint32
	}
	return r.gained.data
}

func (q *Image) recordsOf(c change) []record {
	records := make([]record, len(c.old))
	for i, old := range c.old {
		next := c.next[i]
		records[i] = record{cluster: c.off>>q.clusterBits + int64(i), gained: mapping{next.entry, next.data &^ old.data, next.zeros &^ old.zeros}}
		records[i].isNew = next.held() && !old.held()
	}
	for i, piece := range q.pieces(c.off, int64(len(c.p))) {
		for sector, part := range q.sectors(piece) {
			if records[i].gained.data>>q.subIndex(part.start)&1 != 0 && !allZero(part.of(c.p, c.off)) {
				records[i].add(sector)
			}
		}
	}
	return slices.DeleteFunc(records, func(r record) bool { return r.gained.data|r.gained.zeros == 0 })
}

// writeTail writes the records that wait, for all their writers at once.
func (l *mappingLog) writeTail() error {
	l.mu.Lock()
	tail, count, written := l.tail, l.count, l.written
	l.mu.Unlock()
	if count == written {
		return nil
	}
	buffer := pagebuf.Get((len(tail) + recordsPerPage - 1) / recordsPerPage * logPage)
	defer buffer.Release()
	encodeLog(buffer.Bytes, l.generation, tail)
	err := l.image.file.Write(buffer.Bytes, l.offset()+int64((count-len(tail))/recordsPerPage*logPage))
	l.mu.Lock()
	defer l.mu.Unlock()
	if err != nil {
		return err
	}
	l.tail, l.written = l.tail[len(tail)/recordsPerPage*recordsPerPage:], count
	return nil
}

// apply shows a record that is in the file to readers.
func (l *mappingLog) apply(r record, old, next mapping) {
	q, off := l.image, r.cluster<<l.image.clusterBits
	defer q.lockSlice(off).Unlock()
	if s := q.cachedSlice(q.tableAt(off), off); s != nil {
		q.store(s, q.entryIndex(off), next)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	c := l.at(off)
	if c == nil {
		if l.clusters == nil {
			l.clusters = map[int64]map[int64]*loggedCluster{}
		}
		if l.clusters[off>>q.sliceBits] == nil {
			l.clusters[off>>q.sliceBits] = map[int64]*loggedCluster{}
		}
		c = &loggedCluster{safe: old}
		l.clusters[off>>q.sliceBits][q.entryIndex(off)] = c
	}
	c.current, c.isNew = next, c.isNew || r.isNew
	for i, bits := range r.witnesses {
		c.witnesses[i] |= bits
	}
}

// resolveDoubt keeps a write that failed from showing only after a crash.
func (l *mappingLog) resolveDoubt() error {
	l.mu.Lock()
	doubtful := l.doubtful
	l.mu.Unlock()
	if !doubtful {
		return nil
	}
	return l.fold(func() bool { return l.doubtful })
}

// fold leaves an open, empty log, if that is still needed when its turn comes.
// It calls needed with l.mu held.
func (l *mappingLog) fold(needed func() bool) error {
	l.use.Lock()
	defer l.use.Unlock()
	l.mu.Lock()
	if !needed() {
		l.mu.Unlock()
		return nil
	}
	known := l.open
	l.open = false
	l.mu.Unlock()
	l.generation = rand.Uint64()
	restart := func() error { return l.restart(known) }
	if l.offset() == 0 {
		restart = l.start
	}
	if err := restart(); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.clusters, l.tail, l.count, l.written, l.bytes, l.open, l.doubtful = nil, nil, 0, 0, 0, true, false
	return nil
}

// start writes the log's whole cluster, so that no record needs space of the file system.
func (l *mappingLog) start() error {
	q := l.image
	fresh, err := q.space.take(1)
	if err != nil {
		return err
	}
	if err := l.writeEmpty(fresh[0].offset(), q.clusterSize); err != nil {
		q.space.drop(fresh)
		return err
	}
	return l.moveTo(fresh[0].offset())
}

// restart need not flush the new generation if all the old records are known to
// be in the tables: until a flush, they can only bring back what has been trimmed
// since. But a later write could supply the witnesses of one that a replay
// dropped, or whose write failed.
func (l *mappingLog) restart(known bool) error {
	if err := l.writeTables(); err != nil {
		return err
	}
	if err := l.image.file.Flush(); err != nil {
		return err
	}
	if err := l.writeEmpty(l.offset(), logPage); err != nil || known {
		return err
	}
	return l.image.file.Flush()
}

func (l *mappingLog) writeEmpty(off, length int64) error {
	if err := l.image.broken.Load(); err != nil {
		return *err // it is not known whether the header names a log
	}
	buffer := pagebuf.Get(int(length))
	defer buffer.Release()
	encodeLog(buffer.Bytes, l.generation, nil)
	return l.image.file.Write(buffer.Bytes, off)
}

func (l *mappingLog) moveTo(off int64) error {
	return l.image.rewriteHeader(func(h *header) (*header, []byte, error) { return h.with(h.backingFile, h.backingFormat, off) })
}

// writeTables makes the logged data durable, and then enters it in the tables.
func (l *mappingLog) writeTables() error {
	q := l.image
	if err := q.file.Flush(); err != nil {
		return err
	}
	l.mu.Lock()
	numbers := slices.Sorted(maps.Keys(l.clusters))
	l.mu.Unlock()
	var group errgroup.Group
	group.SetLimit(maxLogParallel)
	for _, number := range numbers {
		group.Go(func() error {
			off := number << q.sliceBits
			defer q.lockSlice(off).Unlock()
			l.eachInSlice(off, func(_ int64, c *loggedCluster) { c.safe = c.current })
			return q.writeSlice(off, nil)
		})
	}
	return group.Wait()
}

// end leaves plain qcow2. No write may run beside it or follow it.
func (l *mappingLog) end() error {
	off := l.offset()
	if off == 0 {
		return nil
	}
	if err := l.writeTables(); err != nil {
		return err
	}
	if err := l.moveTo(0); err != nil {
		return err
	}
	l.image.space.dropRange(off, 1)
	return nil
}
