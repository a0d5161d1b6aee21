package main

import (
	"maps"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/nodelease"
)

// lifelines is a process's shell around nodelease.Lifelines and nodelease.Witness.
type lifelines struct {
	lines   *nodelease.Lifelines
	witness *nodelease.Witness
	// places is that of the revision placesAt.
	places   nodelease.Places
	placesAt uint64
}

func (p *process) startLifelines() {
	p.lines, p.witness = nodelease.NewLifelines(leaseTiming, p.name), nodelease.NewWitness(leaseTiming, p.name)
	p.soon(p.holdLifelines)
	p.soon(p.watchLifelines)
}

func (p *process) holdLifelines() {
	w := p.w
	if p.placesAt != p.revision {
		p.places, p.placesAt = nodelease.PlacesOf(p.catalog), p.revision
	}
	job := p.lines.Next(p.clock(), p.catalog, p.places, p.grant.Epoch)
	done := func(err error) {
		p.lines.Done(p.clock(), job, err)
		p.soon(p.holdLifelines)
	}
	switch job.Chore {
	case nodelease.Lock:
		p.look(leaseTiming.Look, func(err error) {
			w.lifelinesMade++
			if job.Line.ID = w.lifelinesMade; err == nil && !p.ownLocks {
				w.lifelines[job.Line] = p
			}
			done(err)
		})
	case nodelease.List, nodelease.Unlist:
		p.update(time.Second, job.Apply, done)
	case nodelease.Unlock:
		delete(w.lifelines, job.Line)
		done(nil)
	default:
		p.after(500*ms, p.holdLifelines)
	}
}

// dropLifelines is the kernel's work at a death. It does not wait for the
// process's writes here, as it does not on NFS without asynchronous I/O.
func (p *process) dropLifelines() {
	if !p.off {
		p.submit(false, func() {
			maps.DeleteFunc(p.w.lifelines, func(_ catalog.Lifeline, holder *process) bool { return holder == p })
		})
	}
}

func (p *process) watchLifelines() {
	due := p.witness.Due(p.clock(), p.catalog, p.suspect)
	inTurn(len(due), func(i int, then func(error)) { p.examine(due[i], func() { then(nil) }) }, func(error) {
		if p.reign != nil && p.w.raft.leader == p {
			p.after(200*ms, p.watchLifelines)
		} else {
			p.after(500*ms, p.watchLifelines)
		}
	})
}

func (p *process) examine(node catalog.Node, then func()) {
	w, began, sights := p.w, p.clock(), make([]nodelease.Sight, len(node.Lifelines))
	inTurn(len(sights), func(i int, then func(error)) {
		p.look(leaseTiming.Look, func(err error) {
			if err == nil {
				if sights[i] = nodelease.Free; w.lifelines[node.Lifelines[i]] != nil && !p.ownLocks {
					sights[i] = nodelease.Held
				}
			}
			then(nil)
		})
	}, func(error) {
		verdict := p.witness.Judge(began, p.clock(), node, sights, p.suspect(nodelease.ID{Node: node.Name, Epoch: node.Epoch}))
		switch {
		case len(verdict.Lines) == 0:
			then()
			return
		case verdict.Dead:
			w.say(p.name, "", "finds the lifeline of %s free and its port refused, and marks it as dead", node.Name)
		default:
			w.tally[lostLifelines]++
			w.say(p.name, "", "drops the lifeline that %s has lost", node.Name)
		}
		p.update(time.Second, verdict.Apply, func(error) { then() })
	})
}

// suspect stands for the leader's heartbeats too, which find out who refuses.
func (p *process) suspect(id nodelease.ID) bool {
	var refused time.Duration
	if h := p.w.host(id.Node); !h.off && (h.rejects > 0 || h.process == nil && p.w.linked(p.host, h)) {
		refused = p.clock()
	}
	return p.reign != nil && p.reign.ledger.Suspect(p.clock(), id, refused)
}

// reject cuts a host off with a firewall that answers as if nothing listened.
func (w *world) reject(h *host) bool { return w.now >= h.doubtedUntil && w.rejectFor(h, w.duration()) }

func (w *world) rejectFor(h *host, duration time.Duration) bool {
	w.say(h.name, "", "has a firewall that rejects, for %.3f s", duration.Seconds())
	h.rejects++
	for _, other := range w.hosts {
		if other != h {
			for _, cut := range []*int{&w.weather.cut[h.index][other.index], &w.weather.cut[other.index][h.index]} {
				*cut++
				w.lasts(duration, func() { *cut-- })
			}
		}
	}
	w.lasts(duration, func() { h.rejects-- })
	return true
}

// loseLifeline often strikes a host that then falls silent, as when both come from a broken network.
func (w *world) loseLifeline(h *host) bool {
	if !h.running() || h.rejects > 0 || !w.takeLifelines(h) {
		return false
	}
	if w.chance(30) {
		h.process.pause(w.duration())
	}
	return true
}

func (w *world) takeLifelines(h *host) (any bool) {
	before := len(w.lifelines)
	maps.DeleteFunc(w.lifelines, func(_ catalog.Lifeline, p *process) bool { return p.host == h })
	if len(w.lifelines) == before {
		return false
	}
	w.say("storage", "", "drops the lifelines of %s", h.name)
	h.doubtedUntil = w.now + leaseTiming.Trust + leaseTiming.Trust/20
	return true
}
