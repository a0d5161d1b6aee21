package engine

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/cardd/cardd/coop/internal/policy"
	"github.com/cardd/cardd/coop/internal/store"
	"github.com/cardd/cardd/coop/internal/versions"
	"github.com/cardd/cardd/internal/leaf/sabotage"
)

// layerKey names a layer's copies. The term is 0 if it is sealed, and otherwise
// a lineage: it stays the same across handovers, and changes with a cold start.
type layerKey struct {
	id   [16]byte
	term uint64
}

func (k layerKey) key(block int64) store.Key { return store.Key{Layer: k.id, Block: block} }

// hint is a block's key in the table of hints.
func (k layerKey) hint(block int64) store.Key { return k.key(block).In(k.term) }

// layer is the state that all users of a layer on this node share.
//
// For an open layer at its owner, these rules keep every copy honest:
//   - A write first takes its sectors out of RAM and spoils the fetches in
//     flight on its blocks. A fetch that starts meanwhile is born spoiled, and
//     goes to the disk. What a spoiled fetch read is neither kept nor shared.
//   - When the disk has answered, the write takes the next tick of the clock
//     as the version of its blocks, and puts its sectors into RAM.
//   - So RAM holds only current sectors, and a copy that leaves it is stamped
//     with the clock. A later write gets a later version, and the copy no
//     longer matches.
type layer struct {
	layerKey
	refs int // under Cache.layers
	gate
	// debt is the blocks that missed, less those that hits have paid for.
	debt atomic.Int64
	// unread is the blocks written since the last read.
	unread atomic.Int64
	// missing is the reads that wait now. crowded is above 0 if they lately overlapped.
	missing, crowded atomic.Int32
	tag              atomic.Uint32 // of the latest SetOptions
	// flushed is a version up to which all writes are durable.
	flushed atomic.Uint64
	// previous is the last owner, which knows where the copies from its time are.
	previous       string
	previousCredit atomic.Int64

	mu       sync.Mutex
	ended    bool
	versions *versions.Table // nil unless this node is the owner
	writes   []write
	flights  []*fetch
}

// write is a write or trim in flight.
type write struct {
	off, length int64
	// clashed is set if another one overlapped it, so that either may have won.
	clashed bool
}

// acquire returns a layer's state, which lasts until its last release.
func (c *Cache) acquire(key layerKey) *layer {
	c.layers.Lock()
	defer c.layers.Unlock()
	l := c.layers.byKey[key]
	if l == nil {
		l = c.newLayer(key)
		c.layers.byKey[key] = l
	}
	l.refs++
	return l
}

func (c *Cache) newLayer(key layerKey) *layer {
	l := &layer{layerKey: key}
	l.credit.Store(firstCredit / int64(c.store.BlockSize()))
	return l
}

func (c *Cache) release(l *layer) {
	c.layers.Lock()
	defer c.layers.Unlock()
	if l.refs--; l.refs == 0 && c.layers.byKey[l.layerKey] == l {
		delete(c.layers.byKey, l.layerKey)
	}
}

func (c *Cache) findLayer(key layerKey) *layer {
	c.layers.RLock()
	defer c.layers.RUnlock()
	return c.layers.byKey[key]
}

// minVersion is the version that a copy of a block must have.
func (l *layer) minVersion(block int64) uint64 {
	if sabotage.NoVersionCheck {
		return 0
	}
	return l.versions.Last(block)
}

// spoil needs l.mu.
func (l *layer) spoil(first, end int64) {
	for _, f := range l.flights {
		for block := max(first, f.first); block < min(end, f.end()); block++ {
			f.blocks[block-f.first].spoiled = true
		}
	}
}

// distrust keeps what is in flight out of the cache.
func (l *layer) distrust() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.spoil(0, 1<<62)
}

// beginWrite reports false if the handle has ended.
func (c *Cache) beginWrite(l *layer, off, length int64, refill bool) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.ended {
		return false
	}
	w := write{off: off, length: length}
	for i := range l.writes {
		if other := &l.writes[i]; other.off < off+length && off < other.off+other.length {
			other.clashed, w.clashed = true, true
		}
	}
	l.writes = append(l.writes, w)
	l.spoil(c.store.Blocks(off, length))
	c.store.Invalidate(l.id, l.term, off, length, refill)
	return true
}

// endWrite caches p, if it is not nil.
func (c *Cache) endWrite(l *layer, p []byte, off, length int64, t tag) {
	l.mu.Lock()
	defer l.mu.Unlock()
	i := slices.IndexFunc(l.writes, func(w write) bool { return w.off == off && w.length == length })
	clashed := l.writes[i].clashed
	l.writes = slices.Delete(l.writes, i, i+1)
	if l.ended {
		return
	}
	first, end := c.store.Blocks(off, length)
	version := c.clock.Add(1)
	l.versions.Record(first, end, version)
	if c.config.Spill != nil && !sabotage.NoVersionCheck {
		c.config.Spill.Forget(Key{l.id, l.term, first}, end-first)
	}
	if p == nil || clashed {
		return
	}
	v := c.view()
	e := store.Entry{Term: l.term, Version: version, At: c.store.Now(), Tag: uint8(t)}
	for block := first; block < end; block++ {
		e.Key, e.Flags, e.Valid = l.key(block), store.Current|store.Written, c.store.Covered(block, off, length)
		if v.hasPeers && !sabotage.NoVersionCheck {
			holder, recent := c.hints.Get(l.hint(block), true)
			if recent || v.Peer(holder) {
				e.Flags |= store.Reused
			}
			if v.Peer(holder) { // only to free the space
				c.post(v.peers[holder], recordStale, &e, nil)
			}
		}
		from, to := c.store.Clip(block, off, length)
		c.store.Put(&e, e.Valid, p[:to-from], from)
		c.keepOnSSD(&e, p[:to-from])
		p = p[to-from:]
	}
}

// tag packs a layer's options into a byte that travels with its blocks.
type tag uint8

var reliabilities = []string{"", "low", "medium", "high"}

func tagOf(o Options) tag {
	return tag(policy.Number(o.Policy)) | tag(max(0, slices.Index(reliabilities, o.Reliability)))<<4
}

func (t tag) policy() policy.Policy { return policy.ByNumber(uint8(t & 15)) }
func (t tag) reach() policy.Reach   { return t.policy().Reach() }
func (t tag) reliability() string   { return reliabilities[t>>4&3] }
