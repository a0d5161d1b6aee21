package main

import (
	"fmt"
	"slices"
	"time"

	"github.com/cardd/cardd/internal/core/journal"
	"github.com/cardd/cardd/internal/core/layering"
)

const (
	faultsPerSeed = 100
	// recoveryLimit is how soon after the last fault all must serve again.
	recoveryLimit = 90 * time.Second
)

// simulate runs one seed. The seed also picks the cluster, the pool, the load and the mix of faults.
func (s setup) simulate(seed uint64, recording bool) *world {
	w := newWorld(seed, []int{3, 3, 3, 3, 4, 5, 3, 3, 4, 1}[seed%10])
	defer w.end()
	w.recording, w.without = recording, s.without
	if kind := s.poolFor(seed); kind == inFiles {
		w.pickFiles()
	} else {
		w.pickDevice(kind == reserved)
	}
	w.pickScale()
	flush := pick(w, flushModes)
	if len(w.hosts) == 1 {
		flush = "journal"
	}
	w.addVolume("db", "back", flush)
	w.addVolume("vm", "through", "disk")
	if w.device != nil {
		w.device.enter(pick(w, []int{20, 28, 40, 64}))
		w.after(0, w.keepUpPool)
	}
	w.startAll()
	var over bool
	for _, o := range w.oracles {
		o.strays = pick(w, []int{0, 10, 50, 100})
		o.keepBusy(pick(w, []int{10, 30, 60}), &over)
		o.keepWatching()
	}
	w.keepOperating(pick(w, []time.Duration{3, 6, 40})*time.Second, &over)

	var mix []*faultKind
	for i, kind := range faultKinds {
		for range kind.weight * pick(w, []int{0, 1, 1, 3}) {
			mix = append(mix, &faultKinds[i])
		}
	}
	mix = append(mix, &faultKinds[0])
	gap := w.between(time.Second, 3*time.Second)
	for w.tally[faults] < faultsPerSeed && w.violation == nil {
		if w.chance(5) {
			w.pass(w.between(0, 20*time.Second))
		}
		w.pass(w.between(0, gap))
		if kind := pick(w, mix); w.violation == nil && kind.inject(w, w.victim()) {
			w.tally[faults]++
			w.tally.visit(faultsInjected, uint8(slices.IndexFunc(faultKinds, func(k faultKind) bool { return k.name == kind.name })))
		}
	}
	w.ambush.set, w.cutAfterFlush, w.cutAfterPin = false, false, false
	for _, h := range w.hosts {
		h.disk.interrupt = nil
	}
	if w.device != nil {
		w.device.resting = true
	}
	w.pass(20 * ms) // for a fault that has just been set off
	w.pass(w.healed - w.now)
	over = true
	w.recover()
	return w
}

func (w *world) pickFiles() {
	if w.clusters = w.chance(50); !w.clusters {
		for _, h := range w.hosts {
			h.shielded = w.chance(60)
		}
	}
	w.places["vm"] = pick(w, []string{"/pool", "/other", ""})
	for _, h := range w.hosts {
		h.ownLocks = w.chance(10)
	}
}

// pickDevice lets hosts ignore the kill timer only where a reservation can stand in for it.
func (w *world) pickDevice(reserves bool) {
	w.device = newDevice(w, reserves)
	clear(w.places)
	if reserves && w.chance(50) {
		for _, h := range w.hosts {
			h.shielded = w.chance(60)
		}
	}
}

// pickScale makes the journals of some seeds long, by heavy writes to a slow disk.
func (w *world) pickScale() {
	w.timing.MaxIdle, w.frailDisks = 8*time.Second, w.chance(40)
	w.scale = scale{
		weight: 1, page: pick(w, []int64{1, 2, blocks}), journal: pick(w, []int64{20, 64, 96}) << 10,
		share: pick(w, []int64{256, 1024, 4096}) << 10, sync: pick(w, []time.Duration{2, 20, 200}) * ms,
	}
	if w.chance(50) {
		w.scale.weight, w.scale.destage, w.timing.Long = 8, pick(w, []time.Duration{1, 3, 6})*time.Second, 200*ms
	}
}

