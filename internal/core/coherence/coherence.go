// Package coherence decides which cached copies of an open layer may be used:
//
//   - Every copy carries a Stamp. Only the owner knows the current version of a
//     block, and each lookup names it.
//   - A fill that overlaps a write in time is discarded.
//   - A handover carries the versions along. Without one, no older copy matches.
//
// It does no I/O, reads no clock and draws no random numbers.
package coherence

import (
	"slices"
	"sync/atomic"

	"github.com/cardd/cardd/internal/leaf/sabotage"
)

// Stamp dates a copy, or says what a lookup needs.
type Stamp struct {
	// Lineage names a run of terms joined by handovers. It is 0 for a sealed layer.
	Lineage uint64
	// Version is the owner's count of writes at a time when the copy was current.
	Version uint64
}

// Matches reports whether a copy with this stamp answers a lookup.
func (s Stamp) Matches(lookup Stamp) bool {
	return s.Lineage == lookup.Lineage && s.Version >= lookup.Version
}

// Node is what the ledgers of one process share. It is safe for concurrent use.
type Node struct {
	name      string
	blockSize int64
	budget    budget
	// One count for all layers lets an eviction date a block without asking its layer.
	version atomic.Uint64
}

// NewNode takes the bytes that the versions of all its layers may fill.
func NewNode(name string, blockSize int, tableBytes int64) *Node {
	return &Node{name: name, blockSize: int64(blockSize), budget: budget{limit: tableBytes / pageBytes}}
}

// Version dates a copy that is known to be current now.
func (n *Node) Version() uint64 { return n.version.Load() }

// TableBytes is as given to NewNode.
func (n *Node) TableBytes() int64 { return n.budget.limit * pageBytes }

// Ledger orders the writes and fills of one layer at its owner. The zero Ledger
// is that of a sealed layer. The caller serializes all calls, and with them its
// own changes to the cache; only Lookup may run beside itself.
type Ledger struct {
	node          *Node
	layer         [16]byte
	term, lineage uint64
	previous      string
	table         *table
	ended         bool
	writes        []write
	fills         []*Fill
}

// write is a write or trim in flight.
type write struct {
	off, length int64
	// clashed is set if another one overlapped it, so that either may have won.
	clashed bool
}

// Open starts a term on a layer of size bytes. The ledger is always good to
// use: the error says why a handover was refused, so that the cache starts
// cold. A random salt keeps it cold even if a term's number is used twice.
func (n *Node) Open(layer [16]byte, term uint64, size int64, salt uint32, handover []byte) (*Ledger, error) {
	l := &Ledger{node: n, layer: layer, term: term, lineage: term<<32 | uint64(salt) | 1}
	if sabotage.NoVersionCheck {
		l.lineage = 1
	}
	var err error
	if len(handover) > 0 {
		err = l.inherit(handover)
	}
	if l.table == nil {
		l.table = newTable(&n.budget, size/n.blockSize)
	}
	return l, err
}

// Lineage is that of all copies that can match.
func (l *Ledger) Lineage() uint64 { return l.lineage }

// Previous is the node that handed the layer over, if it was another one.
func (l *Ledger) Previous() string { return l.previous }

// Lookup is what a copy of a block must match.
func (l *Ledger) Lookup(block int64) Stamp {
	if l.table == nil || sabotage.NoVersionCheck {
		return Stamp{Lineage: l.lineage}
	}
	return Stamp{l.lineage, l.table.last(block)}
}

func (l *Ledger) blocks(off, length int64) (first, end int64) {
	return off / l.node.blockSize, (off+length-1)/l.node.blockSize + 1
}

// BeginWrite comes before the disk sees a write or trim. The caller then drops
// the range from any cache that it reads without a Lookup. After End it reports
// false: the write would get no version, so it must not happen.
func (l *Ledger) BeginWrite(off, length int64) bool {
	if l.ended {
		return false
	}
	w := write{off: off, length: length}
	for i := range l.writes {
		if other := &l.writes[i]; other.off < off+length && off < other.off+other.length {
			other.clashed, w.clashed = true, true
		}
	}
	l.writes = append(l.writes, w)
	l.overtake(l.blocks(off, length))
	return true
}

