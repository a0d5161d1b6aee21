package disktier

import (
	"bytes"
	"unsafe"
)

// indexBytes is the RAM that one slot costs: its entry and its state.
const indexBytes = entryBytes + 1

// States of a slot, which are not stored.
const (
	referenced = 1 << iota // read since the hand last passed
	writing                // its data is still in the queue
)

// index says what each slot holds. It does no I/O and no locking.
type index struct {
	geometry
	marks   []byte // apart from the entries, so that a set is searched with vector instructions
	states  []byte
	entries []entry
	hands   []uint32 // for each set, the next way to replace
	dirty   map[int]struct{}
	used    int
}

// newIndex lays an empty index out in memory of indexBytes a slot.
func newIndex(g geometry, memory []byte) index {
	n := g.slots()
	return index{
		geometry: g,
		marks:    memory[:n],
		states:   memory[n : 2*n],
		entries:  unsafe.Slice((*entry)(memory[2*n:]), n),
		hands:    make([]uint32, g.sets),
		dirty:    map[int]struct{}{},
	}
}

func (x *index) find(a address) (slot int, ok bool) {
	end := (a.set + 1) * x.ways
	for slot = a.set * x.ways; ; slot++ {
		i := bytes.IndexByte(x.marks[slot:end], a.mark)
		if i < 0 {
			return 0, false
		}
		slot += i
		if e := &x.entries[slot]; e.tag() == a.tag && e.layer() == a.layer {
			return slot, true
		}
	}
}

// vacate returns an empty slot of the set, evicting by CLOCK if there is none.
// It goes on from the last one, so blocks that arrive together lie together.
func (x *index) vacate(set int) (slot int, ok bool) {
	first, hand := set*x.ways, int(x.hands[set])
	for _, span := range [][2]int{{hand, x.ways}, {0, hand}} {
		i := bytes.IndexByte(x.marks[first+span[0]:first+span[1]], 0)
		if slot = first + span[0] + i; i >= 0 && x.states[slot]&writing == 0 {
			x.hands[set] = uint32((span[0] + i + 1) % x.ways)
			return slot, true
		}
	}
	for range 2 * x.ways {
		slot, hand = first+hand, (hand+1)%x.ways
		if x.states[slot] == 0 {
			x.hands[set] = uint32(hand)
			x.remove(slot)
			return slot, true
		}
		x.states[slot] &^= referenced
	}
	return 0, false
}

func (x *index) insert(slot int, mark byte, e entry) {
	x.marks[slot], x.entries[slot] = mark, e
	x.used++
}

func (x *index) remove(slot int) {
	if x.marks[slot] == 0 {
		return
	}
	x.marks[slot] = 0
	x.states[slot] &^= referenced
	x.used--
	x.touch(slot)
}

func (x *index) touch(slot int) { x.dirty[slot/entriesPerPage] = struct{}{} }

// encodePage leaves out the slots whose data is not on the disk yet.
func (x *index) encodePage(p []byte, page int, seed uint64) {
	clear(p[:pageSize])
	first := page * entriesPerPage
	for slot := first; slot < min(first+entriesPerPage, x.slots()); slot++ {
		if x.marks[slot] != 0 && x.states[slot]&writing == 0 {
			at := 8 + (slot-first)*entryBytes
			p[at] = x.marks[slot]
			copy(p[at+1:], x.entries[slot][:])
		}
	}
	le.PutUint64(p, pageSum(seed, page, p))
}

// decodePage ignores a page that is damaged or was never written.
func (x *index) decodePage(p []byte, page int, seed uint64) {
	if le.Uint64(p) != pageSum(seed, page, p) {
		return
	}
	first := page * entriesPerPage
	for slot := first; slot < min(first+entriesPerPage, x.slots()); slot++ {
		if at := 8 + (slot-first)*entryBytes; p[at] != 0 {
			x.insert(slot, p[at], entry(p[at+1:]))
		}
	}
}
