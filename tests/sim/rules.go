package main

import (
	"slices"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
)

// checkRules runs after every event. The oracles check each answer, and the storage each write.
func (w *world) checkRules() {
	if w.device != nil {
		w.device.check()
	}
	var writers [maxVolumes]*process
	for _, h := range w.hosts {
		p := h.process
		if p == nil {
			continue
		}
		if p.grant.Epoch != 0 && p.grant.Epoch != h.liveEpoch && p.grant.Valid(h.clock()) {
			w.broken("", "rule 6: %s holds the lease of epoch %d, which the catalog says is over", h.name, p.grant.Epoch)
		}
		for i, v := range p.volumes {
			if v.serving == nil || v.serving.lost != nil || !v.serving.leased() {
				continue
			}
			if other := writers[i]; other != nil {
				w.broken(v.name, "rule 7: both %s and %s would start a write now", other.name, p.name)
			}
			writers[i] = p
		}
	}
}

// checkChange runs for each change that the catalog takes.
func (w *world) checkChange(change *catalog.Change) {
	state := w.raft.latest()
	if w.device != nil {
		w.device.noteChange(change)
	}
	for name, node := range change.Nodes {
		h := w.host(name)
		if p := h.process; node.Dead && p != nil && p.lastEpoch == node.Epoch {
			w.broken("", "rule 6: %s is taken for dead, and lives", name)
		}
		if h.liveEpoch = 0; node.Live {
			h.liveEpoch = node.Epoch
		}
		if p := h.process; p != nil && !h.shielded && slices.ContainsFunc(p.stacks, func(s *stack) bool { return s.writes > 0 && s.epoch != h.liveEpoch }) {
			w.broken("", "rule 7: %s lives on with a write under way, though its lease is over", name)
		}
	}
	if len(change.Layers) > 0 {
		w.checkChains()
	}
	w.checkGroup(change)
	for _, o := range w.oracles {
		o.noteRollback(change)
		record, before := state.Volumes[o.name], w.raft.states[change.Base].Volumes[o.name]
		switch {
		case record.Term == before.Term:
			if state.Layers[before.Top].Unsettled && record.Top != before.Top {
				w.tally[covers]++
			}
		case record.Term != before.Term+1:
			w.broken(o.name, "rule 5: term %d follows term %d", record.Term, before.Term)
		case record.Owner != before.Owner && record.Clean:
			w.tally[handovers]++
		case record.Owner != before.Owner:
			w.tally[takeovers]++
			if former := state.Nodes[before.Owner]; former.Dead && former.Epoch == before.OwnerEpoch {
				w.tally[earlyTakeovers]++
				if w.places[o.name] == "" || w.host(former.Name).ownLocks {
					w.broken(o.name, "rule 7: it is taken from %s within the lease, though no lock shows that its writes are over", former.Name)
				}
			}
		}
	}
}

func (w *world) checkChains() {
	state := w.raft.latest()
	for _, o := range w.oracles {
		chain := w.open(state.Chain(state.Volumes[o.name].Top))
		if i := slices.IndexFunc(chain, func(l *layer) bool { return l.removed }); i >= 0 {
			w.broken(o.name, "rule 15: the volume needs %s, which was removed", chain[i].id)
		}
	}
}

// checkSnapshot sees that a new snapshot is durable, and as recent as the request for it.
func (o *oracle) checkSnapshot(name string, asked time.Duration) {
	state := o.w.raft.latest()
	snapshot, exists := state.Snapshot(state.Volumes[o.name], name)
	if !exists && o.w.device != nil {
		return // it has been deleted already
	}
	chain := o.w.open(state.Chain(snapshot.Layer))
	o.w.tally[snapshots]++
	for block := range blocks {
		if o.check(asked, block, resolve(chain, block), "snapshot "+name) && len(chain[0].unsynced[block]) > 0 {
			o.w.broken(o.name, "rule 2: snapshot %s is not flushed", name)
		}
	}
}
