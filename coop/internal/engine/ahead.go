package engine

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/cardd/cardd/coop/internal/policy"
	"github.com/cardd/cardd/coop/internal/store"
	"github.com/cardd/cardd/coop/internal/tuning"
)

// A block that is due this late or later has no known use: it is warming the cache.
const never = time.Minute

func (f *fetch) dueAt() store.Time { return storeTime(f.c.now() + max(f.due, 0)) }

// Load prefetches a range into this node's RAM, where it is valued by its time
// to next use. It returns the bytes that it caused to be read from the disk.
func (d *Disk) Load(ctx context.Context, off, length int64, due time.Duration) (diskBytes int64, err error) {
	return d.prefetch(ctx, forLoad, off, length, due)
}

// LoadRemote is Load into the RAM of the peer that would hold the range, which
// reads the disk itself. What no peer takes is loaded here.
func (d *Disk) LoadRemote(ctx context.Context, off, length int64, due time.Duration) (diskBytes int64, err error) {
	if d.Cooperates() && (due >= never || !d.c.skips(d.layer, tuning.Peers)) {
		return d.prefetch(ctx, forRemote, off, length, due)
	}
	return d.Load(ctx, off, length, due)
}

func (d *Disk) prefetch(ctx context.Context, why purpose, off, length int64, due time.Duration) (int64, error) {
	length = min(length, d.Size()-off)
	if !d.Caches() || !d.within(off, length) {
		return 0, nil
	}
	var total atomic.Int64
	err := d.inPieces(off, length, why == forRemote || d.usesHomes(), func(off, length int64) error {
		n, complete, err := d.prefetchPiece(ctx, why, off, length, due)
		total.Add(n)
		if err == nil && !complete {
			n, _, err = d.prefetchPiece(ctx, forLoad, off, length, due)
			total.Add(n)
		}
		return err
	})
	if due < never {
		d.layer.benefit.Prefetched(total.Load()/int64(d.c.store.BlockSize()), d.c.scene())
	}
	d.c.counters.prefetchDiskBytes.Add(uint64(total.Load()))
	return total.Load(), err
}

func (d *Disk) prefetchPiece(ctx context.Context, why purpose, off, length int64, due time.Duration) (diskBytes int64, complete bool, err error) {
	f := d.newFetch(ctx, why, off, length)
	defer f.free()
	f.due = min(due, never)
	if why == forLoad {
		// The wait comes before any block is claimed, so no read waits behind it.
		bytes := d.c.store.Offset(int64(len(f.blocks)))
		if err := d.c.ahead.Acquire(ctx, bytes); err != nil {
			return 0, false, err
		}
		defer d.c.ahead.Release(bytes)
		f.borrowData()
	}
	err = f.run()
	complete = true
	for i := range f.blocks {
		b := &f.blocks[i]
		if b.source == fromDisk {
			diskBytes += int64(d.c.store.BlockSize())
		}
		complete = complete && (b.done() || b.joined)
	}
	return diskBytes, complete, err
}

// markAhead prepares a prefetched block for the store. late means that a read is already waiting for it.
func (f *fetch) markAhead(e *store.Entry, late bool) {
	if f.due >= never {
		return
	}
	f.c.counters.prefetched.Add(1)
	e.Flags, e.At = e.Flags|store.Expected, f.dueAt()
	if late {
		f.c.counters.prefetchLate.Add(1)
	} else {
		e.Flags |= store.Prefetched
	}
}

// sendAhead has a peer load the pending blocks, which lie in one extent.
func (f *fetch) sendAhead() {
	target := f.home
	if !f.layer.sealed() {
		target = f.tag.policy().Evict(&f.view.Cluster, policy.Victim{Block: f.place(0)})
	}
	f.ask(mayLoad|noData, func(i int) policy.ID {
		if b := &f.blocks[i]; f.onSSD(i) || f.spilled(i) {
			b.have = b.want
			return policy.Nobody
		}
		if !f.peerMayLoad(i) {
			return policy.Nobody
		}
		if lead, _ := f.c.leads.Get(f.from.lead(f.first+int64(i)), false); f.view.Peer(lead) {
			return lead
		}
		return target
	})
}
