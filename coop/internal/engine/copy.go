package engine

import (
	"crypto/rand"
	"sync/atomic"

	"github.com/cardd/cardd/coop/internal/store"
	"github.com/cardd/cardd/internal/leaf/meter"
)

// Copy holds sectors in RAM that its user keeps coherent. They never leave the
// node. Its methods are safe for concurrent use, but the user must order a
// Fill and an Invalidate that overlap.
type Copy struct {
	c      *Cache
	id     [16]byte
	filled atomic.Bool
	tally  *meter.Sources // may be nil
}

// NewCopy returns an empty Copy.
func (c *Cache) NewCopy() *Copy {
	cp := &Copy{c: c}
	rand.Read(cp.id[:])
	return cp
}

// CountIn adds the bytes of its reads to tally. It comes before any read.
func (cp *Copy) CountIn(tally *meter.Sources) { cp.tally = tally }

// ReadCached fills p if all of it is here, or else reports false.
func (cp *Copy) ReadCached(p []byte, off int64) bool {
	if len(p) == 0 || off < 0 || !cp.c.store.Read(cp.id, 0, p, off, nil) {
		return false
	}
	cp.c.countHit(cp.tally, off, int64(len(p)), &store.Credits{})
	return true
}

// Fill keeps the whole sectors of p, until they are evicted or invalidated.
func (cp *Copy) Fill(p []byte, off int64) {
	if len(p) > 0 && off >= 0 {
		cp.filled.Store(true)
		cp.c.store.Fill(store.Entry{Key: store.Key{Layer: cp.id}, Flags: store.Duplicate, At: cp.c.store.Now()}, p, off)
	}
}

// Invalidate forgets every sector that the range touches.
func (cp *Copy) Invalidate(off, length int64) {
	if length > 0 && off >= 0 && cp.filled.Load() {
		cp.c.store.Invalidate(cp.id, 0, off, min(length, maxOffset-off), false)
	}
}

// Close forgets everything.
func (cp *Copy) Close() { cp.Invalidate(0, maxOffset) }
