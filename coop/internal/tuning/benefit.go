// Package tuning measures what caching costs and saves, and decides which work
// to skip. It does no I/O and reads no clock. No decision here can make a read
// stale, so racing calls may lose a count.
package tuning

import (
	"sync/atomic"
	"time"
)

// Skip is a set of the kinds of work that do not pay for a layer.
type Skip uint32

const (
	// FirstMisses keeps a block only when it misses again, and pauses guessed prefetch.
	FirstMisses Skip = 1 << iota
	// BulkWrites keeps no long writes.
	BulkWrites
	// Peers stops lookups without a lead, and the forwarding of blocks that were not reused.
	Peers
)

// The decisions rest on ratios of measured times, so they hold on any hardware.
const (
	// Keeping is too cheap to skip once the disk takes this many times as long.
	negligible = 8
	// A reader that waits for each read has CPU to spare, and gains from
	// prefetch, once the disk takes this many times as long as keeping.
	worthHiding = 4
	// A block from a peer takes a trip out and a trip back, each of which busies two nodes.
	tripsPerBlock = 4
	// A reuse pays for the traffic, or the keeping, of this many blocks.
	reuseCredit = 4
	// crowdMemory is the lone misses after which a reader no longer counts as having a queue.
	crowdMemory = 16
	// SharedMemory is how long a layer counts as read by several nodes.
	SharedMemory = 10 * time.Second
)

// Scene is what a decision needs to know of the node.
type Scene struct {
	Now time.Duration
	// Trial is the blocks that a layer may fill in vain, and Pool those that all nodes can hold.
	Trial, Pool int64
	// Trip is the best time of a call to a peer, or 0 if that is not known yet.
	Trip time.Duration
}

// Benefit is one layer's account of what the cache does for it. The zero value skips nothing.
type Benefit struct {
	// Reads and Writes follow the disk's latency.
	Reads, Writes Gauge
	// The disk's times for a block, and this node's to keep one.
	reading, writing, keeping pace

	// debt is the blocks that missed, less those that hits have paid for.
	debt atomic.Int64
	// unread is the blocks written since the last read.
	unread atomic.Int64
	// missing and storing are the reads and writes that wait now. crowded is above 0 if reads lately overlapped.
	missing, storing, crowded atomic.Int32
	probes                    atomic.Uint32

	// credit is for traffic between nodes, in blocks: a miss spends one, and a reuse earns several.
	credit atomic.Int64
	// unproven counts the blocks forwarded since the last reuse.
	unproven    atomic.Int64
	sharedUntil atomic.Int64
}

// Skips decides. Each kind of work goes on until it has been done in vain for
// a while, and is then skipped only if its cost shows beside the disk's time.
func (b *Benefit) Skips(s Scene) (skip Skip) {
	if b.unread.Load() > max(s.Trial, s.Pool) && b.gain(&b.writing) < negligible {
		skip |= BulkWrites
	}
	if b.Shared(s.Now) { // what this node keeps serves others too
		return skip
	}
	if b.debt.Load() >= s.Trial && b.gain(&b.reading) < negligible && (b.crowded.Load() > 0 || !b.waitShows()) {
		skip |= FirstMisses
	}
	if b.credit.Load() == 0 && b.RivalsPeers(s) {
		skip |= Peers
	}
	return skip
}

// waitShows reports whether a reader that waits for each read gains from
// prefetch: the disk is slow for each block, or takes long to begin.
func (b *Benefit) waitShows() bool {
	return b.gain(&b.reading) >= worthHiding || b.Reads.Floor() >= negligible*b.keeping.perBlock()
}

// gain is the blocks that can be kept in the time that the disk takes for one.
func (b *Benefit) gain(disk *pace) int64 {
	saved, cost := disk.perBlock(), b.keeping.perBlock()
	if saved == 0 || cost == 0 {
		return negligible
	}
	return int64(min(max(saved/cost, 1), negligible))
}

