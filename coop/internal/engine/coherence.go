package engine

import (
	"github.com/cardd/cardd/coop/internal/store"
	"github.com/cardd/cardd/internal/core/coherence"
)

// This file is all that keeps an open layer's copies honest. The layer's ledger
// decides, under the layer's lock. The other files choose where to look and
// what is worth keeping, and cannot make a read stale.
//
//   - The owner's RAM is read with no version check, so it holds only current
//     sectors: a write takes its own out before it begins.
//   - Every other copy has a stamp, and each tier gives only one that matches
//     the block's minVersion.
//   - Nothing is kept of a block if a write overlapped its fetch.

// write runs do, which changes a range of the disk, and then caches p unless it is nil.
func (d *Disk) write(p []byte, off, length int64, do func() error) error {
	c, l := d.c, d.layer
	l.mu.Lock()
	allowed := l.ledger.BeginWrite(off, length)
	if allowed {
		c.store.Invalidate(l.id, l.lineage, off, length, p != nil)
	}
	l.mu.Unlock()
	if !allowed {
		return errEnded
	}

	err := do()

	l.mu.Lock()
	defer l.mu.Unlock()
	written := l.ledger.EndWrite(off, length) // even a failed write may have landed
	if written.Outdates && c.config.Spill != nil {
		first, end := c.store.Blocks(off, length)
		c.config.Spill.Forget(Key{l.id, l.lineage, first}, end-first)
	}
	if written.Keep && err == nil && p != nil {
		d.keepWritten(written, p, off)
	}
	return err
}

// beginFill comes before a fetch reads anything. It needs layer.mu.
func (f *fetch) beginFill() {
	f.layer.ledger.BeginFill(&f.fill, f.first, len(f.blocks))
	for i := range f.blocks {
		f.blocks[i].diskOnly = !f.fill.MayUseCopies(f.first + int64(i))
	}
	if f.purpose != forPeer { // whose request has the owner's versions
		f.version = f.fill.Stamp.Version
		f.lookFor(f.layer)
	}
}

// lookFor names the copies that will do.
func (f *fetch) lookFor(l *layer) {
	f.from = l.layerKey
	for i := range f.blocks {
		f.blocks[i].minVersion = l.ledger.Lookup(f.first + int64(i)).Version
	}
}

// brings reports whether the fetch has claimed a block, and what it reads may
// be kept or given to another reader. It needs layer.mu.
func (f *fetch) brings(i int) bool { return f.blocks[i].claimed && f.fill.MayKeep(f.first+int64(i)) }

// dropOvertaken sends a read to the disk for what it found in a cache beside a
// write. A peer may have loaded that copy meanwhile, and got half of a sector.
func (f *fetch) dropOvertaken() {
	if f.purpose != forRead || f.layer.sealed() {
		return
	}
	f.layer.mu.Lock()
	defer f.layer.mu.Unlock()
	for i := range f.blocks {
		if f.blocks[i].claimed && !f.brings(i) {
			f.blocks[i].have = 0
		}
	}
}

// endFill, with keep, stores the blocks that no write has overtaken. It needs layer.mu.
func (f *fetch) endFill(keep bool) {
	l := f.layer
	l.ledger.EndFill(&f.fill)
	for i := range f.blocks {
		if !keep || !f.brings(i) {
			continue
		}
		b := &f.blocks[i]
		e := store.Entry{Key: f.key(i), Lineage: l.lineage, Version: f.version, Valid: b.have & f.lasting(i), Flags: b.flags}
		if !l.sealed() && f.purpose != forPeer {
			e.Flags = e.Flags&^store.Duplicate | store.Current
		}
		f.keepFetched(i, &e)
	}
}

// lasting is the parts of a block that may be kept. Past the end of an open
// layer they would not stay right if it grew. Nor would they past the end of a
// Source, which may have been opened before the layer grew and was sealed.
func (f *fetch) lasting(i int) store.Mask {
	if f.layer.sealed() && (f.purpose != forPeer || f.blocks[i].source != fromDisk) {
		return f.c.store.Full()
	}
	return f.c.store.Covered(f.first+int64(i), 0, f.size)
}

// peerMayLoad is false for a block written since the last flush, which a peer's
// own connection to the disk need not show.
func (f *fetch) peerMayLoad(i int) bool { return f.blocks[i].minVersion <= f.layer.flushed.Load() }

// StampLeaving dates a block that the owner stops keeping current. It runs under
// the lock of the block's set, so a write that the copy lacks gets a later version.
func StampLeaving(e *store.Entry, versions *coherence.Node) {
	if e.Flags&store.Current != 0 {
		e.Version = versions.Version()
	}
}

// current reports whether a block in RAM has the layer's last write. It needs layer.mu.
func (l *layer) current(e *store.Entry) bool {
	return e.Flags&store.Current != 0 || e.Stamp().Matches(l.ledger.Lookup(e.Block))
}
