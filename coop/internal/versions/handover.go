package versions

import (
	"cmp"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"maps"
	"slices"
)

// Handover is what one owner of a layer passes to the next.
//
//	1   format, 1
//	16  layer
//	v   term, lineage, clock, block size, region shift   (v is a uvarint)
//	v   length of the node's name, then the name
//	v   number of floors, 0 or 2048, then v for each
//	v   number of pages, then for each: v its number, 8 v its versions
//	4   CRC-32C of all before it, little-endian
type Handover struct {
	Layer [16]byte
	// Term is the one that ends. Lineage marks the copies made since the layer
	// was last cold, and Clock is no earlier than any version among them.
	Term, Lineage, Clock uint64
	BlockSize            int
	// Node has the copies that the last owner kept itself.
	Node  string
	Table *Table
}

const (
	format = 1
	// maxPages keeps a handover under 4 MiB at 90 bytes a page.
	maxPages = 45_000
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	errDamaged = errors.New("the handover is damaged, or from another version")
)

// Encode first makes the table forget its oldest pages, if it has too many.
func (h *Handover) Encode() []byte {
	t := h.Table
	if len(t.pages) > maxPages {
		numbers := slices.SortedFunc(maps.Keys(t.pages), func(a, b int64) int {
			p, q := t.pages[a], t.pages[b]
			return cmp.Compare(q.newest(), p.newest())
		})
		for _, number := range numbers[maxPages:] {
			t.forget(number)
		}
	}
	b := append([]byte{format}, h.Layer[:]...)
	put := func(values ...uint64) {
		for _, v := range values {
			b = binary.AppendUvarint(b, v)
		}
	}
	put(h.Term, h.Lineage, h.Clock, uint64(h.BlockSize), uint64(t.regionShift), uint64(len(h.Node)))
	b = append(b, h.Node...)
	put(uint64(len(t.floors)))
	put(t.floors...)
	put(uint64(len(t.pages)))
	for number, p := range t.pages {
		put(uint64(number))
		put(p[:]...)
	}
	return binary.LittleEndian.AppendUint32(b, crc32.Checksum(b, castagnoli))
}

// Decode charges the new table to budget.
func Decode(b []byte, budget *Budget) (*Handover, error) {
	end := len(b) - 4
	if end < 17 || b[0] != format || binary.LittleEndian.Uint32(b[end:]) != crc32.Checksum(b[:end], castagnoli) {
		return nil, errDamaged
	}
	h := &Handover{Layer: [16]byte(b[1:17]), Table: New(budget, 0)}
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
	t := h.Table
	h.Term, h.Lineage, h.Clock = get(^uint64(0)), get(^uint64(0)), get(1<<62)
	h.BlockSize, t.regionShift = int(get(1<<30)), int(get(62))
	if n := int(get(1 << 10)); n <= len(b) {
		h.Node, b = string(b[:n]), b[n:]
	} else {
		ok = false
	}
	for region := range int64(get(regions)) {
		t.raise(region, get(h.Clock))
	}
	for n := get(maxPages); n > 0 && ok; n-- {
		number := int64(get(1 << 56))
		var p page
		for i := range p {
			p[i] = get(h.Clock)
		}
		if _, twice := t.pages[number]; twice {
			ok = false
			break
		}
		t.makeRoom()
		t.pages[number] = p
		budget.pages.Add(1)
	}
	if !ok || len(b) > 0 || h.Lineage == 0 || t.regionShift < 3 {
		t.Release()
		return nil, errDamaged
	}
	return h, nil
}
