package main

import (
	"cmp"
	"slices"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/extents"
)

// scratch is a third volume, which comes and goes. One node writes it, with no term and no journal.
const scratch = "tmp"

// keepUpPool does what operators, and the daemon's housekeeping, do in a pool on a device.
func (w *world) keepUpPool() {
	o, h := pick(w, w.oracles), pick(w, w.hosts)
	switch p := h.process; {
	case !h.running():
	case w.chance(30):
		p.spawn(p.discard)
	case w.chance(30):
		p.deleteAny(o)
	case w.device.resting:
	case w.chance(25):
		p.spawn(p.useScratch)
	case w.chance(30):
		o.owner().drainAhead(o.snapshot)
	default:
		p.merge()
	}
	w.after(w.between(0, 1500*ms), w.keepUpPool)
}

// deleteAny deletes the scratch volume, or a snapshot that this node is reading.
func (p *process) deleteAny(o *oracle) {
	w, state := p.w, p.catalog
	if _, exists := state.Volumes[scratch]; exists && w.chance(50) {
		w.edit("delete "+scratch, func(tx *catalog.Tx) { tx.DeleteVolume(scratch) })
	} else if all := state.SnapshotsOf(state.Volumes[o.name]); len(all) > 1+w.rand.IntN(4) {
		doomed := pick(w, all)
		name := doomed.Name
		p.spawn(func() { p.export(state.Chain(doomed.Layer)) })
		w.edit("delete "+o.name+"@"+name, func(tx *catalog.Tx) { tx.DeleteSnapshot(tx.Volumes[o.name], name) })
	}
}

// discard removes unused layers: first the files, then the records.
func (p *process) discard() {
	for _, record := range slices.SortedFunc(slices.Values(p.catalog.Unused()), func(a, b catalog.Layer) int { return cmp.Compare(a.ID, b.ID) }) {
		if p.remove(addressOf(record)) != nil {
			return
		}
		_ = p.change(func(tx *catalog.Tx) error {
			tx.DeleteLayer(record.ID)
			return nil
		})
	}
}

// useScratch makes the volume, and uses it until this node hears that it is deleted.
func (p *process) useScratch() {
	w := p.w
	if _, exists := p.catalog.Volumes[scratch]; exists {
		return
	}
	top, _, err := p.create(scratch, "")
	if err != nil {
		return
	}
	if w.chance(20) {
		p.sleep(w.between(0, 2*intentLife)) // as a slow import would
	}
	err = p.change(func(tx *catalog.Tx) error {
		if err := extents.CheckNew(tx.State, top); err != nil && !w.lacks(checkNewRule) {
			return err
		}
		tx.PutLayer(top)
		tx.PutVolume(catalog.Volume{Name: scratch, ID: top.ID, Top: top.ID})
		return nil
	})
	s, detached := p.attached()
	if err != nil || detached != nil {
		return
	}
	f, _ := p.openFile(addressOf(top), s)
	for f.trouble() == nil && p.catalog.Volumes[scratch].Top == top.ID {
		_, call := f.anyCall(0)
		p.sleep(w.breather(s.armed(call)))
	}
	f.close()
}

// openChain returns handles to close, also if it fails.
func (p *process) openChain(chain []catalog.Layer) (handles []*handle, err error) {
	for _, record := range chain {
		f, err := p.openFile(addressOf(record), nil)
		if handles = append(handles, f); err != nil {
			return handles, err
		}
	}
	return handles, nil
}

// export reads a snapshot for a while, which nothing keeps from being deleted or merged.
func (p *process) export(chain []catalog.Layer) {
	w, pause := p.w, pick(p.w, []time.Duration{400 * ms, 400 * ms, 8 * time.Second})
	handles, err := p.openChain(chain)
	for end := w.now + 20*time.Second; err == nil && w.now < end; p.sleep(w.between(0, pause)) {
		_, err = readChain(handles, w.rand.IntN(blocks))
	}
}

// growPool is how an operator mends a full pool.
func (w *world) growPool(then func(error)) {
	p := pick(w, w.hosts).process
	if p == nil {
		then(errNotSent)
		return
	}
	w.say("admin", "", "grow the pool")
	p.spawn(func() {
		then(p.editLedger(func(_ *catalog.State, l *extents.Ledger) error {
			l.Grow(maxExtents)
			return nil
		}))
	})
}
