package main

import (
	"slices"
	"time"

	"github.com/cardd/cardd/internal/core/extents"
	"github.com/cardd/cardd/internal/leaf/fault"
)

var errGone = fault.Errorf(fault.ErrUnreachable, "the layer was deleted")

// handle is an open file of the device.
type handle struct {
	p       *process
	address extents.Address
	slot    slotPage
	// s is nil for a reader, and owner unless it is a volume's top.
	s     *session
	owner *stack
	// trusted is until when a reader's extents cannot have been given to another file.
	trusted time.Duration
	lost    error
	// merges is the count that a reader found at first, and shifting says that it has seen it odd or change.
	merges   int
	shifting bool

	providing, paging mutex
	// entries is nil until the map is needed.
	entries *entries
	// fresh are the extents that the map has gained since the last flush. Doubtful are
	// those that it lacks here, and after a failed write may have on the device.
	fresh, doubtful extents.Runs
	trimmed         [mapEntries]bool
}

func (p *process) readSlot(n uint32) (slot slotPage) {
	_ = p.ask(false, func() error {
		slot = p.w.device.slots[n].now
		return nil
	})
	return slot
}

func (p *process) readMap(slot slotPage) (listed entries, ok bool) {
	_ = p.ask(false, func() error {
		listed, ok = p.w.device.mapOf(slot)
		return nil
	})
	return listed, ok
}

func (p *process) find(a extents.Address) (slotPage, error) {
	slot := p.readSlot(a.Slot)
	if slot.name != a.Name || slot.removed {
		return slot, errGone
	}
	return slot, nil
}

// openFile opens a file for reading, or with a session for writing.
func (p *process) openFile(a extents.Address, s *session) (f *handle, err error) {
	f = &handle{p: p, address: a, s: s, trusted: p.clock() + readerLease}
	if s != nil {
		s.writers[a.Slot] = append(s.writers[a.Slot], f)
		if s.d.ledgerAt(p.catalog).Doomed.Has(a.Slot) {
			err = errGone
		}
	}
	if err == nil {
		f.slot, err = p.find(a)
	}
	if err != nil {
		f.close()
		return f, err
	}
	f.merges = f.slot.file.merges
	f.shifting = s == nil && f.merges%2 == 1
	return f, nil
}

func (f *handle) close() {
	if f.lost = errClosed; f.s != nil {
		f.s.forget(extents.Holding{Extents: f.fresh.Plus(f.doubtful)})
		f.s.writers[f.address.Slot] = slices.DeleteFunc(f.s.writers[f.address.Slot], func(other *handle) bool { return other == f })
		f.fresh, f.doubtful = nil, nil
	}
}

// trouble is what a ping finds.
func (f *handle) trouble() error {
	if f.lost == nil && f.s != nil {
		return f.s.err
	}
	return f.lost
}

// within runs a call with the map loaded.
func (f *handle) within(call func() error) error {
	loaded := func() error {
		if f.entries == nil && f.lost == nil {
			listed, ok := f.p.readMap(f.slot)
			if !ok {
				f.lost = errGone
			} else if f.entries == nil {
				f.entries = &listed
			}
		}
		if f.lost != nil {
			return f.lost
		}
		return call()
	}
	if f.s == nil {
		return loaded()
	}
	return f.s.within(loaded)
}

func (f *handle) read(block int) (cell, error) {
	p, d := f.p, f.p.w.device
	var s sighting
	err := f.within(func() error {
		extent := f.entries[block/extentBlocks]
		if s.want = f.slot.file.cells[block]; extent == 0 {
			return nil
		}
		d.stall(f, block)
		return p.ask(false, func() error {
			s = d.sight(f.slot, block, extent)
			return nil
		})
	})
	if err == nil {
		err = f.stillOurs()
	}
	if err == nil && f.shifting && !p.w.lacks(shiftRule) {
		listed, ok := p.readMap(f.slot)
		if !ok {
			return cell{}, errGone
		}
		if *f.entries = listed; listed[block/extentBlocks] != s.extent {
			return f.read(block)
		}
	}
	if err == nil {
		d.checkRead(f, block, s)
	}
	return s.found.cell, err
}