// end stops the coroutines.
func (w *world) end() {
	for _, h := range w.hosts {
		if h.process != nil {
			h.process.closeStore()
		}
	}
	for t := range w.tasks {
		t.stop()
	}
}

func (w *world) pass(d time.Duration) { w.run(max(0, d), func() bool { return false }) }

// victim is more often than not an owner.
func (w *world) victim() *host {
	if owner := w.raft.latest().Volumes[pick(w, w.oracles).name].Owner; owner != "" && w.chance(50) {
		return w.host(owner)
	}
	return pick(w, w.hosts)
}

// recover demands that every volume be read, written and flushed through every
// node, and be back on its own layers. Then nothing of the journals may be left.
func (w *world) recover() {
	w.say("network", "", "the faults end")
	w.ambush.release()
	began, end := w.now, w.now+recoveryLimit
	w.scale.destage /= 10
	for _, h := range w.hosts {
		h.path.lateWrites = 0
	}
	insist := func(o *oracle, what string, attempt func(then func(error))) {
		for err := errSilent; err != nil && w.violation == nil; {
			if w.now > end {
				w.broken(o.name, "%v after the last fault, %s: %v", end-began, what, err)
				return
			}
			answered := false
			attempt(func(result error) { answered, err = true, result })
			if w.run(end-w.now+1, func() bool { return answered }); err != nil {
				w.pass(500 * ms)
			}
		}
	}
	serve := func(o *oracle, h *host, k kind, block int) {
		insist(o, "a command through "+h.name+" still fails", func(then func(error)) {
			if h.process.takesLogins() {
				o.send(h.process, k, block, then)
			} else {
				then(errNotSent)
			}
		})
	}
	if w.device != nil {
		for _, o := range w.oracles {
			serve(o, w.hosts[0], reading, 0) // however full the pool is
		}
		insist(w.oracles[0], "the pool cannot grow", w.growPool)
	}
	for _, o := range w.oracles {
		for _, h := range w.hosts {
			for i := range blocks + 2 {
				serve(o, h, kind(max(0, i-blocks+1)), (i+h.index)%blocks) // each block is read, and then come a write and a flush
			}
		}
		insist(o, "it is not settled", func(then func(error)) {
			state := w.raft.latest()
			then(layering.CheckSettled(state, state.Volumes[o.name]))
		})
	}
	for _, o := range w.oracles {
		insist(o, "its journal has not ended", func(then func(error)) { then(o.journalLeft()) })
	}
	for _, h := range w.hosts {
		insist(w.oracles[0], "the journal's space is not free on "+h.name, func(then func(error)) { then(h.spaceLeft()) })
	}
	if w.device != nil {
		end += recoveryLimit // for intents to run out, and what is in doubt to rest
		insist(w.oracles[0], "the pool has not settled", func(then func(error)) { then(w.device.unsettled()) })
	}
}

func (o *oracle) journalLeft() error {
	if record := o.w.recordIn(o.w.raft.latest(), o.name); record != nil {
		return fmt.Errorf("the catalog names %v", record)
	}
	v := o.owner()
	if v == nil || v.serving == nil {
		return errNotSent
	}
	s := v.serving
	if waits := slices.ContainsFunc(s.requests, func(then func(error)) bool { return then != nil }); waits || s.running > 0 || s.journal.State() != journal.Idle || s.journal.Dirty() != 0 {
		return fmt.Errorf("it is %v, with %d bytes and %d actions; a request waits: %t", s.journal.State(), s.journal.Dirty(), s.running, waits)
	}
	return nil
}

// spaceLeft first frees the copies whose release was lost, as the daemon does in time.
func (h *host) spaceLeft() error {
	p := h.process
	if p == nil {
		return errNotSent
	}
	if p.sweep(0); p.store != nil && p.store.Usage().Used != 0 {
		return fmt.Errorf("%+v", p.store.Usage())
	}
	return p.takes(true)
}
