package engine

import (
	"time"

	"github.com/cardd/cardd/coop/internal/disktier"
	"github.com/cardd/cardd/coop/internal/policy"
	"github.com/cardd/cardd/coop/internal/store"
	"github.com/cardd/cardd/internal/core/coherence"
	"github.com/cardd/cardd/internal/leaf/meter"
)

// keepWritten stores a write that the ledger has cleared.
func (d *Disk) keepWritten(written coherence.Written, p []byte, off int64) {
	c, l, v, length, start := d.c, d.layer, d.c.view(), int64(len(p)), d.c.now()
	e := store.Entry{Lineage: written.Lineage, Version: written.Version, At: c.store.Now(), Tag: uint8(d.tag())}
	first, end := c.store.Blocks(off, length)
	for block := first; block < end; block++ {
		e.Key, e.Flags, e.Valid = l.key(block), store.Current|store.Written, c.store.Covered(block, off, length)
		if v.hasPeers && written.Outdates {
			if holder := c.site(v).Written(&e); holder != policy.Nobody { // only to free the space
				c.post(v.peers[holder], recordStale, &e, nil)
			}
		}
		from, to := c.store.Clip(block, off, length)
		c.store.Put(&e, e.Valid, p[:to-from], from)
		c.keepOnSSD(&e, p[:to-from])
		p = p[to-from:]
	}
	l.benefit.Kept(c.now()-start, end-first)
}

// keepFetched stores a block that the ledger has cleared, valued by why it was fetched.
func (f *fetch) keepFetched(i int, e *store.Entry) {
	c, b := f.c, &f.blocks[i]
	e.At, e.Tag, e.Spare = c.store.Now(), uint8(f.tag), uint16(b.spare)
	var used store.Mask
	switch f.purpose {
	case forRead:
		used = b.want
	case forLoad:
		f.markAhead(e, b.late)
		if f.due < never {
			if e.Credit = meter.Prefetch; b.source == fromSpill {
				e.Credit = meter.Volunteer
			}
		}
	case forPeer:
		if !c.site(f.view).Holds(e, f.asker, b.source.found()) {
			return
		}
		if f.due < never {
			e.Flags, e.At = store.Foreign|store.Expected, f.dueAt()
		}
	}
	c.store.Put(e, used, f.span(i, i+1), 0)
	if b.source != fromSSD {
		c.keepOnSSD(e, f.span(i, i+1))
	}
}

// keepOnSSD writes whole blocks through to the disk tier, so that it is warm after a crash.
func (c *Cache) keepOnSSD(e *store.Entry, data []byte) {
	if ssd := c.ssd.Tier(); ssd != nil && e.Valid == c.store.Full() {
		ssd.Put(disktier.Key{Layer: e.Layer, Lineage: e.Lineage, Block: e.Block}, e.Version, data)
	}
}

// book notes what the fetch brought, and the time that it took to keep. It needs layer.mu.
func (f *fetch) book(keeping time.Duration) {
	var reused, missed int64
	for i := range f.blocks {
		switch {
		case !f.brings(i):
		case f.blocks[i].flags&store.Reused != 0:
			reused++
		default:
			missed++
		}
	}
	if reused+missed > 0 {
		f.layer.benefit.Kept(keeping, reused+missed)
	}
	if f.cooperative() {
		f.layer.benefit.Fetched(reused, missed, f.view.pool)
		f.tellHomes()
	}
}