// stillOurs follows a read, and fails unless the file's extents have been its own all along.
func (f *handle) stillOurs() error {
	p := f.p
	switch until := p.clock() + readerLease; {
	case f.s != nil:
		if (p.grant.Epoch != f.s.epoch || !p.grant.Valid(p.clock())) && !p.w.lacks(ownersLeaseRule) {
			return errNoLease
		}
	case p.clock() < f.trusted || p.w.lacks(confirmRule):
	default:
		if now := p.readSlot(f.address.Slot); now.file != f.slot.file || now.removed {
			p.w.tally[lostReaders]++
			f.lost = errGone
			return f.lost
		}
		f.trusted, f.shifting = until, f.shifting || f.slot.file.merges != f.merges
	}
	return nil
}

// send makes one write to the file.
func (f *handle) send(r risk, land func()) error {
	return f.s.send(r, f.owner != nil, func() {
		f.s.d.checkLanding(f)
		land()
	})
}

func (f *handle) write(block int, c cell) error {
	return f.within(func() error {
		i := block / extentBlocks
		if f.entries[i] == 0 {
			if err := f.providing.hold(f.p, func() error { return f.provide(i) }); err != nil {
				return err
			}
		}
		extent := f.entries[i]
		f.trimmed[i] = false
		return f.send(toData, func() {
			if f.owner != nil && block < blocks {
				f.owner.checkLanding(f.slot.file, block, c.value)
			}
			f.s.d.extents[extent][block%extentBlocks].put(page{file: f.slot.file, cell: c})
			f.slot.file.put(block, c)
		})
	})
}

// provide fills a hole. The entry needs no flush before the data.
func (f *handle) provide(i int) error {
	if f.entries[i] != 0 {
		return nil
	}
	extent, err := f.s.take()
	if err == nil {
		err = f.edit(i, extent)
	}
	switch {
	case err != nil:
	case f.p.w.lacks(settleRule):
		f.s.placed = f.s.placed.Plus(extents.Of(extent))
	default:
		f.fresh = f.fresh.Plus(extents.Of(extent))
	}
	return err
}

// edit fills or makes a hole, by a write of the whole map. After a failure it counts as a hole.
func (f *handle) edit(i int, extent uint32) error {
	return f.paging.hold(f.p, func() error {
		after, concerned := *f.entries, extents.Of(max(extent, f.entries[i]))
		after[i] = extent
		err := f.send(toMap, func() { f.s.d.extents[f.slot.head][0].put(page{file: f.slot.file, isMap: true, entries: after}) })
		if err != nil {
			f.entries[i], f.doubtful = 0, f.doubtful.Plus(concerned)
		} else {
			*f.entries = after
		}
		if err == nil || f.p.w.lacks(doubtRule) {
			f.s.forget(extents.Holding{Extents: f.doubtful})
			f.doubtful = nil
		}
		return err
	})
}

// trim zeroes all that one entry of the map stands for.
func (f *handle) trim(i int) error {
	return f.within(func() error {
		extent := f.entries[i]
		if extent == 0 {
			return nil
		}
		err := f.send(toData, func() {
			f.s.d.zero(extents.Of(extent))
			for n := range extentBlocks {
				f.slot.file.put(i*extentBlocks+n, cell{})
			}
		})
		f.trimmed[i] = f.trimmed[i] || err == nil
		return err
	})
}

// tidy gives back an extent that a trim has left empty. No other call on that extent runs meanwhile.
func (f *handle) tidy() error {
	i := slices.Index(f.trimmed[:], true)
	if i < 0 {
		return nil
	}
	return f.within(func() error {
		if err := f.flush(); err != nil {
			return err
		}
		seized, err := f.s.seize(extents.Holding{Extents: extents.Of(f.entries[i])})
		if seized.Empty() {
			return err
		}
		f.trimmed[i] = false
		if err := f.edit(i, 0); err != nil {
			return err
		}
		if err := f.flush(); err != nil {
			f.s.forget(seized)
			return err
		}
		f.p.w.tally[tidiedExtents]++
		f.s.say("frees extent %d of %s", seized.Extents[0].Start, f.address.Name)
		return f.s.free(seized)
	})
}

func (f *handle) flush() error {
	return f.s.within(func() error {
		fresh := f.fresh
		f.fresh = nil
		err := f.s.flush()
		if err != nil {
			f.fresh = f.fresh.Plus(fresh)
		} else {
			f.s.placed = f.s.placed.Plus(fresh)
		}
		return err
	})
}
