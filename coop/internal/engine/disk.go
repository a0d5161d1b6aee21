package engine

import (
	"context"
	"fmt"
	"io/fs"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/coop/internal/policy"
	"github.com/cardd/cardd/coop/internal/store"
	"github.com/cardd/cardd/coop/internal/tuning"
	"github.com/cardd/cardd/internal/leaf/meter"
)

// maxFetch bounds the buffer of one fetch. A longer read goes piece by piece.
const maxFetch = 4 << 20

// errEnded refuses a write that would get no version, and so leave stale copies in use.
var errEnded = fmt.Errorf("the cache's handle on this layer has ended: %w", fs.ErrClosed)

// Disk is a handle on a layer.
type Disk struct {
	c       *Cache
	layer   *layer
	disk    backend.Disk
	options atomic.Uint32 // a tag
	caches  atomic.Bool
	closed  atomic.Bool
	tally   *meter.Sources // may be nil
}

// Sealed returns a handle on a layer that never changes.
func (c *Cache) Sealed(id [16]byte, disk backend.Disk, o Options) *Disk {
	d := &Disk{c: c, layer: c.acquire(layerKey{id: id}), disk: disk}
	d.SetOptions(o)
	return d
}

// SetOptions applies to the requests that start from now on.
func (d *Disk) SetOptions(o Options) {
	t := tagOf(o)
	d.options.Store(uint32(t))
	d.layer.tag.Store(uint32(t))
	d.caches.Store(t.reach() != policy.Nowhere)
}

func (d *Disk) tag() tag { return tag(d.options.Load()) }

// Caches reports whether reads are cached at all.
func (d *Disk) Caches() bool { return d.caches.Load() && !d.closed.Load() && d.c.ctx.Err() == nil }

// Cooperates reports whether the policy uses peers, and there are some.
func (d *Disk) Cooperates() bool {
	return d.Caches() && d.tag().reach() == policy.Everywhere && d.c.view().hasPeers
}

// usesHomes reports whether misses now go through the blocks' homes.
func (d *Disk) usesHomes() bool {
	return d.layer.sealed() && d.Cooperates() && !d.c.skips(d.layer, tuning.Peers)
}

// Size is that of the wrapped disk.
func (d *Disk) Size() int64 { return d.disk.Size() }

// Flush has nothing of its own to write.
func (d *Disk) Flush() error {
	version := d.c.versions.Version()
	err := d.disk.Flush()
	if err == nil {
		d.layer.flushed.Store(version) // racing calls may lower it, which is safe
	}
	return err
}

// Mapped asks the wrapped disk.
func (d *Disk) Mapped(off, length int64) (run int64, mapped bool, err error) {
	if m, ok := d.disk.(backend.Mapper); ok {
		return m.Mapped(off, length)
	}
	return length, true, nil
}

// within is false for an empty or bad range, which the wrapped disk gets to answer.
func (d *Disk) within(off, length int64) bool {
	return off >= 0 && length > 0 && off <= d.disk.Size()-length
}

// inRange ignores the disk's size, which may grow between the check and the write.
func inRange(off, length int64) bool { return off >= 0 && length > 0 && off <= maxOffset-length }

// ReadCached is the hit path.
func (d *Disk) ReadCached(p []byte, off int64) bool {
	var credits store.Credits
	if !d.caches.Load() || !d.within(off, int64(len(p))) || !d.c.store.Read(d.layer.id, d.layer.lineage, p, off, &credits) {
		return false
	}
	d.layer.benefit.Hit(d.c.countHit(d.tally, off, int64(len(p)), &credits))
	return true
}

// Lend is ReadCached without the copy.
func (d *Disk) Lend(l *backend.Loan, off, length int64) bool {
	var credits store.Credits
	if !d.caches.Load() || !d.within(off, length) ||
		!d.c.store.Pin(d.layer.id, d.layer.lineage, off, length, &credits, func(piece []byte) { l.Add(piece, d.c.unpin) }) {
		return false
	}
	d.layer.benefit.Hit(d.c.countHit(d.tally, off, length, &credits))
	return true
}

