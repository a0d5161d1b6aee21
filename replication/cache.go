package replication

import (
	"context"

	"github.com/cardd/cardd/internal/leaf/placement"
	"github.com/cardd/cardd/replication/internal/tier"
)

// Key names a block of a layer in one term.
type Key struct {
	Layer [16]byte
	Term  uint64
	Block int64
}

// Put offers a whole, clean block to the volunteers. It copies the block, never
// waits, and may drop it. Reliability is "low", "medium" or else high.
func (b *Bank) Put(key Key, version uint64, block []byte, reliability string) {
	level := placement.High
	switch reliability {
	case placement.Low.String():
		level = placement.Low
	case placement.Medium.String():
		level = placement.Medium
	}
	b.tier.Put(tier.Key(key), version, block, level)
}

// Capacity is the most, in bytes, that Put could keep on the volunteers now present.
func (b *Bank) Capacity() int64 { return b.tier.Capacity() }

// Pace waits for up to 2 ms if blocks are being Put faster than they leave.
func (b *Bank) Pace() { b.tier.Pace() }

// Has reports, from memory, whether Get is likely to find the block.
func (b *Bank) Has(key Key, minVersion uint64) bool { return b.tier.Has(tier.Key(key), minVersion) }

// Get reads consecutive blocks, each of at least its version, into p. The
// places of those not found are left as they were.
func (b *Bank) Get(ctx context.Context, first Key, minVersions []uint64, p []byte) (found []bool) {
	return b.tier.Get(ctx, tier.Key(first), minVersions, p)
}

// Forget says that blocks are stale, so that their room can be reclaimed. It is
// advice: only the version passed to Get keeps stale blocks out.
func (b *Bank) Forget(first Key, blocks int64) { b.tier.Forget(tier.Key(first), blocks) }

// Drop forgets this node's blocks of a layer, and any that share their stripes.
func (b *Bank) Drop(layer [16]byte) { b.tier.Drop(func(l [16]byte) bool { return l == layer }) }

// DropAll forgets all of this node's blocks.
func (b *Bank) DropAll() { b.tier.Drop(func([16]byte) bool { return true }) }
