package main

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/extents"
)

// audit is what the checks of a device remember. They compare the device with each
// layer's cells, which take every write that lands but know nothing of extents.
type audit struct {
	// changed says that the device or the ledger has, since the last check.
	changed bool
	// endedAt is when each lease, by its epoch, ended in the catalog.
	endedAt map[uint64]time.Duration
	// stuck has all that the catalog has ever listed.
	stuck map[catalog.StuckWrites]bool
}

func newAudit() audit {
	return audit{endedAt: map[uint64]time.Duration{}, stuck: map[catalog.StuckWrites]bool{}}
}

// noteChange runs for each change that the catalog takes.
func (d *device) noteChange(change *catalog.Change) {
	state, before := d.w.raft.latest(), d.w.raft.states[change.Base]
	for name, node := range change.Nodes {
		if was := before.Nodes[name]; was.Live && (!node.Live || node.Epoch != was.Epoch) {
			d.endedAt[was.Epoch] = d.w.now
		}
	}
	for _, record := range state.Volumes {
		for _, writes := range record.Stuck {
			d.stuck[writes] = true
		}
	}
	l := d.ledgerAt(before)
	for key := range change.Blobs {
		if strings.HasPrefix(key, "extents/") {
			var err error
			if l, err = extents.Load(state, poolID); err != nil {
				panic(err)
			}
			break
		}
	}
	d.changed = l != nil && (d.changed || l != d.ledgerAt(before) || len(change.Layers) > 0)
	d.ledgers[state.Revision] = l
	d.followMerges()
}

// check runs after every event.
func (d *device) check() {
	if !d.changed {
		return
	}
	d.changed = false
	state := d.w.raft.latest()
	l := d.ledgerAt(state)
	d.checkExtents(l)
	d.checkNeeded(state, l)
	for n := range d.slots {
		if slot := d.slots[n].now; slot.live() {
			for block := range fileBlocks {
				d.checkBlock("the device", slot, block, d.pageOf(slot, block), slot.file.cells[block])
			}
		}
	}
}

// checkExtents sees that each is free, in one hand, or durably in one map, whatever a power cut would undo.
func (d *device) checkExtents(l *extents.Ledger) {
	var files [maxExtents]*layer
	var durable [maxExtents]bool
	taken := l.Taken(extents.Span(0, l.Extents))
	note := func(slot slotPage, extent uint32, lasts bool) {
		switch other := files[extent]; {
		case extent == 0:
		case other != nil && other != slot.file:
			d.w.broken("", "rule 1: extent %d is in the maps of both %s and %s", extent, other.id, slot.file.id)
		case !taken.Has(extent):
			d.w.broken("", "rule 1: extent %d is free, and in the map of %s", extent, slot.file.id)
		}
		files[extent], durable[extent] = slot.file, durable[extent] || lasts
	}
	for n := range d.slots {
		slot := d.slots[n].now
		listed, ok := d.mapOf(slot)
		switch {
		case slot.live() && !ok:
			d.w.broken("", "rule 1: %s has lost its map", slot.name)
		case !ok:
			continue
		default:
			note(slot, slot.head, true)
		}
		older := d.extents[slot.head][0].unflushed
		for i, extent := range listed {
			lasts := true
			for _, root := range older {
				if root.isMap && root.entries[i] != extent {
					lasts = false
					note(slot, root.entries[i], false)
				}
			}
			note(slot, extent, lasts)
		}
	}
	inHands := 0
	for _, h := range l.Hands {
		inHands += h.Extents.Count()
	}
	all := l.InHands().Extents
	if inHands != all.Within(taken).Count() || l.Free != int(l.Extents)-taken.Count() {
		d.w.broken("", "rule 1: the ledger does not add up: %d are free, %v taken, and %d in hands: %v", l.Free, taken, inHands, all)
	}
	for extent := range taken.Minus(all).Minus(l.Tables()).All() {
		if !durable[extent] {
			d.w.broken("", "rule 15: extent %d is settled, though no map durably names it", extent)
		}
	}
}

// checkNeeded sees that no layer of a volume or a snapshot has been given up.
func (d *device) checkNeeded(state *catalog.State, l *extents.Ledger) {
	var missing []string
	for id, record := range state.Layers {
		n := addressOf(record).Slot
		if slot := d.slots[n].now; !slot.live() || slot.name != record.Name || l.Doomed.Has(n) || !l.TakenSlots().Has(n) {
			missing = append(missing, id)
		}
	}
	if len(missing) == 0 {
		return
	}
	for _, record := range state.Unused() {
		missing = slices.DeleteFunc(missing, func(id string) bool { return id == record.ID })
	}
	if len(missing) > 0 {
		d.w.broken("", "rule 15: the catalog needs %s, which was given up", slices.Min(missing))
	}
}

func (d *device) pageOf(slot slotPage, block int) page {
	if listed, _ := d.mapOf(slot); listed[block/extentBlocks] != 0 {
		return d.extents[listed[block/extentBlocks]][block%extentBlocks].now
	}
	return page{}
}

