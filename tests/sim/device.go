package main

import (
	"slices"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/extents"
	"github.com/cardd/cardd/internal/leaf/fault"
)

const (
	poolID = "lun"
	// A file begins with its volume's blocks. The rest of it is where trims happen.
	extentBlocks, mapEntries = 2, 5
	fileBlocks               = extentBlocks * mapEntries
	// slots is how many the ledger may grant, of which it keeps 8 in reserve.
	slots = 28
	// maxExtents is the size that the device grows to once the faults end.
	maxExtents = 96
	// lastLanding is how long after its lease a write to what is in a hand may land, without reservations.
	lastLanding = 12 * time.Second
)

var errConflict = fault.Errorf(fault.ErrUnreachable, "reservation conflict")

// device is a LUN with a write cache, which all hosts write at once.
type device struct {
	w *world
	// reserves says that it has persistent reservations, and unmaps that a discard leaves zeros.
	reserves, unmaps bool
	extents          [maxExtents][extentBlocks]volatile[page]
	slots            [slots]volatile[slotPage]
	registered       []*nexus
	// stock is how many extents a node likes to have ready.
	stock int
	// mishaps is how many of 1000 writes of data have one, and stalls lets an owner be paused inside a read.
	mishaps int
	stalls  bool
	// resting is set once the faults have ended.
	resting bool
	// ledgers has that of each revision of the catalog.
	ledgers map[uint64]*extents.Ledger
	audit
}

// page is zeros, a block of a file, or at the start of its head extent, its map.
type page struct {
	file    *layer
	cell    cell
	isMap   bool
	entries entries
}

// entries has the extent of each part of a file, or 0 for a hole.
type entries [mapEntries]uint32

func (e entries) extents() extents.Runs {
	return extents.Of(slices.DeleteFunc(e[:], func(extent uint32) bool { return extent == 0 })...)
}

// slotPage is an extents.Slot. It is vacant if it has no file.
type slotPage struct {
	name    string
	file    *layer
	head    uint32
	removed bool
}

func (s slotPage) live() bool { return s.file != nil && !s.removed }

// volatile is a sector, with all that a power cut may take it back to.
type volatile[T any] struct {
	now       T
	unflushed []T
}

func (v *volatile[T]) put(next T) { v.now, v.unflushed = next, append(v.unflushed, v.now) }
func (v *volatile[T]) flush()     { v.unflushed = v.unflushed[:0] }

func (v *volatile[T]) cutPower(w *world) {
	if len(v.unflushed) > 0 {
		v.now = pick(w, append(v.unflushed, v.now))
		v.flush()
	}
}

// nexus is a host's connection to the device, from one boot to the next. The
// device takes a write if its nexus has any key by the time that it arrives.
type nexus struct {
	key uint64
	// node and epoch are the lease that registered it.
	node  string
	epoch uint64
	// writes counts those on their way.
	writes int
}

func newDevice(w *world, reserves bool) *device {
	d := &device{
		w: w, reserves: reserves, unmaps: w.chance(50), stock: w.rand.IntN(4), mishaps: pick(w, []int{0, 5, 20}), stalls: w.chance(40),
		ledgers: map[uint64]*extents.Ledger{}, audit: newAudit(),
	}
	former := page{file: &layer{id: "a former use of the device"}, cell: cell{held: true}}
	for e := range d.extents {
		d.extents[e][0].now, d.extents[e][1].now = former, former
	}
	return d
}

// preload lays a volume's first layer out, before the nodes start.
func (d *device) preload(volume string, record catalog.Layer, slot uint32) catalog.Layer {
	l, head := d.w.layers[record.ID], 1+slot*(1+blocks/extentBlocks)
	record = extents.Place(record, poolID, volume, slot)
	root := page{file: l, isMap: true}
	for block := range blocks {
		extent := head + 1 + uint32(block/extentBlocks)
		root.entries[block/extentBlocks], d.extents[extent][block%extentBlocks].now = extent, page{file: l, cell: l.cells[block]}
	}
	d.extents[head][0].now, d.slots[slot].now = root, slotPage{name: record.Name, file: l, head: head}
	return record
}

