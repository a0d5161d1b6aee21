package backup

import (
	"bytes"
	"errors"
	"hash/crc32"
	"iter"
	"math/bits"
	"sync"

	"github.com/klauspost/compress/zstd"
)

const (
	blockSize   = 4 << 10
	chunkBlocks = 16
	chunkSize   = chunkBlocks * blockSize
)

// blocks is a set of a chunk's blocks.
type blocks uint16

const allBlocks = ^blocks(0)

func (b blocks) count() int { return bits.OnesCount16(uint16(b)) }

func (b blocks) has(i int) bool { return b>>i&1 != 0 }

// each yields the rank in the set, and the number, of each block.
func (b blocks) each() iter.Seq2[int, int] {
	return func(yield func(int, int) bool) {
		for rank, rest := 0, uint16(b); rest != 0 && yield(rank, bits.TrailingZeros16(rest)); rank, rest = rank+1, rest&(rest-1) {
		}
	}
}

func (b blocks) where(test func(i int) bool) (found blocks) {
	for _, i := range b.each() {
		if test(i) {
			found |= 1 << i
		}
	}
	return found
}

func block(data []byte, i int) []byte { return data[i*blockSize:][:blockSize] }

// chunk says where 64 KiB of a volume are. Blocks in no piece are zeros.
type chunk struct {
	hash digest
	// sketch has a byte for each block, to tell most that differ without reading them.
	sketch [chunkBlocks]byte
	pieces []piece
}

// piece is a slot that holds some blocks, of which later changes may have left fewer in use.
type piece struct {
	ref         ref
	holds, uses blocks
}

func (c *chunk) filled() (all blocks) {
	for _, p := range c.pieces {
		all |= p.uses
	}
	return all
}

// keeping returns the pieces that give the blocks in keep.
func (c *chunk) keeping(keep blocks) (kept []piece) {
	for _, p := range c.pieces {
		if p.uses &= keep; p.uses != 0 {
			kept = append(kept, p)
		}
	}
	return kept
}

var (
	zeroBlock  [blockSize]byte
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

func nonZero(data []byte) blocks {
	return allBlocks.where(func(i int) bool { return !bytes.Equal(block(data, i), zeroBlock[:]) })
}

func sketchOf(data []byte) (sketch [chunkBlocks]byte) {
	for i := range sketch {
		sketch[i] = byte(crc32.Checksum(block(data, i), castagnoli))
	}
	return sketch
}

var (
	encoder = sync.OnceValue(func() *zstd.Encoder {
		return must(zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderCRC(false),
			zstd.WithWindowSize(chunkSize), zstd.WithEncoderConcurrency(leavesAtOnce)))
	})
	decoder = sync.OnceValue(func() *zstd.Decoder {
		return must(zstd.NewReader(nil, zstd.WithDecoderMaxMemory(chunkSize), zstd.WithDecoderConcurrency(leavesAtOnce)))
	})
)

// squeeze turns a chunk, in place, into the content of a slot that holds some of its blocks.
func squeeze(data []byte, holds blocks, scratch []byte) []byte {
	for rank, i := range holds.each() {
		if rank != i {
			copy(block(data, rank), block(data, i))
		}
	}
	data = data[:holds.count()*blockSize]
	if !looksRandom(data) {
		if small := encoder().EncodeAll(data, scratch[:0]); len(small) < len(data) {
			return data[:copy(data, small)]
		}
	}
	return data
}

// spread is the inverse of squeeze, for the blocks in use.
func (p piece) spread(to, content, scratch []byte) (err error) {
	size := p.holds.count() * blockSize
	if len(content) < size {
		content, err = decoder().DecodeAll(content, scratch[:0])
	}
	if err != nil || len(content) != size {
		return errors.New("the slot has another length")
	}
	for rank, i := range p.holds.each() {
		if p.uses.has(i) {
			copy(block(to, i), block(content, rank))
		}
	}
	return nil
}

// looksRandom counts equal pairs among 1,024 bytes from all over the data.
// Random bytes have 2,046 such pairs, give or take 45.
func looksRandom(data []byte) bool {
	var seen [256]uint16
	pairs := 0
	for at := 0; at < len(data); at += len(data) / 64 {
		for _, b := range data[at : at+16] {
			pairs += int(seen[b])
			seen[b]++
		}
	}
	return pairs < 2300
}
