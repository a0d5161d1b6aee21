package main

import (
	"fmt"
	"slices"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/layering"
	"github.com/cardd/cardd/internal/core/ownership"
)

// barred reports whether a node refuses logins to the volume. Each command stands for a session.
func (o *oracle) barred(p *process) bool {
	_, holds := p.catalog.BarOn(p.catalog.Volumes[o.name].ID)
	return holds
}

// rollBack does what manage.Rollback does, for any snapshot.
func (o *oracle) rollBack() {
	w, h := o.w, pick(o.w, o.w.hosts)
	if !h.running() {
		return
	}
	p := h.process
	record := p.catalog.Volumes[o.name]
	all := p.catalog.SnapshotsOf(record)
	if len(all) == 0 {
		return
	}
	snapshot, bar := pick(w, all), fmt.Sprint(p.name, w.now)
	report := o.report("roll back to " + snapshot.Name)
	var lift func(error)
	lift = func(error) {
		p.update(catalogLimit, func(tx *catalog.Tx) error {
			tx.LiftBar(record.ID, bar)
			return nil
		}, func(err error) {
			if err != nil {
				p.after(time.Second, func() { lift(nil) })
			}
		})
	}
	p.update(catalogLimit, func(tx *catalog.Tx) error {
		if _, holds := tx.BarOn(record.ID); holds {
			return errBusy
		}
		tx.PutBar(record.ID, catalog.Bar{ID: bar, Node: p.name, Epoch: tx.Nodes[p.name].Epoch})
		return nil
	}, func(err error) {
		if err != nil {
			lift(err)
			return
		}
		p.after(5*time.Second, func() { lift(nil) }) // as if the command were interrupted
		o.checkDetached(p, func(err error) {
			v := o.owner()
			if err != nil || v == nil {
				lift(err)
				return
			}
			v.withNewTop(snapshot.Layer, func(top catalog.Layer) {
				v.endTerm(func(*stack) *ownership.Succession {
					return &ownership.Succession{To: v.p.name, Rollback: &layering.Rollback{Bar: bar, Snapshot: snapshot.Name, Over: v.p.catalog.Layers[snapshot.Layer], Top: top}}
				}, report)
			})
		})
	})
}

// checkDetached asks every node that has a lease, once the guests have had a moment to leave.
func (o *oracle) checkDetached(p *process, then func(error)) {
	live := slices.DeleteFunc(slices.Clone(o.w.hosts), func(h *host) bool { return !p.catalog.Nodes[h.name].Live })
	p.after(o.w.between(0, time.Second), func() {
		inTurn(len(live), func(i int, then func(error)) {
			p.tell(live[i].name, tellLimit, func(q *process, reply func(error)) {
				if q.catalog.Revision < p.catalog.Revision && !o.barred(q) || q.volumes[o.index].sessions > 0 {
					reply(errBusy)
				} else {
					reply(nil)
				}
			}, then)
		}, then)
	})
}

// noteRollback makes the snapshot that a change returns the volume to the only thing that it may read as.
func (o *oracle) noteRollback(change *catalog.Change) {
	state, before := o.w.raft.latest(), o.w.raft.states[change.Base]
	record := state.Volumes[o.name]
	if _, lifted := change.Blobs[catalog.BarPrefix+record.ID]; !lifted || record.Top == before.Volumes[o.name].Top {
		return
	}
	o.w.tally[rollbacks]++
	chain := o.w.open(state.Chain(record.Top))
	for block := range blocks {
		back := resolve(chain, block)
		if !o.check(-1, block, back, "the rollback") {
			return
		}
		for _, v := range o.open[block] {
			o.outdate(&o.writes[v], back)
		}
		o.writes[back], o.open[block] = write{block: block, ended: -1, outdated: never, overwritten: never}, []value{back}
	}
}