// enter makes the ledger, with room for so many extents. Most slots count as taken, so that the rest are reused.
func (d *device) enter(room int) {
	used, g := extents.Holding{}, extents.Geometry{ExtentSize: 1 << 20, Extents: 1}
	for n, slot := range d.slots {
		if root, ok := d.mapOf(slot.now); ok {
			used = used.Plus(extents.Holding{Extents: root.extents().Plus(extents.Of(slot.now.head)), Slots: extents.Of(uint32(n))})
		}
	}
	g.Extents += uint32(g.Reserve() + room)
	used.Slots = used.Slots.Plus(extents.Span(slots, g.Slots()))
	tx := catalog.Begin(d.w.raft.latest())
	if err := extents.Rebuild(tx.State, poolID, g, used, 0).Save(tx); err != nil {
		panic(err)
	}
	d.w.commit(tx.Change())
}

// ledgerAt is for reading only.
func (d *device) ledgerAt(state *catalog.State) *extents.Ledger { return d.ledgers[state.Revision] }

// mapOf reports false if the head is no longer that file's.
func (d *device) mapOf(slot slotPage) (entries, bool) {
	root := d.extents[slot.head][0].now
	return root.entries, slot.file != nil && root.isMap && root.file == slot.file
}

func (d *device) zero(set extents.Runs) {
	for extent := range set.All() {
		for i := range extentBlocks {
			d.extents[extent][i].put(page{})
		}
	}
}

func (d *device) flush() {
	for e := range d.extents {
		for i := range extentBlocks {
			d.extents[e][i].flush()
		}
	}
	for n := range d.slots {
		if d.slots[n].flush(); d.slots[n].now.file != nil {
			d.slots[n].now.file.sync()
		}
	}
}

// cutPower keeps or drops each write since the last flush, whatever their order.
func (d *device) cutPower() {
	for e := range d.extents {
		for i := range extentBlocks {
			d.extents[e][i].cutPower(d.w)
		}
	}
	for n := range d.slots {
		d.slots[n].cutPower(d.w)
	}
	d.checkSurvivors()
}

// followMerges keeps up with those that go down, which give a layer another file.
func (d *device) followMerges() {
	for _, record := range d.w.raft.latest().Layers {
		if slot := d.slots[addressOf(record).Slot].now; slot.live() && slot.name == record.Name {
			d.w.layers[record.ID] = slot.file
		}
	}
}

func addressOf(record catalog.Layer) extents.Address {
	a, _ := extents.Parse(record.Backend)
	return a
}

func (d *device) register(n *nexus, key uint64, node string, epoch uint64) {
	if n.key == 0 {
		d.registered = append(d.registered, n)
	}
	n.key, n.node, n.epoch = key, node, epoch
}

func (d *device) keys() (keys []uint64) {
	for _, n := range d.registered {
		keys = append(keys, n.key)
	}
	return keys
}

// preempt takes a key away, on behalf of a node that is about to write layer.
func (d *device) preempt(by *nexus, victim uint64, layer string) error {
	if by.key == 0 {
		return errConflict
	}
	d.registered = slices.DeleteFunc(d.registered, func(n *nexus) bool {
		if n.key == victim {
			d.checkPreempted(by, n, layer)
			n.key = 0
		}
		return n.key == 0
	})
	return nil
}

// admits reports whether a write of a lease may land now. Without reservations only the kill
// timer bounds that. A takeover relies on it; an heir, who waits out the grace time, need not.
func (d *device) admits(n *nexus, epoch uint64, toVolume bool) bool {
	endedAt, ended := d.endedAt[epoch]
	if d.reserves {
		return n.key != 0
	}
	return !ended || !toVolume && d.w.now < endedAt+lastLanding
}
