package engine

import (
	"time"

	"github.com/cardd/cardd/coop/internal/disktier"
)

// On a very fast disk, keeping a block costs a good part of reading it. So a
// layer that has filled the cache once in vain becomes thrifty: it keeps only
// what misses a second time, until hits pay for the misses again. That is not
// for a reader that waits for each read: it leaves CPU to spare, and gains from prefetch.
const (
	// A disk is very fast if its best time for 128 KiB or less, and its mean under load, are below these.
	quickDiskFloor, quickDiskMean = 250 * time.Microsecond, 3 * time.Millisecond
	// A disk below this is memory, where waiting costs nothing to speak of.
	instantDiskFloor = 30 * time.Microsecond
	// crowdMemory is the lone misses after which a reader no longer counts as having a queue.
	crowdMemory = 16
	// bulkWrite is the size from which a write costs much to keep.
	bulkWrite = 64 << 10
	// minTrial is the least that a layer may fill in vain, in bytes.
	minTrial = 64 << 20
)

// trial is the blocks that a layer may fill in vain.
func (c *Cache) trial() int64 {
	return max(c.config.Memory+c.ssd.Capacity(), minTrial) / int64(c.store.BlockSize())
}

// book notes the blocks that a read found and missed. Racing calls may lose a few, which is harmless.
func (d *Disk) book(hits, misses int64) {
	if d.layer.unread.Load() != 0 {
		d.layer.unread.Store(0)
	}
	debt := d.layer.debt.Load()
	if debt > 0 || misses > 0 {
		d.layer.debt.Store(min(max(debt+misses-hits*reuseGain, 0), 2*d.c.trial()))
	}
}

// Thrifty reports whether blocks are now kept only on their second miss, so that guessing ahead is a waste too.
func (d *Disk) Thrifty() bool {
	l := d.layer
	floor := l.reads.floor()
	return floor > 0 && floor < quickDiskFloor && l.reads.mean() < quickDiskMean &&
		l.debt.Load() >= d.c.trial() && !l.shared(d.c.role.reviewed()) &&
		(floor < instantDiskFloor || l.crowded.Load() > 0)
}

// beginMiss notes whether misses overlap. The caller must end it by lowering l.missing.
func (l *layer) beginMiss() {
	if l.missing.Add(1) > 1 {
		l.crowded.Store(crowdMemory)
	} else if left := l.crowded.Load(); left > 0 {
		l.crowded.Store(left - 1)
	}
}

// passesBy decides whether a miss goes straight to the disk and is not kept.
func (d *Disk) passesBy(off, length int64) bool {
	if !d.Thrifty() {
		return false
	}
	c, l := d.c, d.layer
	first, end := c.store.Blocks(off, length)
	if c.leads.Miss(l.lead(first), int(end-first)) || c.ssd.Has(disktier.Key{Layer: l.id, Lineage: l.lineage, Block: first}, 0) {
		return false
	}
	d.book(0, end-first)
	return true
}

// writePassesBy decides whether a write is not kept: on a very fast disk, one
// of a bulk load that has filled the whole pool with no read in between.
func (d *Disk) writePassesBy(length int64) bool {
	c, writes := d.c, &d.layer.gate.writes
	unread := d.layer.unread.Add(length / int64(c.store.BlockSize()))
	return length >= bulkWrite && unread > max(c.trial(), c.view().pool) &&
		writes.floor() > 0 && writes.floor() < quickDiskFloor && writes.mean() < quickDiskMean
}