// RivalsPeers reports whether the disk at its best is as quick as a block from a peer.
func (b *Benefit) RivalsPeers(s Scene) bool {
	floor := b.Reads.Floor()
	if b.Reads.Mean() == 0 {
		floor = b.Writes.Floor()
	}
	return floor > 0 && floor < tripsPerBlock*s.Trip
}

// Probe is true now and then, for skipped work that is done anyway so that its cost stays known.
func (b *Benefit) Probe() bool { return b.probes.Add(1)%(2*probeEvery) == 0 }

// worth is the misses that a hit pays for: as many as the time that it saved, but
// no fewer than any reuse does, since it also spares a disk that all nodes share.
func (b *Benefit) worth() int64 { return max(b.gain(&b.reading), reuseCredit) }

// Hit books blocks that a read found in some cache.
func (b *Benefit) Hit(blocks int64) {
	if b.unread.Load() != 0 {
		b.unread.Store(0)
	}
	if debt := b.debt.Load(); debt > 0 && blocks > 0 {
		b.debt.Store(max(debt-blocks*b.worth(), 0))
	}
}

// Missed books blocks that a read took from the disk.
func (b *Benefit) Missed(blocks int64, s Scene) {
	b.Hit(0)
	b.debt.Store(min(b.debt.Load()+blocks, 2*s.Trial))
}

// Prefetched books blocks taken from the disk ahead of a read, whose hit is then no reuse.
func (b *Benefit) Prefetched(blocks int64, s Scene) { b.Missed(blocks*(1+b.worth()), s) }

// Forgive starts a new trial.
func (b *Benefit) Forgive() { b.debt.Store(0) }

// BeginMiss and EndMiss enclose a read that RAM did not answer.
func (b *Benefit) BeginMiss() {
	if b.missing.Add(1) > 1 {
		b.crowded.Store(crowdMemory)
	} else if left := b.crowded.Load(); left > 0 {
		b.crowded.Store(left - 1)
	}
}

// EndMiss follows BeginMiss.
func (b *Benefit) EndMiss() { b.missing.Add(-1) }

// DiskRead notes the time of a read that succeeded.
func (b *Benefit) DiskRead(took time.Duration, bytes int, blocks int64) {
	b.Reads.Add(PerUnit(took, bytes), LongWindow)
	b.reading.add(took, blocks, b.missing.Load(), diskOutlier)
}

// BeginWrite and EndWrite enclose a write.
func (b *Benefit) BeginWrite(blocks int64) {
	b.unread.Add(blocks)
	b.storing.Add(1)
}

// EndWrite follows BeginWrite.
func (b *Benefit) EndWrite() { b.storing.Add(-1) }

// DiskWrite notes the time of a write that succeeded.
func (b *Benefit) DiskWrite(took time.Duration, bytes int, blocks int64) {
	b.Writes.Add(PerUnit(took, bytes), LongWindow)
	b.writing.add(took, blocks, b.storing.Load(), diskOutlier)
}

// Kept notes the time that it took to store blocks and to evict others for them.
func (b *Benefit) Kept(took time.Duration, blocks int64) { b.keeping.add(took, blocks, 1, keepOutlier) }

// Shared reports whether other nodes have lately read the layer.
func (b *Benefit) Shared(now time.Duration) bool { return time.Duration(b.sharedUntil.Load()) > now }

// Share notes that another node reads the layer.
func (b *Benefit) Share(now time.Duration) { b.sharedUntil.Store(int64(now + SharedMemory)) }

// Grant sets the blocks that may cross the network before any was reused.
func (b *Benefit) Grant(blocks int64) { b.credit.Store(blocks) }

// Fetched books blocks that the pool had or could have had, and the others.
func (b *Benefit) Fetched(reused, missed, pool int64) {
	b.credit.Store(min(max(b.credit.Load()+reused*reuseCredit-missed, 0), pool))
	if reused > 0 {
		b.unproven.Store(0)
	}
}

// Promising decides on an evicted block that was written or reused. It is likely
// to be read, so it goes to a peer until the pool has twice been filled in vain.
func (b *Benefit) Promising(pool int64) bool { return b.unproven.Add(1) < 2*pool }
