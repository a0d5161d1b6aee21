package engine

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math"
	"math/bits"
	"slices"
	"time"

	"github.com/cardd/cardd/coop/internal/policy"
	"github.com/cardd/cardd/coop/internal/store"
)

// The messages between caches. Sizes are in bytes, and numbers little-endian.
//
//	message  1 version | 1 kind | 1 log2 of the block size | body | 4 CRC-32C of all before
//	reply    1 version | 1 refusing | 1 room | 1 age | body | 4 CRC-32C
//
// A reply's CRC starts from that of its message, so it fits no other. A reply has
// its message's version. In version 2, which is for a Network that authenticates
// and a peer whose advert names it, a CRC covers only the first 1,024 bytes.
//
//	get      1 flags | 1 tag | 1 count | 16 layer | 8 lineage | 8 first block | 8 stamp | 4 due, ms
//	         count * (4 parts wanted | 8 least version)
//	answer   1 shared (1), contended (2) | 4 time at the disk, us | 4 time waited in all, us
//	         count * (4 valid parts | 1 how)
//	         a whole block for each that has valid parts, unless the flags say noData
//
//	batch    records; with none it is a ping
//	record   1 kind | 1 tag | 1 flags | 1 hops | 4 valid parts, or a count of blocks held
//	         16 layer | 8 lineage | 8 block | 8 version | a whole block, for recordBlock
//	receipt  16 for each layer in the batch that other nodes read too
const (
	wireVersion, headSummed = 1, 2

	kindGet   = 1
	kindBatch = 2

	recordBlock = 1 // an evicted block to keep
	recordHeld  = 2 // the sender has these sealed blocks
	recordStale = 3 // copies before this version are of no use
	recordBack  = 4 // an evicted block of which the receiver has a spare copy

	recordReused  = 1
	recordWritten = 2

	maxCount  = 64
	maxShared = 64
	// maxHeader is room for a get, or for an answer without its data.
	maxHeader  = 1024
	recordSize = 48
	// maxOffset keeps the arithmetic on blocks from overflowing.
	maxOffset = 1 << 62
)

type requestFlags uint8

const (
	mayLoad requestFlags = 1 << iota // read the disk on a miss
	noData                           // keep the blocks, and send none
	ahead                            // no read waits for this
	relayed                          // asked for a third node: ask no further
)

// How a block in an answer was found.
const (
	wasRead   = 1 << iota // from the disk
	wasReused             // in a cache, and not because it was prefetched
	yielded               // the asker now has the main copy
	spared                // and this node has the room to keep its own
	wasLent               // on volunteers
)

var (
	le           = binary.LittleEndian
	castagnoli   = crc32.MakeTable(crc32.Castagnoli)
	errMalformed = errors.New("malformed cache message")
	errChecksum  = errors.New("a cache message failed its checksum")
)

func beginMessage(b []byte, version, kind byte, g store.Geometry) []byte {
	return append(b, version, kind, byte(bits.TrailingZeros(uint(g.BlockSize()))))
}

// sum is the CRC of a message or a reply, which begins with its version.
func sum(seed uint32, b []byte) uint32 {
	if len(b) > maxHeader && b[0] == headSummed {
		b = b[:maxHeader]
	}
	return crc32.Update(seed, castagnoli, b)
}

func endMessage(b []byte) []byte { return le.AppendUint32(b, sum(0, b)) }

func openMessage(b []byte, g store.Geometry) (kind byte, body []byte, err error) {
	end := len(b) - 4
	switch {
	case end < 3:
		return 0, nil, errMalformed
	case b[0] != wireVersion && b[0] != headSummed:
		return 0, nil, fmt.Errorf("cache protocol %d is not this node's %d: run the same release on both", b[0], headSummed)
	case le.Uint32(b[end:]) != sum(0, b[:end]):
		return 0, nil, errChecksum
	case 1<<b[2] != g.BlockSize():
		return 0, nil, fmt.Errorf("the block size is not this node's %d: set the same cache.block_size on both", g.BlockSize())
	}
	return b[1], b[3:end], nil
}

// status is a node's state as each of its replies gives it, fresher than its advert.
type status struct {
	refusing bool
	policy.Load
}

func bit(set bool) byte {
	if set {
		return 1
	}
	return 0
}

