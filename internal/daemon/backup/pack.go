package backup

import (
	"context"
	"encoding/binary"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/cardd/cardd/internal/leaf/pagebuf"
)

const (
	packFolder = "packs/"
	// nodePacks is set in the numbers of packs that hold nodes. Those are small, and read whole.
	nodePacks    = 1 << 31
	dataPackSize = 8 << 20
	nodePackSize = 256 << 10
	maxSlots     = 1000
	maxSlotSize  = chunkSize + tagSize

	rowSize = 32
	// packOverhead is what a pack has beside its slots and their rows.
	packOverhead = recordOverhead + 4
	maxTrailer   = maxSlots*rowSize + packOverhead
)

type packID struct {
	run    runID
	number uint32
}

func (p packID) String() string { return fmt.Sprintf("%s%s/%08x", packFolder, p.run, p.number) }

func (p packID) holdsNodes() bool { return p.number&nodePacks != 0 }

func (p packID) maxSize() int {
	if p.holdsNodes() {
		return nodePackSize
	}
	return dataPackSize
}

// parsePack also takes a name that goes on, as that of a file which was being written.
func parsePack(name string) (id packID, exact, ok bool) {
	run, rest, _ := strings.Cut(strings.TrimPrefix(name, packFolder), "/")
	digits, _, _ := strings.Cut(rest, ".")
	number, err := strconv.ParseUint(digits, 16, 32)
	id.run, ok = parseRunID(run)
	id.number = uint32(number)
	return id, id.String() == name, ok && err == nil
}

// ref names a slot. Its offset is where it was written: it moves forward if the pack is compacted.
type ref struct {
	pack           packID
	slot           uint16
	offset, length uint32
}

// row describes a slot in its pack's table. The last three fields are for a run that resumes.
type row struct {
	slot           uint16
	offset, length uint32
	chunk          int64
	holds          blocks
	hash           digest
}

type table []row

// offsetOf is where a slot is now. No table means where it was written.
func (t table) offsetOf(r ref) uint32 {
	if i, found := slices.BinarySearchFunc(t, r.slot, func(row row, slot uint16) int { return int(row.slot) - int(slot) }); found {
		return t[i].offset
	}
	return r.offset
}

// appendTo ends a pack whose slots are written.
func (t table) appendTo(pack []byte, k *keys, id packID) []byte {
	rows := make([]byte, 0, len(t)*rowSize)
	for _, r := range t {
		rows = binary.BigEndian.AppendUint16(rows, r.slot)
		rows = binary.BigEndian.AppendUint32(rows, r.length)
		rows = binary.BigEndian.AppendUint64(rows, uint64(r.chunk))
		rows = binary.BigEndian.AppendUint16(rows, uint16(r.holds))
		rows = append(rows, r.hash[:]...)
	}
	return binary.BigEndian.AppendUint32(k.sealRecord(pack, id.String(), rows), uint32(len(t)))
}

// parseTable takes a pack, or its end.
func parseTable(k *keys, id packID, tail []byte) (t table, err error) {
	if len(tail) < packOverhead {
		return nil, damaged(id.String())
	}
	count := binary.BigEndian.Uint32(tail[len(tail)-4:])
	if count > maxSlots || len(tail) < int(count)*rowSize+packOverhead {
		return nil, damaged(id.String())
	}
	rows, err := k.openRecord(id.String(), tail[len(tail)-int(count)*rowSize-packOverhead:len(tail)-4])
	offset := uint32(0)
	for r := range slices.Chunk(rows, rowSize) {
		length := binary.BigEndian.Uint32(r[2:])
		t = append(t, row{binary.BigEndian.Uint16(r), offset, length, int64(binary.BigEndian.Uint64(r[6:])), blocks(binary.BigEndian.Uint16(r[14:])), digest(r[16:])})
		offset += length
	}
	return t, err
}

// within cuts a slot out of data, or returns nothing, which then does not open.
func within(data []byte, offset, length uint32) []byte {
	if int64(offset)+int64(length) > int64(len(data)) {
		return nil
	}
	return data[offset:][:length]
}

// packer fills a run's packs of one kind, and sends each off when it is full.
type packer struct {
	*vault
	uploads *errgroup.Group
	id      packID
	cipher  slotCipher
	buffer  *pagebuf.Buffer
	rows    table
	stored  int64
}

// add stores a slot. Of about it uses what tells a later run the content.
func (p *packer) add(ctx context.Context, content []byte, about row) ref {
	if p.buffer != nil && (len(p.rows) == maxSlots || len(p.buffer.Bytes)+len(content)+tagSize+(len(p.rows)+1)*rowSize+packOverhead > p.id.maxSize()) {
		p.send(ctx)
	}
	if p.buffer == nil {
		p.cipher = p.keys.slotsOf(p.id)
		// The first pack grows, since many backups fill no other.
		if p.stored > 0 {
			p.buffer = pagebuf.Empty(p.id.maxSize())
		}
	}
	p.buffer = p.buffer.Grown(len(content) + tagSize + (len(p.rows)+1)*rowSize + packOverhead)
	about.slot, about.offset, about.length = uint16(len(p.rows)), uint32(len(p.buffer.Bytes)), uint32(len(content)+tagSize)
	p.buffer.Bytes, p.rows = p.cipher.seal(p.buffer.Bytes, about.slot, content), append(p.rows, about)
	return ref{p.id, about.slot, about.offset, about.length}
}

func (p *packer) send(ctx context.Context) {
	if p.buffer == nil {
		return
	}
	name, buffer, pack := p.id.String(), p.buffer, p.rows.appendTo(p.buffer.Bytes, p.keys, p.id)
	p.buffer, p.rows = nil, p.rows[:0]
	p.id.number++
	p.stored += int64(len(pack))
	p.uploads.Go(func() error {
		err := p.store.Put(ctx, name, pack)
		if err == nil {
			buffer.Release()
		}
		return err
	})
}
