// Package qcow2 reads and writes qcow2 images.
//
// No metadata waits in memory: a change is in the file, in a table or in the
// log, before the call that made it returns. Three rules make any power loss safe:
//
//  1. A cluster is durably counted and zeroed before a table names it.
//  2. Data that hides other data is durable before a table names it.
//  3. A cluster is freed only once, durably, no table names it.
//
// The log, which log.go describes, spares a write the flush of the second rule.
package qcow2

import (
	"errors"
	"fmt"
	"math"
	"math/bits"
	"sync"
	"sync/atomic"

	"github.com/cardd/cardd/backend/internal/disk"
	"github.com/cardd/cardd/internal/leaf/rangelock"
)

// maxAllocating bounds the writes of one image that hold cluster buffers.
const maxAllocating = 64

var nextImageID atomic.Uint64

// Image is an open qcow2 image.
type Image struct {
	// A guest offset is: L1 index | slice of the L2 table | entry | subcluster | byte.
	subBits, clusterBits, sliceBits, tableBits uint
	l1                                         atomic.Pointer[[]table]
	size                                       atomic.Int64

	id          uint64
	file        disk.Disk
	clusterSize int64
	entrySize   int64
	extended    bool
	whole       subset // every subcluster; without extended entries a cluster has one
	readOnly    bool
	zstd        bool
	zeroFlag    bool // version 3: an L2 entry can stand for zeros

	// clusters is shared to use the mapping of guest clusters, and held alone
	// to change it. Changing backing or closed takes all of it.
	clusters rangelock.Table
	backing  disk.Disk
	closed   bool

	slices     rangelock.Table // by slice number: loading or writing one
	updatesMu  sync.Mutex
	updates    []*update
	newTableMu sync.Mutex
	allocating chan struct{}
	space      allocator
	log        mappingLog
	// lastEnd is where the latest write ended.
	lastEnd atomic.Int64

	reshapeMu sync.Mutex // Grow and Rebase
	headerMu  sync.Mutex
	header    atomic.Pointer[header]
	// broken is set when a write leaves it unknown which header the file has.
	broken atomic.Pointer[error]
}

// Open reads the image in file, and takes file over if it succeeds.
func Open(file, backing disk.Disk, readOnly bool) (*Image, error) {
	h, err := readHeader(file)
	if err != nil {
		return nil, err
	}
	q := &Image{
		clusterBits: uint(h.u32(atClusterBits)), tableBits: uint(bits.TrailingZeros64(uint64(h.tableSpan()))),
		id: nextImageID.Add(1), file: file, backing: backing, clusterSize: h.clusterSize(), entrySize: h.entrySize(),
		extended: h.extended(), readOnly: readOnly, zstd: h.compression() == compressionZstd, zeroFlag: h.v3(),
	}
	q.sliceBits = q.tableBits - q.clusterBits + min(q.clusterBits, maxSliceSizeBits)
	if q.subBits, q.whole = q.clusterBits, 1; q.extended {
		q.subBits, q.whole = q.clusterBits-subclusterBits, math.MaxUint32
	}
	q.log.image = q
	q.lastEnd.Store(-1)
	q.header.Store(h)
	q.size.Store(h.u64(atSize))
	if !readOnly {
		if err := h.checkWritable(); err != nil {
			return nil, err
		}
	}
	if err := q.loadL1(h); err != nil {
		return nil, err
	}
	if err := q.checkSameL1(h); err != nil {
		return nil, err
	}
	if err := q.log.replay(h.log); err != nil {
		return nil, err
	}
	if !readOnly {
		if err := q.prepareWriting(h); err != nil {
			return nil, err
		}
	}
	return q, nil
}

// shared reports whether one handle may write the file while others read it.
// They could not follow a log.
func (q *Image) shared() bool {
	file, ok := q.file.(interface{ Shared() bool })
	return ok && file.Shared()
}

// checkSameL1 fails if a writer has grown the image since h was read, and so may have used the old table's place.
func (q *Image) checkSameL1(h *header) error {
	if !q.readOnly || !q.shared() {
		return nil
	}
	now, err := readHeader(q.file)
	if err == nil && now.u64(atL1Offset) != h.u64(atL1Offset) {
		return fmt.Errorf("%w: the image grew while it was being opened", disk.ErrUnavailable)
	}
	return err
}

func (q *Image) prepareWriting(h *header) error {
	q.allocating = make(chan struct{}, maxAllocating)
	q.space = allocator{image: q, order: uint(h.refcountOrder())}
	if err := q.growFile(disk.RoundUp(q.file.Size(), q.clusterSize)); err != nil {
		return err
	}
	q.log.prepareWriting(h)
	if h.features(atAutoclear) == 0 {
		return nil
	}
	// These bits vouch for data, such as dirty bitmaps, that writes here outdate.
	return q.editHeader(func(fixed []byte) { be.PutUint64(fixed[atAutoclear:], 0) })
}