func beginReply(b, message []byte, s status) []byte {
	return append(b, message[0], bit(s.refusing), s.Room, s.AgeLog)
}

func replySum(reply, message []byte) uint32 {
	return sum(le.Uint32(message[len(message)-4:]), reply)
}

func openReply(b, message []byte) (s status, body []byte, err error) {
	end := len(b) - 4
	if end < 4 || b[0] != message[0] || b[2] > policy.Steps {
		return s, nil, errMalformed
	}
	if le.Uint32(b[end:]) != replySum(b[:end], message) {
		return s, nil, errChecksum
	}
	return status{refusing: b[1] != 0, Load: policy.Load{Room: b[2], AgeLog: b[3]}}, b[4:end], nil
}

// request is a get.
type request struct {
	flags requestFlags
	tag   tag
	layerKey
	first      int64
	stamp      uint64
	due        time.Duration
	count      int
	want       [maxCount]store.Mask
	minVersion [maxCount]uint64
}

// append needs b to be empty.
func (q *request) append(b []byte, version byte, g store.Geometry) []byte {
	b = append(beginMessage(b, version, kindGet, g), byte(q.flags), byte(q.tag), byte(q.count))
	b = append(b, q.id[:]...)
	b = le.AppendUint64(b, q.lineage)
	b = le.AppendUint64(b, uint64(q.first))
	b = le.AppendUint64(b, q.stamp)
	b = le.AppendUint32(b, uint32(max(q.due, 0).Milliseconds()))
	for i := range q.count {
		b = le.AppendUint64(le.AppendUint32(b, uint32(q.want[i])), q.minVersion[i])
	}
	return endMessage(b)
}

func validBlock(block int64, g store.Geometry) bool {
	return block >= 0 && block < maxOffset/int64(g.BlockSize())
}

func (q *request) parse(b []byte, g store.Geometry) error {
	const fixed = 47
	if len(b) < fixed {
		return errMalformed
	}
	q.flags, q.tag, q.count = requestFlags(b[0]), tag(b[1]), int(b[2])
	q.id, q.lineage, q.first, q.stamp = [16]byte(b[3:]), le.Uint64(b[19:]), int64(le.Uint64(b[27:])), le.Uint64(b[35:])
	q.due = time.Duration(le.Uint32(b[43:])) * time.Millisecond
	if b = b[fixed:]; q.count == 0 || int64(q.count) > policy.ExtentBlocks(g) || len(b) != q.count*12 || !validBlock(q.first, g) {
		return errMalformed
	}
	for i := range q.count {
		q.want[i], q.minVersion[i] = store.Mask(le.Uint32(b[i*12:])), le.Uint64(b[i*12+4:])
		if !g.Full().Covers(q.want[i]) {
			return errMalformed
		}
	}
	return nil
}

// answer is the reply to a get.
type answer struct {
	status
	shared, contended bool
	diskTime, waited  time.Duration
	valid             [maxCount]store.Mask
	how               [maxCount]uint8
	data              []byte // set by parse
}

func microseconds(d time.Duration) uint32 {
	return uint32(min((max(d, 0) + time.Microsecond - 1).Microseconds(), math.MaxUint32))
}

// answerHead is the size of an answer up to its blocks.
func answerHead(q *request) int { return 4 + 9 + 5*q.count }

// answerSpace is where the blocks would lie if a whole answer were appended to
// b, or nil if b has no room. Blocks that are gathered there need no copying.
func answerSpace(b []byte, q *request, g store.Geometry) []byte {
	start := len(b) + answerHead(q)
	end := start + q.count*g.BlockSize()
	if q.flags&noData != 0 || end+4 > cap(b) {
		return nil
	}
	return b[start:end]
}

// append takes the valid parts from data, which has all the blocks asked for,
// and may be the answerSpace of b.
func (a *answer) append(b, message []byte, q *request, data []byte, g store.Geometry) []byte {
	size := answerHead(q) + 4
	for _, valid := range a.valid[:q.count] {
		if valid != 0 && q.flags&noData == 0 {
			size += g.BlockSize()
		}
	}
	b = slices.Grow(b, size)
	start := len(b)
	b = append(beginReply(b, message, a.status), bit(a.shared)|bit(a.contended)<<1)
	b = le.AppendUint32(le.AppendUint32(b, microseconds(a.diskTime)), microseconds(a.waited))
	for i := range q.count {
		b = append(le.AppendUint32(b, uint32(a.valid[i])), a.how[i])
	}
	for i := range q.count {
		if a.valid[i] != 0 && q.flags&noData == 0 {
			b = appendBlock(b, data[i*g.BlockSize():][:g.BlockSize()], a.valid[i], g)
		}
	}
	return le.AppendUint32(b, replySum(b[start:], message))
}

