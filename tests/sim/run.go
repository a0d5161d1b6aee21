package main

import (
	"slices"
	"time"

	"github.com/cardd/cardd/internal/core/layering"
)

const (
	faultsPerSeed = 100
	// recoveryLimit is how soon after the last fault all must serve again.
	recoveryLimit = 90 * time.Second
)

// simulate runs one seed. The seed also picks the cluster, the load and the mix of faults.
func simulate(seed uint64, recording bool) *world {
	w := newWorld(seed, []int{3, 3, 3, 3, 4, 5}[seed%6])
	w.recording = recording
	if w.clusters = w.chance(50); !w.clusters {
		for _, h := range w.hosts {
			h.shielded = w.chance(60)
		}
	}
	w.places["vm"] = pick(w, []string{"/pool", "/other", ""})
	for _, h := range w.hosts {
		h.ownLocks = w.chance(10)
	}
	w.addVolume("db", "back", pick(w, []string{"disk", "disk", "peers"}))
	w.addVolume("vm", "through", "disk")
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
	w.ambush.set = false
	w.pass(w.healed - w.now)
	over = true
	w.recover()
	return w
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
// node, and be back on its own layers.
func (w *world) recover() {
	w.say("network", "", "the faults end")
	w.ambush.release()
	end := w.now + recoveryLimit
	for _, h := range w.hosts {
		h.path.lateWrites = 0
	}
	insist := func(o *oracle, what string, attempt func(then func(error))) {
		for err := errSilent; err != nil && w.violation == nil; {
			if w.now > end {
				w.broken(o.name, "%v after the last fault, %s: %v", recoveryLimit, what, err)
				return
			}
			answered := false
			attempt(func(result error) { answered, err = true, result })
			if w.run(end-w.now+1, func() bool { return answered }); err != nil {
				w.pass(500 * ms)
			}
		}
	}
	for _, o := range w.oracles {
		for _, h := range w.hosts {
			for i := range blocks + 2 {
				k := kind(max(0, i-blocks+1)) // each block is read, and then come a write and a flush
				insist(o, "a command through "+h.name+" still fails", func(then func(error)) {
					if h.process.takesLogins() {
						o.send(h.process, k, (i+h.index)%blocks, then)
					} else {
						then(errNotSent)
					}
				})
			}
		}
		insist(o, "it is not settled", func(then func(error)) {
			state := w.raft.latest()
			then(layering.CheckSettled(state, state.Volumes[o.name]))
		})
	}
}
