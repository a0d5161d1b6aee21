package engine

import (
	"sync/atomic"
	"time"
)

const contentionMemory = time.Second

// contention lets a node that prefetches through its peers learn that their
// own reads need the disk too. A race misjudges that for a moment, which is harmless.
type contention struct {
	missedLayer atomic.Uint64 // the start of its ID
	missedUntil atomic.Int64
	peersUntil  atomic.Int64
}

func (c *contention) noteMiss(layer [16]byte, now time.Duration) {
	c.missedLayer.Store(le.Uint64(layer[:]))
	c.missedUntil.Store(int64(now + contentionMemory))
}

// beside reports whether this node's reads lately missed on another layer.
func (c *contention) beside(layer [16]byte, now time.Duration) bool {
	return int64(now) < c.missedUntil.Load() && c.missedLayer.Load() != le.Uint64(layer[:])
}

func (c *contention) hear(now time.Duration)         { c.peersUntil.Store(int64(now + contentionMemory)) }
func (c *contention) atPeers(now time.Duration) bool { return int64(now) < c.peersUntil.Load() }