func (c *Cache) countHit(tally *meter.Sources, off, length int64, credits *store.Credits) (blocks int64) {
	first, end := c.store.Blocks(off, length)
	c.counters.reads.Add(1)
	c.counters.blockHits.Add(uint64(end - first))
	c.countRAM(tally, uint64(length), credits)
	return end - first
}

// countRAM counts bytes that a read found in RAM for whatever brought them there.
func (c *Cache) countRAM(tally *meter.Sources, bytes uint64, credits *store.Credits) {
	for _, source := range [...]meter.Source{meter.Prefetch, meter.Volunteer} {
		credited := min(bytes, uint64(credits[source])) // a part may be larger than a sector
		c.countBytes(tally, source, credited)
		bytes -= credited
	}
	c.countBytes(tally, meter.RAM, bytes)
}

func (c *Cache) countBytes(tally *meter.Sources, source meter.Source, bytes uint64) {
	if bytes == 0 {
		return
	}
	c.counters.bytes[source].Add(bytes)
	if tally != nil {
		tally[source].Add(bytes)
	}
}

// CountIn adds the bytes of this handle's reads to tally. It comes before any read.
func (d *Disk) CountIn(tally *meter.Sources) { d.tally = tally }

// Resident reports whether ReadCached would succeed.
func (d *Disk) Resident(off, length int64) bool {
	return d.caches.Load() && d.within(off, length) && d.c.store.Resident(d.layer.id, d.layer.lineage, off, length)
}

// Read fills p from the nearest tier that has it.
func (d *Disk) Read(p []byte, off int64) error {
	if d.ReadCached(p, off) {
		return nil
	}
	if !d.within(off, int64(len(p))) {
		return d.disk.Read(p, off)
	}
	d.c.counters.reads.Add(1)
	d.layer.benefit.BeginMiss()
	defer d.layer.benefit.EndMiss()
	if !d.Caches() || d.bypassesRead(off, int64(len(p))) {
		return d.readThrough(p, off)
	}
	var missed, waited atomic.Bool
	err := d.inPieces(off, int64(len(p)), d.usesHomes(), func(at, length int64) error {
		diskBytes, joined, err := d.readPiece(p[at-off:][:length], at)
		if diskBytes > 0 {
			missed.Store(true)
		} else if joined {
			waited.Store(true)
		}
		return err
	})
	if missed.Load() {
		d.c.contention.layers.Note(layerNumber(d.layer.id), d.c.now()+contentionMemory)
		d.c.counters.readMisses.Add(1)
	} else if waited.Load() {
		d.c.counters.readWaits.Add(1)
	}
	return err
}

func (d *Disk) readThrough(p []byte, off int64) error {
	first, end := d.c.store.Blocks(off, int64(len(p)))
	d.c.counters.readMisses.Add(1)
	d.c.counters.blockMisses.Add(uint64(end - first))
	d.c.countBytes(d.tally, meter.Disk, uint64(len(p)))
	return d.c.timedRead(d.layer, d.disk, p, off)
}

