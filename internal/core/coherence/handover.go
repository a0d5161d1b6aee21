package coherence

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
)

// handover is what one owner of a layer passes to the next.
//
//	1   format, 1
//	16  layer
//	v   term, lineage, version, block size, region shift   (v is a uvarint)
//	v   length of the node's name, then the name
//	v   number of floors, 0 or 2048, then v for each
//	v   number of pages, then for each: v its number, 8 v its versions
//	4   CRC-32C of all before it, little-endian
type handover struct {
	layer [16]byte
	// term is the one that ends, and version is no earlier than that of any copy.
	term, lineage, version uint64
	blockSize              int64
	// node has the copies that the last owner kept itself.
	node  string
	table *table
}

const (
	format = 1
	// maxPages keeps a handover under 4 MiB at 90 bytes a page.
	maxPages = 45_000
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// ErrDamaged is one reason to refuse a handover. The others are in the normal course of things.
var ErrDamaged = errors.New("the handover is damaged, or from another version")

// Handover ends the ledger, and returns what lets the next term use its copies.
// That is nil if a write is in flight.
func (l *Ledger) Handover() []byte {
	if !l.End() {
		return nil
	}
	n := l.node
	h := handover{layer: l.layer, term: l.term, lineage: l.lineage, version: n.Version(), blockSize: n.blockSize, node: n.name, table: l.table}
	return h.encode()
}

// inherit takes a handover if it proves that nobody wrote the layer since.
func (l *Ledger) inherit(encoded []byte) error {
	n := l.node
	h, err := decode(encoded, &n.budget)
	if err != nil {
		return err
	}
	if h.layer != l.layer || h.blockSize != n.blockSize || l.term != h.term+1 {
		h.table.release()
		return fmt.Errorf("the handover is from term %d of layer %x with blocks of %d bytes, and this is term %d of %x with %d",
			h.term, h.layer, h.blockSize, l.term, l.layer, n.blockSize)
	}
	l.lineage, l.table = h.lineage, h.table
	if h.node != n.name {
		l.previous = h.node
	}
	for now := n.Version(); now < h.version && !n.version.CompareAndSwap(now, h.version); {
		now = n.Version()
	}
	return nil
}

// encode first makes the table forget its oldest pages, if it has too many.
func (h *handover) encode() []byte {
	t := h.table
	if len(t.pages) > maxPages {
		slices.SortFunc(t.pages, func(p, q page) int { return cmp.Compare(q.newest(), p.newest()) })
		for len(t.pages) > maxPages {
			t.forget(len(t.pages) - 1)
		}
		t.reindex()
	}
	b := append([]byte{format}, h.layer[:]...)
	put := func(values ...uint64) {
		for _, v := range values {
			b = binary.AppendUvarint(b, v)
		}
	}
	put(h.term, h.lineage, h.version, uint64(h.blockSize), uint64(t.regionShift), uint64(len(h.node)))
	b = append(b, h.node...)
	put(uint64(len(t.floors)))
	put(t.floors...)
	put(uint64(len(t.pages)))
	for i := range t.pages {
		put(uint64(t.pages[i].number))
		put(t.pages[i].versions[:]...)
	}
	return binary.LittleEndian.AppendUint32(b, crc32.Checksum(b, castagnoli))
}

// decode charges the new table to budget.
func decode(b []byte, budget *budget) (*handover, error) {
	end := len(b) - 4
	if end < 17 || b[0] != format || binary.LittleEndian.Uint32(b[end:]) != crc32.Checksum(b[:end], castagnoli) {
		return nil, ErrDamaged
	}
	h := &handover{layer: [16]byte(b[1:17]), table: newTable(budget, 0)}
	b = b[17:end]
	ok := true
	get := func(limit uint64) uint64 {
		v, n := binary.Uvarint(b)
		if n <= 0 || v > limit {
			ok = false
			return 0
		}
		b = b[n:]
		return v
	}
	t := h.table
	h.term, h.lineage, h.version = get(^uint64(0)), get(^uint64(0)), get(1<<62)
	h.blockSize, t.regionShift = int64(get(1<<30)), int(get(62))
	if n := int(get(1 << 10)); n <= len(b) {
		h.node, b = string(b[:n]), b[n:]
	} else {
		ok = false
	}
	for region := range int64(get(regions)) {
		t.raise(region, get(h.version))
	}
	for n := get(maxPages); n > 0 && ok; n-- {
		number := int64(get(1 << 56))
		if _, twice := t.index[number]; twice {
			ok = false
			break
		}
		p := t.page(number)
		for i := range p.versions {
			p.versions[i] = get(h.version)
		}
	}
	if !ok || len(b) > 0 || h.lineage == 0 || t.regionShift < 3 {
		t.release()
		return nil, ErrDamaged
	}
	return h, nil
}
