package logstore

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"

	"github.com/cardd/cardd/internal/core/journal"
)

// The medium, big-endian. Every structure ends in a CRC-32C, which also covers
// the label's nonce, so that nothing from before the last Format counts.
//
//	label, at 0     | "CARDDJNL" | version 4 | segment size 4 | size 8 | nonce 8 | CRC 4 |
//	slots, at 4096  one of 128 bytes for each copy of a log; see slot
//	table           16 bytes for each segment: | serial 8 | place 4 | CRC 4 |
//	segments        from the next multiple of 4096
//
// A copy is a stream of records, which runs through the segments that the table
// gives its serial, in the order of their places.
//
//	record  | length 4 | CRC 4 | flushed 8 | time 8 | batch |
//
// A record's CRC covers the rest of it, the log's ID and the batch's number. A
// batch is written first and its slot after it, so what a killed process tore
// lies beyond the slot's last batch, and a flaw before that is damage. After a
// power loss the same holds for the last batch that the slot calls synced. Only
// a sector must be written whole or not at all.
const (
	magic   = "CARDDJNL"
	version = 1

	// LabelSize is the front of the medium that says what it is.
	LabelSize  = 4096
	labelBytes = 36
	slotSize   = 128
	entrySize  = 16
	headerSize = 24

	maxSlots, maxSegments = 8192, 1 << 16
	// MaxBatch bounds one batch.
	MaxBatch = 3 << 20
)

// Why a medium cannot be opened.
var (
	ErrBlank   = errors.New("it is blank")
	ErrForeign = errors.New("it holds something other than a journal of cardd")
	ErrLabel   = errors.New("its label is damaged")
	ErrNewer   = errors.New("it was written by a newer cardd; upgrade this node")
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Label is what Format decides.
type Label struct {
	Size, Segment int64
	Nonce         uint64
}

// NewLabel cuts size bytes into segments of 256 KiB, or larger ones if there would be too many.
func NewLabel(size int64, nonce uint64) Label {
	l := Label{size, journal.LeastShare, nonce}
	for size/l.Segment > maxSegments {
		l.Segment *= 2
	}
	return l
}

func (l Label) slots() int64   { return min(maxSlots, l.Size/l.Segment) }
func (l Label) tableAt() int64 { return LabelSize + l.slots()*slotSize }
func (l Label) dataAt() int64 {
	return (l.tableAt() + l.Size/l.Segment*entrySize + LabelSize - 1) &^ (LabelSize - 1)
}
func (l Label) segments() int64 { return (l.Size - l.dataAt()) / l.Segment }

func (l Label) valid() bool {
	return l.Segment >= 64 && l.Segment <= 1<<30 && l.Size > 0 && l.Size/l.Segment <= maxSegments && l.segments() > 0
}

func (l Label) encode() []byte {
	p := binary.BigEndian.AppendUint32([]byte(magic), version)
	p = binary.BigEndian.AppendUint32(p, uint32(l.Segment))
	p = binary.BigEndian.AppendUint64(p, uint64(l.Size))
	p = binary.BigEndian.AppendUint64(p, l.Nonce)
	return binary.BigEndian.AppendUint32(p, crc32.Checksum(p, castagnoli))
}

// ParseLabel reads the first LabelSize bytes of a medium.
func ParseLabel(p []byte) (Label, error) {
	const summed = labelBytes - crc32.Size
	switch {
	case blank(p):
		return Label{}, ErrBlank
	case len(p) < labelBytes || string(p[:len(magic)]) != magic:
		return Label{}, ErrForeign
	case crc32.Checksum(p[:summed], castagnoli) != binary.BigEndian.Uint32(p[summed:]):
		return Label{}, ErrLabel
	case binary.BigEndian.Uint32(p[8:]) != version:
		return Label{}, ErrNewer
	}
	l := Label{int64(binary.BigEndian.Uint64(p[16:])), int64(binary.BigEndian.Uint32(p[12:])), binary.BigEndian.Uint64(p[24:])}
	if !l.valid() {
		return Label{}, ErrLabel
	}
	return l, nil
}

func blank(p []byte) bool {
	for _, b := range p {
		if b != 0 {
			return false
		}
	}
	return true
}

// Format makes m an empty store.
func Format(m Medium, l Label) error {
	if !l.valid() {
		return fmt.Errorf("%d bytes are too few for a journal", l.Size)
	}
	if _, err := m.WriteAt(l.encode(), 0); err != nil {
		return err
	}
	return m.Sync()
}

func (l Label) sum(salt uint64, p []byte) uint32 {
	return crc32.Update(crc32.Checksum(binary.BigEndian.AppendUint64(nil, l.Nonce^salt), castagnoli), castagnoli, p)
}

func (l Label) seal(p []byte) []byte { return binary.BigEndian.AppendUint32(p, l.sum(0, p)) }

func (l Label) intact(p []byte) bool {
	end := len(p) - crc32.Size
	return !blank(p) && l.sum(0, p[:end]) == binary.BigEndian.Uint32(p[end:])
}

func (l Label) encodeEntry(serial uint64, place int64) []byte {
	return l.seal(binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64(nil, serial), uint32(place)))
}

func (l Label) recordSum(id, number uint64, header, batch []byte) uint32 {
	return crc32.Update(l.sum(id^number*0x9e3779b97f4a7c15, header[8:headerSize]), castagnoli, batch)
}

// Boot names one life of a host's kernel, in which what was written stays readable without a sync.
type Boot [16]byte

// slot describes a copy.
//
//	| id 8 | serial 8 | cluster 8 | last 8 | synced 8 | flushed 8 | head's batch 8 | head's position 8 |
//	| boot 16 | indexed 1 | sealed 1 | final 1 | condition 1 | zeros | CRC 4 |
type slot struct {
	id, serial, cluster uint64
	// last holds within boot, and the rest after a power loss too.
	last uint64
	kept
	boot Boot
	// final says that the copy takes no more batches, and is synced.
	indexed, sealed, final bool
	condition              journal.Condition
}

// kept is what a sync has made durable: the records from head to batch synced, of which those up to flushed are not needed.
type kept struct {
	synced, flushed uint64
	head            mark
}

func (l Label) encodeSlot(s slot) []byte {
	p := make([]byte, 0, slotSize)
	for _, n := range []uint64{s.id, s.serial, s.cluster, s.last, s.synced, s.flushed, s.head.number, uint64(s.head.pos)} {
		p = binary.BigEndian.AppendUint64(p, n)
	}
	p = append(p, s.boot[:]...)
	for _, flag := range []bool{s.indexed, s.sealed, s.final} {
		if p = append(p, 0); flag {
			p[len(p)-1] = 1
		}
	}
	return l.seal(append(p, byte(s.condition))[:slotSize-crc32.Size])
}

func (l Label) parseSlot(p []byte) (s slot, ok bool) {
	field := func(i int) uint64 { return binary.BigEndian.Uint64(p[8*i:]) }
	s = slot{
		id: field(0), serial: field(1), cluster: field(2), last: field(3),
		kept: kept{field(4), field(5), mark{number: field(6), pos: int64(field(7))}},
		boot: Boot(p[64:80]), indexed: p[80] == 1, sealed: p[81] == 1, final: p[82] == 1, condition: journal.Condition(p[83]),
	}
	return s, l.intact(p) && s.head.number > 0 && s.head.pos >= 0 && s.head.pos < maxPosition && s.condition <= journal.Partial
}
