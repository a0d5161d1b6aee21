package main

import (
	"fmt"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/layering"
	"github.com/cardd/cardd/internal/core/ownership"
)

// group is the coordinator of a snapshot of all volumes.
type group struct {
	p      *process
	name   string
	ready  map[string]bool
	shares map[string]ownership.Share
	// mustering and joining answer the owners that wait.
	mustering, joining []func(error)
	ended              bool
}

func (w *world) snapshotGroup() {
	h := pick(w, w.hosts)
	if !h.running() {
		return
	}
	w.groups++
	g := &group{p: h.process, name: fmt.Sprint("g", w.groups), ready: map[string]bool{}, shares: map[string]ownership.Share{}}
	w.say("admin", "", "group snapshot %s through %s", g.name, h.name)
	g.p.after(ownership.MusterPatience, g.end)
	for _, o := range w.oracles {
		if v := o.owner(); v != nil {
			v.drainAhead(func() { v.withNewTop(v.p.catalog.Volumes[v.name].Top, func(top catalog.Layer) { g.enlist(v, top) }) })
		}
	}
}

// withNewTop makes an empty layer over another, if it can.
func (v *volume) withNewTop(over string, then func(catalog.Layer)) {
	if w := v.p.w; w.device == nil {
		then(w.newLayer(v.name, over))
		return
	}
	v.p.spawn(func() {
		if top, _, err := v.p.create(v.name, over); err == nil {
			then(top)
		}
	})
}

func (g *group) enlist(v *volume, top catalog.Layer) {
	v.endTerm(func(*stack) *ownership.Succession {
		v.group = g
		return &ownership.Succession{To: v.p.name, Snapshot: &layering.Snapshot{Name: g.name, Top: top}, Group: true}
	}, func(err error) {
		if err != nil {
			v.ask(time.Second, func(func(error)) { g.end() }, func(error) {})
		}
	})
}

// ask calls the coordinator of the volume's group.
func (v *volume) ask(patience time.Duration, serve func(reply func(error)), then func(error)) {
	if v.group == nil {
		then(errNotSent)
		return
	}
	call(v.p, v.group.p, patience, func(_ *process, reply func(error)) { serve(reply) }, func(refusal, err error) {
		if err == nil {
			err = refusal
		}
		then(err)
	})
}

func (v *volume) muster(a ownership.Muster, then func(error)) {
	g := v.group
	v.ask(a.Patience, func(reply func(error)) {
		g.ready[v.name], g.mustering = true, append(g.mustering, reply)
		if g.ended {
			g.end()
		} else if len(g.ready) == len(g.p.w.oracles) {
			answerAll(&g.mustering, nil)
		}
	}, then)
}

func (v *volume) join(a ownership.Join, then func(error)) {
	g, w := v.group, v.p.w
	v.ask(a.Patience, func(reply func(error)) {
		_, repeated := g.shares[v.name]
		g.shares[v.name], g.joining = a.Share, append(g.joining, reply)
		if g.ended {
			g.end()
		} else if !repeated && len(g.shares) == len(w.oracles) {
			var edit ownership.Group
			for _, o := range w.oracles {
				edit.Shares = append(edit.Shares, g.shares[o.name])
			}
			g.p.update(catalogLimit, edit.Apply, func(error) { g.end() })
		}
	}, then)
}

func (g *group) end() {
	g.ended = true
	answerAll(&g.mustering, errSilent)
	answerAll(&g.joining, nil)
}

func answerAll(waiting *[]func(error), err error) {
	for _, reply := range *waiting {
		reply(err)
	}
	*waiting = nil
}

// checkGroup sees that a change has all snapshots of a group, and that each is its volume as it is at this very instant.
func (w *world) checkGroup(change *catalog.Change) {
	if len(change.Snapshots) == 0 || change.Snapshots[0].Layer == "" || change.Snapshots[0].Name[0] != 'g' {
		return
	}
	name := change.Snapshots[0].Name
	if w.tally[groupSnapshots]++; len(change.Snapshots) != len(w.oracles) {
		w.broken("", "rule 15: group %s has only %d snapshots", name, len(change.Snapshots))
		return
	}
	for _, o := range w.oracles {
		o.checkSnapshot(name, w.now)
	}
}
