package engine

import (
	"time"

	"github.com/cardd/cardd/coop/internal/tuning"
)

const (
	// bulkWrite is the size from which keeping a write shows beside its other costs.
	bulkWrite = 64 << 10
	// minTrial is the least that a layer may fill in vain, in bytes.
	minTrial = 64 << 20
	// firstCredit is the bytes that a layer may send to peers before any was reused.
	firstCredit = 4 << 20
	// contentionMemory is how long a miss counts as a need for the disk.
	contentionMemory = time.Second
)

func (c *Cache) scene() tuning.Scene {
	v, room := c.view(), c.config.Memory+c.ssd.Capacity()
	// Volunteers are there for what the nodes cannot hold, and blocks reach them through the peers.
	if c.sizedSpill != nil {
		if lent := c.sizedSpill.Capacity(); lent > 0 {
			room += v.peerMemory + lent
		}
	}
	return tuning.Scene{
		Now: c.role.reviewed(), Pool: v.pool, Trip: c.trip.Floor(),
		Trial: max(room, minTrial) / int64(c.store.BlockSize()),
	}
}

// skips reports whether some work does not pay for a layer now.
func (c *Cache) skips(l *layer, work tuning.Skip) bool {
	return (l.benefit.Skips(c.scene())|tuning.Skip(c.alwaysSkips.Load()))&work != 0
}

// SkipsGuesses reports whether a prefetch that nobody asked for would be a waste.
func (d *Disk) SkipsGuesses() bool { return d.c.skips(d.layer, tuning.FirstMisses) }

// bypassesRead decides whether a miss goes straight to the disk and is not kept.
func (d *Disk) bypassesRead(off, length int64) bool {
	c, l := d.c, d.layer
	if !c.skips(l, tuning.FirstMisses) || l.benefit.Probe() {
		return false
	}
	first, end := c.store.Blocks(off, length)
	key := Key{l.id, l.lineage, first}
	if c.leads.Miss(l.lead(first), int(end-first)) || c.ssd.Has(key.onSSD(), 0) || c.config.Spill != nil && c.config.Spill.Has(key, 0) {
		return false
	}
	l.benefit.Missed(end-first, c.scene())
	c.counters.bypassedReads.Add(uint64(length))
	return true
}

// bypassesWrite decides whether a write is not kept.
func (d *Disk) bypassesWrite(length int64) bool {
	c, l := d.c, d.layer
	if length < c.bulkWrite || !c.skips(l, tuning.BulkWrites) || l.benefit.Probe() {
		return false
	}
	c.counters.bypassedWrites.Add(uint64(length))
	return true
}

// countSkips adds the layers that skip each kind of work.
func (c *Cache) countSkips(s *Stats) {
	scene := c.scene()
	c.layers.RLock()
	defer c.layers.RUnlock()
	for _, l := range c.layers.byKey {
		skip := l.benefit.Skips(scene)
		s.SkippingFirstMisses += int(bit(skip&tuning.FirstMisses != 0))
		s.SkippingBulkWrites += int(bit(skip&tuning.BulkWrites != 0))
		s.SkippingPeers += int(bit(skip&tuning.Peers != 0))
	}
}

// contention says who needs the disk, so that prefetch can make way.
type contention struct {
	// Peers know this node's readers by layer only.
	volumes, layers, peers tuning.Contention
}

func layerNumber(id [16]byte) uint64 { return le.Uint64(id[:]) }

// NoteMiss says that a volume, numbered from 1, needs the disk.
func (c *Cache) NoteMiss(volume uint64) { c.contention.volumes.Note(volume, c.now()+contentionMemory) }

// Contended reports whether another volume needs the disk, here or at a peer.
func (c *Cache) Contended(volume uint64) bool {
	now := c.now()
	return c.contention.volumes.Beside(volume, now) || c.contention.peers.Beside(0, now)
}