// Written is what a write means for the cache.
type Written struct {
	Stamp
	// Keep allows the data to be cached under the stamp, if the write succeeded.
	Keep bool
	// Outdates says that no older copy matches any more, so its space may be freed.
	Outdates bool
}

// EndWrite comes after the disk has answered, even with an error, and before the initiator hears.
func (l *Ledger) EndWrite(off, length int64) Written {
	i := slices.IndexFunc(l.writes, func(w write) bool { return w.off == off && w.length == length })
	clashed := l.writes[i].clashed
	l.writes = slices.Delete(l.writes, i, i+1)
	if l.ended {
		return Written{}
	}
	first, end := l.blocks(off, length)
	version := l.node.version.Add(1)
	l.table.record(first, end, version)
	return Written{Stamp: Stamp{l.lineage, version}, Keep: !clashed, Outdates: !sabotage.NoVersionCheck}
}

// Fill is a read of some blocks for the cache, from any tier or the disk, on
// demand or ahead of it. It can be used again after EndFill.
type Fill struct {
	// Stamp goes on the blocks that are kept.
	Stamp  Stamp
	first  int64
	blocks []struct{ besideWrite, overtaken bool }
}

// BeginFill comes before anything is read, and with the Lookup of each block.
func (l *Ledger) BeginFill(f *Fill, first int64, count int) {
	f.Stamp, f.first, f.blocks = Stamp{Lineage: l.lineage}, first, slices.Grow(f.blocks[:0], count)[:count]
	if l.node != nil {
		f.Stamp.Version = l.node.Version()
	}
	for i := range f.blocks {
		f.blocks[i].besideWrite, f.blocks[i].overtaken = l.ended, l.ended
	}
	for _, w := range l.writes {
		from, to := l.blocks(w.off, w.length)
		for i := max(from-first, 0); i < min(to-first, int64(count)); i++ {
			f.blocks[i].besideWrite, f.blocks[i].overtaken = true, true
		}
	}
	l.fills = append(l.fills, f)
}

// MayUseCopies is false for a block that was being written when the fill
// began, so that only the disk can answer. It does not change during the fill.
func (f *Fill) MayUseCopies(block int64) bool { return !f.blocks[block-f.first].besideWrite }

// MayKeep is false once a write has overlapped the fill of a block. What was
// read of it must then be neither cached nor shared with another reader.
func (f *Fill) MayKeep(block int64) bool { return !f.blocks[block-f.first].overtaken }

// EndFill makes the answers of MayKeep final, for as long as the caller lets no write begin.
func (l *Ledger) EndFill(f *Fill) {
	i := slices.Index(l.fills, f)
	l.fills = slices.Delete(l.fills, i, i+1)
}

// DiscardFills keeps all that is in flight out of the cache.
func (l *Ledger) DiscardFills() { l.overtake(0, 1<<62) }

func (l *Ledger) overtake(first, end int64) {
	for _, f := range l.fills {
		for i := max(first-f.first, 0); i < min(end-f.first, int64(len(f.blocks))); i++ {
			f.blocks[i].overtaken = true
		}
	}
}

// End refuses further writes. It reports whether the versions are complete, which
// they are not if a write is in flight. Only then do Handover and Lookup still hold.
func (l *Ledger) End() (complete bool) {
	l.ended = true
	l.DiscardFills()
	return len(l.writes) == 0
}

// TableBytes is about what the layer's versions fill.
func (l *Ledger) TableBytes() int64 { return int64(len(l.table.pages)) * pageBytes }

// Release, called once after End, gives the node's other layers that room. Lookup still works.
func (l *Ledger) Release() { l.table.release() }