// Size is the length of the guest's view in bytes.
func (q *Image) Size() int64 { return q.size.Load() }

func (q *Image) checkWrite(off, length int64) error {
	if q.readOnly {
		return disk.ErrReadOnly
	}
	if err := q.broken.Load(); err != nil {
		return *err
	}
	return disk.CheckRange(q.Size(), off, length)
}

// lock claims the clusters that the range touches.
func (q *Image) lock(off, length int64, exclusive bool) (*rangelock.Claim, error) {
	take := q.clusters.Share
	if exclusive {
		take = q.clusters.Lock
	}
	claim := take(off>>q.clusterBits, (off+max(length, 1)-1)>>q.clusterBits+1)
	if q.closed {
		claim.Unlock()
		return nil, disk.ErrClosed
	}
	return claim, nil
}

func (q *Image) lockAll() (*rangelock.Claim, error) { return q.lock(0, math.MaxInt64, true) }

// Flush makes earlier writes durable.
func (q *Image) Flush() error {
	if q.readOnly {
		return nil
	}
	if err := q.log.resolveDoubt(); err != nil {
		return err
	}
	return q.space.flush()
}

// Check fails if the file's does, or if the image must be opened again.
func (q *Image) Check() error {
	if err := q.broken.Load(); err != nil {
		return *err
	}
	if file, ok := q.file.(interface{ Check() error }); ok {
		return file.Check()
	}
	return nil
}

// Close ends the log, gives back the clusters that were reserved in vain, and closes the file.
func (q *Image) Close() error {
	q.reshapeMu.Lock()
	defer q.reshapeMu.Unlock()
	claim, closed := q.lockAll()
	if closed != nil {
		return nil
	}
	defer claim.Unlock()
	q.closed = true
	var err error
	if !q.readOnly && q.broken.Load() == nil {
		err = errors.Join(q.log.end(), q.space.close())
	}
	return errors.Join(err, q.file.Close())
}

// checkCluster fails unless a cluster other than the header begins at off.
func (q *Image) checkCluster(off int64) error {
	if off == 0 || off&(q.clusterSize-1) != 0 {
		return corrupt("a table names offset %#x as a cluster", off)
	}
	return q.checkInFile(off)
}

func (q *Image) checkInFile(off int64) error {
	if off < q.file.Size() {
		return nil
	}
	// A merge on another host may have appended to the file.
	if file, ok := q.file.(interface{ Refresh() error }); ok && q.readOnly {
		if err := file.Refresh(); err != nil || off < q.file.Size() {
			return err
		}
	}
	return corrupt("a table names offset %#x, past the end of the file", off)
}

// readPadded reads zeros past the end of d, which may be nil. A file need not
// hold all of its last cluster, and a backing disk may be short.
func readPadded(d disk.Disk, p []byte, off int64) error {
	var n int64
	if d != nil {
		n = max(min(int64(len(p)), d.Size()-off), 0)
	}
	clear(p[n:])
	if n == 0 {
		return nil
	}
	return d.Read(p[:n], off)
}

func (q *Image) growFile(size int64) error {
	if size <= q.file.Size() {
		return nil
	}
	file, ok := q.file.(interface{ Grow(int64) error })
	if !ok {
		return fmt.Errorf("%w: the qcow2 image's file cannot grow", disk.ErrNoSpace)
	}
	return file.Grow(size)
}

// editHeader changes fixed fields, after all that was written before.
func (q *Image) editHeader(edit func(fixed []byte)) error {
	q.headerMu.Lock()
	defer q.headerMu.Unlock()
	next := *q.header.Load()
	next.fixed = append([]byte(nil), next.fixed...)
	edit(next.fixed)
	return q.switchHeader(&next, next.fixed[:min(len(next.fixed), sectorSize)])
}

// rewriteHeader is editHeader for what follows the fixed fields.
func (q *Image) rewriteHeader(rewrite func(*header) (next *header, sector []byte, err error)) error {
	q.headerMu.Lock()
	defer q.headerMu.Unlock()
	next, sector, err := rewrite(q.header.Load())
	if err != nil {
		return err
	}
	if at := next.u64(atBackingOffset); at+int64(len(next.backingFile)) > sectorSize {
		if err := q.file.Write([]byte(next.backingFile), at); err != nil {
			return err
		}
	}
	return q.switchHeader(next, sector)
}

// switchHeader is atomic, as it writes within one sector.
func (q *Image) switchHeader(next *header, start []byte) error {
	if err := q.broken.Load(); err != nil {
		return *err
	}
	if err := q.file.Flush(); err != nil {
		return err
	}
	err := q.file.Write(start, 0)
	if err == nil {
		err = q.file.Flush()
	}
	if err != nil {
		err = fmt.Errorf("the qcow2 image takes no writes until it is opened again, as its header could not be written: %w", err)
		q.broken.Store(&err)
		return err
	}
	q.header.Store(next)
	return nil
}
