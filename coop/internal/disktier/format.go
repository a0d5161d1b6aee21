package disktier

import (
	"encoding/binary"
	"fmt"

	"github.com/cespare/xxhash/v2"
)

// The stored format, version 1. Numbers are little-endian.
//
//	| label 4 KiB | blocks: sets x ways | index pages | unused | label 4 KiB |
//
// A label, with a checksum of the 40 bytes before it:
//
//	0       8         12           16     20            24     32     40
//	| magic | version | block size | ways | consecutive | size | seed | checksum |
//
// An index page describes 215 slots. Its checksum covers the rest of the page
// and is keyed by the seed and the page's number:
//
//	0          8
//	| checksum | entry | entry | ...
//
// An entry; a zero mark is an empty slot:
//
//	0      1       3     7     11        19
//	| mark | layer | tag | sum | version |
//
// Mark, layer and tag are hashes of the key. Sum is a hash of the block, keyed
// by the seed, the whole key and the version, so an entry that outlives its
// data matches nothing and no order of writes can give wrong bytes. A new seed
// voids every page and block at once.
const (
	magic          = "cardd\x00dt"
	formatVersion  = 1
	pageSize       = 4096
	labelBytes     = 48
	entryBytes     = 19
	entriesPerPage = (pageSize - 8) / entryBytes
)

var le = binary.LittleEndian

// geometry says where everything is.
type geometry struct {
	size                         int64
	blockSize, ways, consecutive int
	sets                         int
}

func newGeometry(c Config) (geometry, error) {
	g := geometry{size: c.Size / pageSize * pageSize, blockSize: c.BlockSize}
	if c.BlockSize < 512 || c.BlockSize&(c.BlockSize-1) != 0 || c.Associativity < 1 || c.Consecutive < 1 {
		return g, fmt.Errorf("block size %d, associativity %d and consecutive %d must be positive, and the block size a power of two from 512",
			c.BlockSize, c.Associativity, c.Consecutive)
	}
	// Besides the labels, blocks and index may each end in a part of a page.
	slots := int((g.size - 4*pageSize) / int64(c.BlockSize+entryBytes+1))
	if slots < 1 {
		return g, fmt.Errorf("%d bytes are too few for a cache of %d-byte blocks: raise cache.disk.size", c.Size, c.BlockSize)
	}
	g.sets = (slots + c.Associativity - 1) / c.Associativity
	g.ways = slots / g.sets
	g.consecutive = min(c.Consecutive, g.ways)
	return g, nil
}

func (g geometry) slots() int { return g.sets * g.ways }
func (g geometry) pages() int { return (g.slots() + entriesPerPage - 1) / entriesPerPage }

func (g geometry) slotOffset(slot int) int64 { return pageSize + int64(slot)*int64(g.blockSize) }

func (g geometry) pageOffset(page int) int64 {
	return ((g.slotOffset(g.slots())+pageSize-1)/pageSize + int64(page)) * pageSize
}

func (g geometry) encodeLabel(p []byte, seed uint64) {
	clear(p)
	copy(p, magic)
	le.PutUint32(p[8:], formatVersion)
	le.PutUint32(p[12:], uint32(g.blockSize))
	le.PutUint32(p[16:], uint32(g.ways))
	le.PutUint32(p[20:], uint32(g.consecutive))
	le.PutUint64(p[24:], uint64(g.size))
	le.PutUint64(p[32:], seed)
	le.PutUint64(p[40:], xxhash.Sum64(p[:40]))
}

// decodeLabel accepts only an intact label of this version and geometry.
func (g geometry) decodeLabel(p []byte) (seed uint64, ok bool) {
	var want [labelBytes]byte
	seed = le.Uint64(p[32:])
	g.encodeLabel(want[:], seed)
	return seed, want == [labelBytes]byte(p)
}

// entry is the stored form of an entry, less its mark.
type entry [entryBytes - 1]byte

func newEntry(a address, sum uint32, version uint64) (e entry) {
	le.PutUint16(e[0:], a.layer)
	le.PutUint32(e[2:], a.tag)
	le.PutUint32(e[6:], sum)
	le.PutUint64(e[10:], version)
	return e
}

func (e *entry) layer() uint16   { return le.Uint16(e[0:]) }
func (e *entry) tag() uint32     { return le.Uint32(e[2:]) }
func (e *entry) sum() uint32     { return le.Uint32(e[6:]) }
func (e *entry) version() uint64 { return le.Uint64(e[10:]) }

// address is what the index knows of a key.
type address struct {
	set   int
	mark  byte
	layer uint16
	tag   uint32
}

func layerHash(layer [16]byte) uint16 { return uint16(xxhash.Sum64(layer[:])) }

func (k Key) encode() (b [32]byte) {
	copy(b[:], k.Layer[:])
	le.PutUint64(b[16:], k.Lineage)
	le.PutUint64(b[24:], uint64(k.Block))
	return b
}

// address deals a layer's extents round the sets, so a contiguous range fills
// them evenly. Each round starts at a hashed set, so no stride crowds one.
func (g geometry) address(k Key) address {
	b := k.encode()
	h := xxhash.Sum64(b[:])
	extent, sets := uint64(k.Block)/uint64(g.consecutive), uint64(g.sets)
	le.PutUint64(b[24:], extent/sets)
	return address{
		set:   int((xxhash.Sum64(b[:])%sets + extent) % sets),
		mark:  byte(1 + (h>>32)%255),
		layer: layerHash(k.Layer),
		tag:   uint32(h),
	}
}

func blockSum(seed uint64, k Key, version uint64, block []byte) uint32 {
	var head [40]byte
	*(*[32]byte)(head[:]) = k.encode()
	le.PutUint64(head[32:], version)
	var d xxhash.Digest
	d.ResetWithSeed(seed)
	_, _ = d.Write(head[:])
	_, _ = d.Write(block)
	return uint32(d.Sum64())
}

func pageSum(seed uint64, page int, p []byte) uint64 {
	var d xxhash.Digest
	d.ResetWithSeed(seed + 1 + uint64(page))
	_, _ = d.Write(p[8:pageSize])
	return d.Sum64()
}

// intact reports whether a label, of any geometry, passes its checksum.
func intact(label []byte) bool { return le.Uint64(label[40:]) == xxhash.Sum64(label[:40]) }
