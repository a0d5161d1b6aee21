package engine

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/cardd/cardd/coop/internal/policy"
	"github.com/cardd/cardd/coop/internal/store"
	"github.com/cardd/cardd/coop/internal/tuning"
	"github.com/cardd/cardd/internal/core/coherence"
)

// layerKey names a layer's copies.
type layerKey struct {
	id      [16]byte
	lineage uint64
}

func (k layerKey) sealed() bool { return k.lineage == 0 }

func (k layerKey) key(block int64) store.Key { return store.Key{Layer: k.id, Block: block} }

// lead is a block's key in the table of leads.
func (k layerKey) lead(block int64) store.Key { return k.key(block).In(k.lineage) }

// layer is the state that all users of a layer on this node share.
type layer struct {
	layerKey
	refs    int // under Cache.layers
	benefit tuning.Benefit
	tag     atomic.Uint32 // of the latest SetOptions
	// flushed is a version up to which all writes are durable.
	flushed atomic.Uint64
	// previousCredit is the blocks for which the last owner may still be asked in vain.
	previousCredit atomic.Int64

	mu      sync.Mutex
	ledger  *coherence.Ledger
	flights []*fetch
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
	l := &layer{layerKey: key, ledger: new(coherence.Ledger)}
	l.benefit.Grant(firstCredit / int64(c.store.BlockSize()))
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

// tag packs a layer's options into a byte that travels with its blocks.
type tag uint8

var reliabilities = []string{"", "low", "medium", "high"}

func tagOf(o Options) tag {
	return tag(policy.Number(o.Policy)) | tag(max(0, slices.Index(reliabilities, o.Reliability)))<<4
}

func (t tag) policy() policy.Policy { return policy.ByNumber(uint8(t & 15)) }
func (t tag) reach() policy.Reach   { return t.policy().Reach() }
func (t tag) reliability() string   { return reliabilities[t>>4&3] }
