package engine

import (
	"errors"
	"math/rand/v2"
	"slices"

	"go.uber.org/zap"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/coop/internal/store"
	"github.com/cardd/cardd/internal/core/coherence"
)

// maxSealed bounds the layers whose versions are kept after Seal.
const maxSealed = 128

// Open returns the one handle that writes a layer.
func (c *Cache) Open(id [16]byte, term uint64, disk backend.Disk, o Options, handover []byte) *Disk {
	ledger, err := c.versions.Open(id, term, disk.Size(), rand.Uint32(), handover)
	if errors.Is(err, coherence.ErrDamaged) {
		c.log.Warn("a writable layer starts with a cold cache", zap.Error(err))
	} else if err != nil {
		c.log.Info("a writable layer starts with a cold cache", zap.Error(err))
	}
	l := c.newLayer(layerKey{id, ledger.Lineage()})
	l.ledger = ledger
	l.previousCredit.Store(previousCredit)
	l.refs = 1
	l.flushed.Store(c.versions.Version())
	c.layers.Lock()
	c.layers.byKey[l.layerKey] = l
	c.layers.Unlock()
	d := &Disk{c: c, layer: l, disk: disk}
	d.SetOptions(o)
	return d
}

// end closes the handle. For an open layer it shows keep each of the layer's
// blocks in RAM and reports true, the first time.
func (d *Disk) end(keep func(*store.Entry) bool) bool {
	if d.closed.Swap(true) {
		return false
	}
	l := d.layer
	defer d.c.release(l)
	if l.sealed() {
		return false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	complete := l.ledger.End()
	d.c.store.Revise(func(e *store.Entry) bool { return e.Lineage != l.lineage || e.Layer != l.id || complete && keep(e) })
	if !complete {
		l.ledger.Release()
	}
	return complete
}

// Close ends the handle. Without a Handover an open layer's copies are of no more use.
func (d *Disk) Close() error {
	if d.end(func(*store.Entry) bool { return false }) {
		d.layer.ledger.Release()
	}
	return nil
}

// Handover ends the handle. Its blocks stay as foreign blocks, for the next owner to take.
func (d *Disk) Handover() []byte {
	c, l := d.c, d.layer
	ok := d.end(func(e *store.Entry) bool {
		if e.Flags&store.Current != 0 {
			StampLeaving(e, c.versions)
			e.Flags = e.Flags&^(store.Current|store.Expected) | store.Foreign
		}
		return true
	})
	if !ok {
		return nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	defer l.ledger.Release()
	return l.ledger.Handover()
}

// Seal ends the handle. The current blocks in RAM become sealed ones at once.
// Those in other tiers are checked against the final versions when they are wanted.
func (d *Disk) Seal() {
	c, l := d.c, d.layer
	ok := d.end(func(e *store.Entry) bool {
		current := l.current(e)
		e.Lineage, e.Version = 0, 0
		e.Flags &^= store.Current
		return current
	})
	if !ok {
		return
	}
	c.layers.Lock()
	defer c.layers.Unlock()
	sealed := append(c.layers.sealed, l)
	var bytes int64
	for _, other := range sealed {
		bytes += other.ledger.TableBytes()
	}
	for len(sealed) > maxSealed || len(sealed) > 0 && bytes > c.versions.TableBytes()/2 {
		bytes -= sealed[0].ledger.TableBytes()
		sealed[0].ledger.Release()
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
