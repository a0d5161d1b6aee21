package engine

import (
	"math/rand/v2"
	"slices"

	"go.uber.org/zap"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/coop/internal/store"
	"github.com/cardd/cardd/coop/internal/versions"
	"github.com/cardd/cardd/internal/leaf/sabotage"
)

// maxSealed bounds the layers whose versions are kept after Seal.
const maxSealed = 128

// Open returns the one handle that writes a layer.
func (c *Cache) Open(id [16]byte, term uint64, disk backend.Disk, o Options, handover []byte) *Disk {
	// The random half keeps a cold start cold even if a term is used twice.
	l := c.newLayer(layerKey{id, term<<32 | uint64(rand.Uint32()) | 1})
	if sabotage.NoVersionCheck {
		l.term = 1
	}
	if h := c.accept(id, term, handover); h != nil {
		l.term, l.versions = h.Lineage, h.Table
		if h.Node != c.config.Node {
			l.previous = h.Node
			l.previousCredit.Store(previousCredit)
		}
		for now := c.clock.Load(); now < h.Clock && !c.clock.CompareAndSwap(now, h.Clock); {
			now = c.clock.Load()
		}
	} else {
		l.versions = versions.New(c.budget, disk.Size()/int64(c.store.BlockSize()))
	}
	l.refs = 1
	l.flushed.Store(c.clock.Load())
	c.layers.Lock()
	c.layers.byKey[l.layerKey] = l
	c.layers.Unlock()
	d := &Disk{c: c, layer: l, disk: disk, ownerTerm: term}
	d.SetOptions(o)
	return d
}

// accept returns the handover if it proves that nobody wrote the layer since.
func (c *Cache) accept(id [16]byte, term uint64, handover []byte) *versions.Handover {
	if len(handover) == 0 {
		return nil
	}
	h, err := versions.Decode(handover, c.budget)
	if err != nil {
		c.log.Warn("a writable layer starts with a cold cache", zap.Error(err))
		return nil
	}
	if h.Layer != id || h.BlockSize != c.store.BlockSize() || term != h.Term+1 {
		c.log.Info("a writable layer starts with a cold cache: its handover is for another term, layer or block size",
			zap.Uint64("term", term), zap.Uint64("handover_term", h.Term))
		h.Table.Release()
		return nil
	}
	return h
}

// end closes the handle. For an open layer it shows keep each of the layer's
// blocks in RAM and reports true, the first time.
func (d *Disk) end(keep func(*store.Entry) bool) bool {
	if d.closed.Swap(true) {
		return false
	}
	l := d.layer
	defer d.c.release(l)
	if l.term == 0 {
		return false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.ended = true
	l.spoil(0, 1<<62)
	quiet := len(l.writes) == 0 // one in flight would get no version
	d.c.store.Revise(func(e *store.Entry) bool { return e.Term != l.term || e.Layer != l.id || quiet && keep(e) })
	if !quiet {
		l.versions.Release()
	}
	return quiet
}

// Close ends the handle. Without a Handover an open layer's copies are of no more use.
func (d *Disk) Close() error {
	if d.end(func(*store.Entry) bool { return false }) {
		d.layer.versions.Release()
	}
	return nil
}

// Handover ends the handle. Its blocks stay as guests, for the next owner to take.
func (d *Disk) Handover() []byte {
	c, l := d.c, d.layer
	ok := d.end(func(e *store.Entry) bool {
		if e.Flags&store.Current != 0 {
			e.Version = c.clock.Load()
			e.Flags = e.Flags&^(store.Current|store.Expected) | store.Guest
		}
		return true
	})
	if !ok {
		return nil
	}
	defer l.versions.Release()
	h := versions.Handover{
		Layer: l.id, Term: d.ownerTerm, Lineage: l.term, Clock: c.clock.Load(),
		BlockSize: c.store.BlockSize(), Node: c.config.Node, Table: l.versions,
	}
	return h.Encode()
}

// Seal ends the handle. The current blocks in RAM become sealed ones at once.
// Those in other tiers are checked against the final versions when they are wanted.
func (d *Disk) Seal() {
	c, l := d.c, d.layer
	ok := d.end(func(e *store.Entry) bool {
		current := e.Flags&store.Current != 0 || e.Version >= l.minVersion(e.Block)
		e.Term, e.Version = 0, 0
		e.Flags &^= store.Current
		return current
	})
	if !ok {
		return
	}
	c.layers.Lock()
	defer c.layers.Unlock()
	sealed := append(c.layers.sealed, l)
	pages := 0
	for _, other := range sealed {
		pages += other.versions.Pages()
	}
	for len(sealed) > maxSealed || len(sealed) > 0 && pages > c.budget.Pages()/2 {
		pages -= sealed[0].versions.Pages()
		sealed[0].versions.Release()
		sealed = slices.Delete(sealed, 0, 1)
	}
	c.layers.sealed = sealed
}

// beforeSeal returns what a sealed layer was when it was last open here, or nil.
func (c *Cache) beforeSeal(id [16]byte) *layer {
	c.layers.RLock()
	defer c.layers.RUnlock()
	for _, l := range slices.Backward(c.layers.sealed) {
		if l.id == id {
			return l
		}
	}
	return nil
}