// inPieces cuts a range into fetches. With byExtent each has a single home,
// and they run side by side.
func (d *Disk) inPieces(off, length int64, byExtent bool, do func(off, length int64) error) error {
	extent := d.c.store.Offset(policy.ExtentBlocks(d.c.store.Geometry))
	for end := off + length; off < end; off += maxFetch {
		stop := min(end, off+maxFetch)
		var err error
		if first, count := off/extent, (stop-1)/extent-off/extent+1; byExtent && count > 1 {
			start := off
			err = together(int(count), func(i int) error {
				from := max(start, (first+int64(i))*extent)
				return do(from, min(stop, (first+int64(i)+1)*extent)-from)
			})
		} else {
			err = do(off, stop-off)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// together runs n jobs at once, the first on this goroutine, and returns one of their errors.
func together(n int, job func(i int) error) error {
	if n == 1 {
		return job(0)
	}
	var wg sync.WaitGroup
	errs := make([]error, n)
	for i := 1; i < n; i++ {
		wg.Go(func() { errs[i] = job(i) })
	}
	errs[0] = job(0)
	wg.Wait()
	for _, err := range errs {
		if err != nil {
			return err
		}
	}
	return nil
}

func (d *Disk) readPiece(p []byte, off int64) (diskBytes int64, joined bool, err error) {
	g, length := d.c.store.Geometry, int64(len(p))
	f := d.newFetch(context.Background(), forRead, off, length)
	defer f.free()
	inPlace := off == g.Offset(f.first) && off+length == g.Offset(f.end())
	if inPlace {
		f.data = p
	} else {
		f.borrowData()
	}
	if err := f.run(); err != nil {
		return 0, false, err
	}
	if !inPlace {
		copy(p, f.data[off-g.Offset(f.first):])
	}
	var bytes [sourceCount]uint64
	var misses uint64
	for i := range f.blocks {
		from, to := g.Clip(f.first+int64(i), off, length)
		bytes[f.blocks[i].source] += uint64(to - from)
		if f.blocks[i].source == fromDisk {
			misses++
		}
	}
	n := &d.c.counters
	d.c.countRAM(d.tally, bytes[fromRAM], &f.credits)
	for source := fromRAM + 1; source < sourceCount; source++ {
		d.c.countBytes(d.tally, meter.Source(source), bytes[source])
	}
	d.layer.benefit.Missed(int64(misses), d.c.scene())
	d.layer.benefit.Hit(int64(len(f.blocks)) - int64(misses))
	n.blockMisses.Add(misses)
	n.blockHits.Add(uint64(len(f.blocks)) - misses)
	return int64(bytes[fromDisk]), f.any(func(b *block) bool { return b.joined }), nil
}

// Write goes through to the wrapped disk.
func (d *Disk) Write(p []byte, off int64) error {
	l, length := d.layer, int64(len(p))
	if l.sealed() {
		return backend.ErrReadOnly
	}
	if !inRange(off, length) {
		return d.disk.Write(p, off)
	}
	l.benefit.BeginWrite(length / int64(d.c.store.BlockSize()))
	defer l.benefit.EndWrite()
	var kept []byte
	if d.Caches() && !d.bypassesWrite(length) {
		kept = p
	}
	d.c.throttle()
	return d.write(kept, off, length, func() error {
		d.c.counters.writes.Add(1)
		start := d.c.now()
		err := d.disk.Write(p, off)
		if err == nil {
			l.benefit.DiskWrite(d.c.now()-start, len(p), d.c.blocksIn(len(p)))
		}
		return err
	})
}

// Trim goes through to the wrapped disk, and leaves the range uncached.
func (d *Disk) Trim(off, length int64) error {
	if d.layer.sealed() {
		return backend.ErrReadOnly
	}
	if !inRange(off, length) {
		return d.disk.Trim(off, length)
	}
	return d.write(nil, off, length, func() error { return d.disk.Trim(off, length) })
}

func (c *Cache) timedRead(l *layer, disk backend.Disk, p []byte, off int64) error {
	start := c.now()
	err := disk.Read(p, off)
	if err == nil {
		c.noteDiskRead(l, c.now()-start, len(p))
	}
	return err
}

func (c *Cache) noteDiskRead(l *layer, took time.Duration, bytes int) {
	l.benefit.DiskRead(took, bytes, c.blocksIn(bytes))
	c.latency[fromDisk].Add(took, tuning.LongWindow)
}

func (c *Cache) blocksIn(bytes int) int64 { return int64((bytes-1)/c.store.BlockSize() + 1) }