// appendBlock sends zeros for the parts that are not valid, which may hold another volume's data.
func appendBlock(b, block []byte, valid store.Mask, g store.Geometry) []byte {
	b = append(b, block...)
	g.Clear(b[len(b)-len(block):], g.Full()&^valid)
	return b
}

func (a *answer) parse(b, message []byte, q *request, g store.Geometry) (err error) {
	if a.status, b, err = openReply(b, message); err != nil {
		return err
	}
	const fixed = 9
	if len(b) < fixed+5*q.count {
		return errMalformed
	}
	a.shared, a.contended = b[0]&1 != 0, b[0]&2 != 0
	a.diskTime, a.waited = time.Duration(le.Uint32(b[1:]))*time.Microsecond, time.Duration(le.Uint32(b[5:]))*time.Microsecond
	blocks := 0
	for i := range q.count {
		a.valid[i], a.how[i] = store.Mask(le.Uint32(b[fixed+5*i:])), b[fixed+5*i+4]
		if !g.Full().Covers(a.valid[i]) || a.valid[i] != 0 && q.want[i] == 0 {
			return errMalformed
		}
		if a.valid[i] != 0 && q.flags&noData == 0 {
			blocks++
		}
	}
	if a.data = b[fixed+5*q.count:]; len(a.data) != blocks*g.BlockSize() {
		return errMalformed
	}
	return nil
}

// record is one item of a batch.
type record struct {
	kind byte
	store.Entry
	data []byte
}

func appendRecord(b []byte, kind byte, e *store.Entry, data []byte, g store.Geometry) []byte {
	flags := bit(e.Flags&store.Reused != 0)*recordReused | bit(e.Flags&store.Written != 0)*recordWritten
	b = le.AppendUint32(append(b, kind, e.Tag, flags, e.Hops), uint32(e.Valid))
	b = le.AppendUint64(append(b, e.Layer[:]...), e.Lineage)
	b = le.AppendUint64(le.AppendUint64(b, uint64(e.Block)), e.Version)
	if kind == recordBlock {
		b = appendBlock(b, data, e.Valid, g)
	}
	return b
}

func (r *record) parse(b []byte, g store.Geometry) (rest []byte, err error) {
	if len(b) < recordSize {
		return nil, errMalformed
	}
	r.kind, r.Tag, r.Hops, r.Valid = b[0], b[1], b[3], store.Mask(le.Uint32(b[4:]))
	r.Layer, r.Lineage, r.Block, r.Version = [16]byte(b[8:]), le.Uint64(b[24:]), int64(le.Uint64(b[32:])), le.Uint64(b[40:])
	if b[2]&recordReused != 0 {
		r.Flags |= store.Reused
	}
	if b[2]&recordWritten != 0 {
		r.Flags |= store.Written
	}
	switch b = b[recordSize:]; {
	case !validBlock(r.Block, g):
	case r.kind == recordStale, r.kind == recordBack, r.kind == recordHeld && r.Valid <= maxCount:
		return b, nil
	case r.kind == recordBlock && len(b) >= g.BlockSize() && g.Full().Covers(r.Valid):
		r.data = b[:g.BlockSize()]
		return b[g.BlockSize():], nil
	}
	return nil, errMalformed
}

func appendReceipt(b, message []byte, s status, shared [][16]byte) []byte {
	start := len(b)
	b = beginReply(b, message, s)
	for _, id := range shared {
		b = append(b, id[:]...)
	}
	return le.AppendUint32(b, replySum(b[start:], message))
}

func parseReceipt(b, message []byte) (s status, shared [][16]byte, err error) {
	s, b, err = openReply(b, message)
	if err == nil && (len(b)%16 != 0 || len(b) > 16*maxShared) {
		err = errMalformed
	}
	for ; err == nil && len(b) > 0; b = b[16:] {
		shared = append(shared, [16]byte(b))
	}
	return s, shared, err
}