func (d *device) checkBlock(reader string, slot slotPage, block int, found page, want cell) {
	switch {
	case found.file != nil && found.file != slot.file:
		d.w.broken("", "rule 13: %s shows bytes of %s in block %d of %s", reader, found.file.id, block, slot.name)
	case found.cell != want:
		d.w.broken("", "rule 1: %s shows %v in block %d of %s, and not %v", reader, found.cell, block, slot.name, want)
	}
}

// sighting is what a read met on the device.
type sighting struct {
	extent uint32
	found  page
	want   cell
	// astray says that the extent had left the file, so that any bytes could have been there.
	astray bool
}

func (d *device) sight(slot slotPage, block int, extent uint32) sighting {
	listed, ok := d.mapOf(slot)
	return sighting{extent, d.extents[extent][block%extentBlocks].now, slot.file.cells[block], !ok || listed[block/extentBlocks] != extent}
}

// checkRead judges what a handle returns. A guard that has been cut passes none of it on.
func (d *device) checkRead(f *handle, block int, s sighting) {
	if f.owner != nil && f.owner.lost != nil {
		return
	}
	if d.checkBlock("a read on "+f.p.name, f.slot, block, s.found, s.want); s.astray {
		d.w.broken("", "rule 13: a read on %s shows extent %d, which %s has given back", f.p.name, s.extent, f.slot.name)
	}
}

// checkLanding runs when any write to an open file reaches the device.
func (d *device) checkLanding(f *handle) {
	if s := f.owner; s != nil && s.term < f.slot.file.openedIn {
		d.w.broken(s.name, "rule 7: a write of term %d has landed on %s, which term %d has opened", s.term, f.address.Name, f.slot.file.openedIn)
	}
	if slot := d.slots[f.address.Slot].now; slot.file != f.slot.file || slot.removed {
		d.w.broken("", "rule 7: a write of %s has landed on %s, which is being taken apart", f.p.name, f.address.Name)
	}
}

// checkHand runs when any write of a session reaches the device.
func (d *device) checkHand(s *session) {
	if d.ledgerAt(d.w.raft.latest()).Hand(s.hand) == nil {
		d.w.broken("", "rule 7: a write of %s has landed after its hand %d was inherited", s.p.name, s.hand)
	}
}

// checkSurvivors follows a power cut. Each block must be as it was at some time since the last flush.
func (d *device) checkSurvivors() {
	d.changed = true
	for n := range d.slots {
		slot := d.slots[n].now
		if _, ok := d.mapOf(slot); !ok {
			continue
		}
		for block := range fileBlocks {
			if found := d.pageOf(slot, block).cell; slices.Contains(slot.file.unsynced[block], found) {
				slot.file.cells[block] = found
			}
		}
	}
	for _, l := range d.w.allLayers {
		l.sync()
		l.modified++
	}
}

func (d *device) checkPreempted(by, victim *nexus, layer string) {
	d.w.say(by.node, "", "preempts the key of %s, of epoch %d", victim.node, victim.epoch)
	switch _, ended := d.endedAt[victim.epoch]; {
	case ended:
		d.w.tally[preemptedKeys]++
	case d.stuck[catalog.StuckWrites{Node: victim.node, Epoch: victim.epoch, Layer: layer}]:
		d.w.tally[preemptedStuck]++
	default:
		d.w.broken("", "rule 7: %s has preempted %s, whose lease runs and which had no write stuck", by.node, victim.node)
	}
}

// unsettled is nil once nothing is left without an owner. What is settled is known to be in a map.
func (d *device) unsettled() error {
	state := d.w.raft.latest()
	l := d.ledgerAt(state)
	if ended := l.EndedHands(state); len(ended) > 0 {
		return fmt.Errorf("hand %d of %s has ended, and stays", ended[0].ID, ended[0].Node)
	}
	if len(l.Hands) != len(d.w.hosts) {
		return fmt.Errorf("there are %d hands", len(l.Hands))
	}
	for _, h := range d.w.hosts {
		if h.process == nil || h.process.session == nil || l.Hand(h.process.session.hand) == nil {
			return fmt.Errorf("%s is not attached", h.name)
		}
		s := h.process.session
		left := l.Hand(s.hand).Minus(extents.Holding{Extents: s.spare})
		for _, f := range slices.Concat(s.writers[:]...) {
			left.Extents = left.Extents.Minus(f.fresh).Minus(f.doubtful)
		}
		if !left.Empty() {
			return fmt.Errorf("%s has no use for %v in its hand", h.name, left)
		}
	}
	if unused := len(state.Unused()); unused > 0 {
		return fmt.Errorf("%d layers are unused", unused)
	}
	needed := extents.Named(state, poolID)
	for n := range uint32(slots) {
		slot := d.slots[n].now
		if _, ok := needed[slot.name]; !ok && (slot.file != nil || l.TakenSlots().Has(n)) || ok && !slot.live() {
			return fmt.Errorf("slot %d, with %q, is no layer's", n, slot.name)
		}
	}
	return nil
}
