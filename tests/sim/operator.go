package main

import (
	"fmt"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/layering"
	"github.com/cardd/cardd/internal/core/ownership"
)

var flushModes = []string{"disk", "peers", "journal", "journal"}

// addVolume comes before the nodes start.
func (w *world) addVolume(name, write, flush string) *oracle {
	o, top, tx := newOracle(w, name), w.newLayer(name, ""), catalog.Begin(w.raft.latest())
	for block := range blocks {
		w.layers[top.ID].cells[block] = cell{held: true, value: value(block)}
	}
	if w.device != nil {
		top = w.device.preload(name, top, uint32(o.index))
	}
	record := catalog.Volume{Name: name, ID: fmt.Sprintf("%016x%016x", w.rand.Uint64(), o.index), Top: top.ID}
	record.Settings.Write, record.Settings.Flush = write, flush
	tx.PutLayer(top)
	tx.PutVolume(record)
	w.oracles = append(w.oracles, o)
	w.commit(tx.Change())
	return o
}

func (w *world) startAll() {
	for _, h := range w.hosts {
		h.revision = w.raft.latest().Revision
		h.disk.cached, h.disk.durable = make([]byte, w.scale.journal), make([]byte, w.scale.journal)
		h.start()
	}
	w.keepElecting()
}

// owner is the volume at the running node that the catalog names, or nil.
func (o *oracle) owner() *volume {
	if name := o.w.raft.latest().Volumes[o.name].Owner; name != "" && o.w.host(name).running() {
		return o.w.host(name).process.volumes[o.index]
	}
	return nil
}

// endTerm holds the volume, and carries out the succession that plan gives, if any.
func (v *volume) endTerm(plan func(*stack) *ownership.Succession, then func(error)) {
	if v == nil || v.answer != nil {
		return
	}
	finish := func(err error) {
		v.answer = nil
		then(err)
	}
	v.answer = func(err error) {
		if err != nil {
			finish(err)
		} else if next := plan(v.opened); next == nil {
			v.step(ownership.Release{})
			finish(layering.ErrSuperseded)
		} else {
			v.answer = finish
			v.step(ownership.EndTerm{Succession: *next})
		}
	}
	v.step(ownership.Hold{})
}

func (o *oracle) report(what string) func(error) {
	o.w.say("admin", o.name, "%s", what)
	return func(err error) { o.w.say("admin", o.name, "%s: %s", what, verdictOf(err)) }
}

func (o *oracle) move(to string, pin bool) {
	o.owner().endTerm(func(*stack) *ownership.Succession { return &ownership.Succession{To: to, Manual: true, Pin: pin} }, o.report("move to "+to))
}

func (o *oracle) snapshot() {
	w, v, name := o.w, o.owner(), fmt.Sprintf("s%d", len(o.w.allLayers))
	if w.device == nil {
		o.seal(v, name, func(s *stack) catalog.Layer { return w.newLayer(o.name, s.layers[0].ID) })
	} else if v != nil {
		v.p.spawn(func() {
			if top, _, err := v.p.create(o.name, v.p.catalog.Volumes[o.name].Top); err == nil {
				o.seal(v, "s"+top.ID, func(*stack) catalog.Layer { return top })
			}
		})
	}
}

func (o *oracle) seal(v *volume, name string, top func(*stack) catalog.Layer) {
	asked, report := o.w.now, o.report("snapshot "+name)
	v.endTerm(func(s *stack) *ownership.Succession {
		return &ownership.Succession{To: s.p.name, Snapshot: &layering.Snapshot{Name: name, Top: top(s)}}
	}, func(err error) {
		if report(err); err == nil {
			o.checkSnapshot(name, asked)
		}
	})
}

func (o *oracle) flatten() {
	o.owner().endTerm(func(s *stack) *ownership.Succession {
		if len(s.layers) == 1 {
			return nil
		}
		return &ownership.Succession{To: s.p.name, Change: layering.Absorb{Layers: s.layers, Depth: len(s.layers) - 1}}
	}, o.report("flatten"))
}

// reclaim does what reshape.Reclaim does.
func (v *volume) reclaim(s *stack) {
	if !layering.Unsettled(s.layers) || v.serving != s {
		return
	}
	v.p.after(2*time.Second, func() {
		next, base, state := &ownership.Succession{To: v.p.name}, s.chain[1], v.p.catalog
		switch {
		case len(s.locked) > 1:
			next.Change = layering.Uncover{Layers: s.layers}
		case base.lock == nil && !v.p.stuck(base.id) && state.StuckOn(state.Volumes[v.name], base.id) == "":
			next.Reclaim = base.id
		default:
			next = nil
		}
		if next != nil && s.trouble() == nil {
			v.endTerm(func(current *stack) *ownership.Succession {
				if current != s {
					return nil
				}
				return next
			}, func(error) {})
		}
		v.reclaim(s)
	})
}

// edit changes the catalog through any running node.
func (w *world) edit(what string, change func(*catalog.Tx)) {
	if h := pick(w, w.hosts); h.running() {
		w.say("admin", "", "%s", what)
		h.process.update(catalogLimit, func(tx *catalog.Tx) error {
			change(tx)
			return nil
		}, func(error) {})
	}
}

func (w *world) drain(name string, draining bool) {
	w.edit(fmt.Sprintf("drain %s: %t", name, draining), func(tx *catalog.Tx) {
		if node, known := tx.Nodes[name]; known {
			node.Draining = draining
			tx.PutNode(node)
		}
	})
}

func (o *oracle) setWrite(mode string) {
	o.w.edit(fmt.Sprintf("set %s to write %s", o.name, mode), func(tx *catalog.Tx) {
		record := tx.Volumes[o.name]
		record.Settings.Write = mode
		tx.PutVolume(record)
	})
}

func (o *oracle) setFlush(mode string) {
	o.w.edit(fmt.Sprintf("set %s to flush %s", o.name, mode), func(tx *catalog.Tx) {
		record := tx.Volumes[o.name]
		record.Settings.Flush = mode
		tx.PutVolume(record)
	})
}

// keepOperating does what operators do, until the faults end.
func (w *world) keepOperating(pause time.Duration, over *bool) {
	switch o, node := pick(w, w.oracles), pick(w, w.hosts).name; {
	case *over:
		return
	case w.chance(30):
		o.move(node, w.chance(10))
	case w.chance(25):
		o.owner().drainAhead(o.snapshot)
	case w.chance(15):
		o.flatten()
	case w.chance(10):
		o.setWrite(pick(w, []string{"back", "back", "through"}))
	case w.chance(10):
		o.setFlush(pick(w, flushModes))
	case w.chance(15):
		w.drain(node, w.chance(30))
	case w.chance(25):
		w.snapshotGroup()
	case w.chance(30):
		o.rollBack()
	}
	w.after(w.between(0, pause), func() { w.keepOperating(pause, over) })
}

func (o *oracle) keepWatching() {
	o.acceptLoss()
	o.w.after(2*time.Second, o.keepWatching)
}
