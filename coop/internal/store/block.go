package store

import (
	"encoding/binary"
	"math/bits"

	"github.com/cardd/cardd/internal/core/coherence"
	"github.com/cardd/cardd/internal/leaf/meter"
)

// Mask has one bit for each part of a block. A part is a 512-byte sector, or a
// 32nd of the block if that is more.
type Mask uint32

// Covers reports whether m has every part of other.
func (m Mask) Covers(other Mask) bool { return m&other == other }

// Geometry is the arithmetic of blocks and their parts.
type Geometry struct{ blockShift, partShift int }

// NewGeometry takes a power of two of at least 512.
func NewGeometry(blockSize int) Geometry {
	shift := bits.TrailingZeros(uint(blockSize))
	return Geometry{blockShift: shift, partShift: max(9, shift-5)}
}

// BlockSize is in bytes.
func (g Geometry) BlockSize() int { return 1 << g.blockShift }

// Offset is where a block starts, and so also the size of that many blocks.
func (g Geometry) Offset(block int64) int64 { return block << g.blockShift }

// Blocks returns the blocks from first up to end that a range of bytes touches.
func (g Geometry) Blocks(off, length int64) (first, end int64) {
	return off >> g.blockShift, (off+length-1)>>g.blockShift + 1
}

// Full is the mask of a whole block.
func (g Geometry) Full() Mask { return parts(0, 1<<(g.blockShift-g.partShift)) }

// Bytes is the size of some parts.
func (g Geometry) Bytes(m Mask) int { return bits.OnesCount32(uint32(m)) << g.partShift }

// Clip returns the bytes of a block that lie in a range, counted from the block's start.
func (g Geometry) Clip(block, off, length int64) (from, to int) {
	start, size := g.Offset(block), int64(g.BlockSize())
	return int(min(max(off-start, 0), size)), int(min(max(off+length-start, 0), size))
}

// Touched is the parts of a block that a range overlaps.
func (g Geometry) Touched(block, off, length int64) Mask {
	from, to := g.Clip(block, off, length)
	return parts(from>>g.partShift, (to-1)>>g.partShift+1)
}

// Covered is the parts of a block that lie wholly in a range.
func (g Geometry) Covered(block, off, length int64) Mask {
	from, to := g.Clip(block, off, length)
	return parts((from-1)>>g.partShift+1, to>>g.partShift)
}

// Copy copies parts between blocks. src starts skip bytes into its block.
func (g Geometry) Copy(dst, src []byte, skip int, m Mask) {
	for m != 0 {
		from := bits.TrailingZeros32(uint32(m))
		to := from + bits.TrailingZeros32(^uint32(m>>from))
		copy(dst[from<<g.partShift:to<<g.partShift], src[from<<g.partShift-skip:])
		m &^= parts(from, to)
	}
}

// Clear zeroes parts of a block.
func (g Geometry) Clear(block []byte, m Mask) {
	for ; m != 0; m &= m - 1 {
		part := bits.TrailingZeros32(uint32(m))
		clear(block[part<<g.partShift : (part+1)<<g.partShift])
	}
}

func parts(from, to int) Mask {
	if from >= to {
		return 0
	}
	return Mask(uint64(1)<<to - uint64(1)<<from)
}

// Key names a block. A store holds at most one copy of it.
type Key struct {
	Layer [16]byte
	Block int64
}

// Hash is the same for the keys in one aligned group of blocks, on every node.
func (k Key) Hash(group int64) uint64 {
	layer := Mix(binary.LittleEndian.Uint64(k.Layer[:8])) ^ binary.LittleEndian.Uint64(k.Layer[8:])
	return Mix(Mix(layer) + uint64(k.Block/group))
}

// In folds a lineage into the key, for tables that keep lineages apart.
func (k Key) In(lineage uint64) Key {
	binary.LittleEndian.PutUint64(k.Layer[:], binary.LittleEndian.Uint64(k.Layer[:])^lineage)
	return k
}

// Mix spreads each bit of x over the result. It is SplitMix64's output function.
func Mix(x uint64) uint64 {
	x += 0x9e3779b97f4a7c15
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

// Flags say why a block is held and what is known of it.
type Flags uint8

const (
	// Current marks a block of an open layer that this node, as the owner,
	// keeps up to date. Any other copy of an open layer needs a version check.
	Current Flags = 1 << iota
	// Foreign marks a block held for other nodes.
	Foreign
	// Duplicate marks a block whose main copy is on another node.
	Duplicate
	// Reused marks a block that was wanted again, here or elsewhere.
	Reused
	// Prefetched marks a block that was loaded ahead and is not read yet.
	Prefetched
	// Expected marks a block that will be read at the time in At.
	Expected
	// Written marks a block that came from a write.
	Written
	// frequent marks a block that has earned its place in a main queue.
	frequent
)

// Time is in milliseconds, and wraps.
type Time uint32

// Entry describes a held block.
type Entry struct {
	Key
	// Lineage is 0 for a sealed layer. Version is the owner's write clock at
	// which this copy was known to be current.
	Lineage, Version uint64
	Valid            Mask
	// At is the time of the last use, or of the next if the block is Expected.
	At    Time
	Flags Flags
	// Credit is the source that the first read of each part counts for.
	Credit meter.Source
	// The store only carries the rest: the settings of the block's volume, the
	// times it was forwarded since its last use, and the node it came from.
	Tag, Hops uint8
	Origin    uint16
	// Spare is a node that has the same bytes. Invalidate clears it.
	Spare uint16
}

// Stamp dates the copy.
func (e *Entry) Stamp() coherence.Stamp {
	return coherence.Stamp{Lineage: e.Lineage, Version: e.Version}
}

// Age is the time since the last use.
func (e *Entry) Age(now Time) Time {
	if e.Flags&Expected != 0 {
		return 0
	}
	return now - e.At
}

// readable reports whether this node may read the parts with no version check.
func (e *Entry) readable(lineage uint64, want Mask) bool {
	return e.Lineage == lineage && (lineage == 0 || e.Flags&Current != 0) && e.Valid.Covers(want)
}
