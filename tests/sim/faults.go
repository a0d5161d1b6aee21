package main

import "time"

// faultKind injects a fault at a host, and reports whether it could. Each ends by itself.
type faultKind struct {
	name   string
	weight int
	inject func(w *world, h *host) bool
}

var faultKinds = []faultKind{
	{"kill", 6, func(w *world, h *host) bool { return w.kill(h) }},
	{"kill all", 1, func(w *world, _ *host) (any bool) {
		for _, h := range w.hosts {
			any = w.kill(h) || any
		}
		return any
	}},
	{"restart", 4, (*world).restart},
	{"power cut", 3, (*world).cutPower},
	{"power cut of all", 1, (*world).cutAllPower},
	{"power cut of all after a flush", 1, func(w *world, _ *host) bool { return set(&w.cutAfterFlush) }},
	{"power cut of all after a pin", 1, func(w *world, _ *host) bool { return set(&w.cutAfterPin) }},
	{"end inside a write to the journal", 3, (*world).interruptWrite},
	{"lost journal disk", 1, func(w *world, h *host) bool { return w.harm(h, "loses its journal's disk", h.disk.wipe) }},
	{"damaged journal", 4, (*world).damage},
	{"failing journal writes", 1, func(w *world, h *host) bool { return w.afflict(h, "fail its writes", &h.disk.failingWrites) }},
	{"failing journal syncs", 1, func(w *world, h *host) bool { return w.afflict(h, "fail its syncs", &h.disk.failingSyncs) }},
	{"slow journal syncs", 2, func(w *world, h *host) bool { return w.afflict(h, "sync slowly", &h.disk.slow) }},
	{"pause", 8, func(w *world, h *host) bool {
		if h.running() {
			h.process.pause(w.duration())
			return true
		}
		return false
	}},
	{"pause before a batch", 8, func(w *world, _ *host) bool { return set(&w.ambush.set) }},
	{"drift", 8, func(w *world, h *host) bool {
		h.setDrift(pick(w, []int64{-maxDrift, maxDrift, w.rand.Int64N(2*maxDrift) - maxDrift}))
		w.say(h.name, "", "has a clock that drifts by %.1f%%", float64(h.drift)/1e4)
		return true
	}},
	{"one-way partition", 8, func(w *world, h *host) bool { return w.partition(h, pick(w, w.hosts), w.duration()) }},
	{"isolation", 4, func(w *world, h *host) bool {
		duration, in, out := w.duration(), w.chance(70), w.chance(70)
		for _, other := range w.hosts {
			if in || !out {
				w.partition(other, h, duration)
			}
			if out {
				w.partition(h, other, duration)
			}
		}
		return true
	}},
	{"election", 3, func(w *world, _ *host) bool { return w.elect() }},
	{"hung catalog", 3, (*world).hangCatalog},
	{"lost messages", 8, func(w *world, _ *host) bool { return w.worsen(&w.weather.lost, "lost") }},
	{"late messages", 10, func(w *world, _ *host) bool { return w.worsen(&w.weather.late, "late") }},
	{"repeated messages", 8, func(w *world, _ *host) bool { return w.worsen(&w.weather.repeated, "repeated") }},
	{"hung path", 5, func(w *world, h *host) bool {
		h.hang()
		w.lasts(2*w.duration(), h.unhang)
		w.after(w.between(8*time.Second, 20*time.Second), func() { w.forgetLocks(h) })
		return true
	}},
	{"late write", 10, func(w *world, h *host) bool {
		w.say(h.name, "", "has its next write held up")
		h.path.lateWrites++
		return true
	}},
	{"failing writes", 2, func(w *world, h *host) bool {
		w.say(h.name, "", "has its writes fail")
		h.path.failing++
		w.lasts(w.duration(), func() { h.path.failing-- })
		return true
	}},
	{"lost lock", 5, (*world).loseLock},
	{"lost lifeline", 5, (*world).loseLifeline},
	{"firewall that rejects", 4, (*world).reject},
}

// maxDrift, in millionths, keeps two clocks within the 5% that leases allow for.
const maxDrift = 23_000

// duration is mostly short, and often close to what a lease lasts.
func (w *world) duration() time.Duration {
	switch {
	case w.chance(60):
		return w.between(0, 1500*ms)
	case w.chance(70):
		return w.between(7*time.Second, 11*time.Second)
	}
	return w.between(0, 25*time.Second)
}

// lasts ends a fault after a time.
func (w *world) lasts(duration time.Duration, end func()) {
	w.healed = max(w.healed, w.now+duration)
	w.after(duration, end)
}

func (w *world) kill(h *host) bool {
	if h.process == nil {
		return false
	}
	h.process.end("is killed")
	w.lasts(w.duration(), h.start)
	return true
}

func (w *world) restart(h *host) bool {
	if !h.running() || h.process.stopping {
		return false
	}
	h.process.stop(func() { w.lasts(w.duration(), h.start) })
	return true
}

func (w *world) cutPower(h *host) bool {
	if h.off {
		return false
	}
	h.cutPower()
	w.lasts(2*w.duration(), h.start)
	return true
}

func (w *world) cutAllPower(*host) bool {
	for _, h := range w.hosts {
		w.cutPower(h)
		h.path.calls = nil
	}
	w.say("storage", "", "loses power")
	w.cutStoragePower()
	for _, o := range w.oracles {
		o.loseUnflushed(false)
	}
	return true
}

func set(trap *bool) (changed bool) {
	changed, *trap = !*trap, true
	return changed
}

func (w *world) springBlackout(trap *bool) {
	if *trap {
		*trap = false
		w.after(w.between(0, 20*ms), func() { w.cutAllPower(nil) })
	}
}

func (w *world) interruptWrite(h *host) bool {
	end := pick(w, []func(*host) bool{w.kill, w.kill, w.cutPower})
	h.disk.after, h.disk.interrupt = w.rand.IntN(8), func() {
		w.say(h.name, "", "is inside a write to its journal")
		end(h)
	}
	return true
}

// harm changes a journal's disk, in the seeds that allow it.
func (w *world) harm(h *host, what string, change func()) bool {
	if w.frailDisks {
		w.say(h.name, "", "%s", what)
		h.disk.harmedAt = w.now
		change()
	}
	return w.frailDisks
}

// damage flips bits in what was written of late, and anywhere.
func (w *world) damage(h *host) bool {
	return w.harm(h, "has its journal damaged", func() {
		for range 1 + w.rand.IntN(4) {
			h.disk.flip(min(pick(w, h.disk.recent[:])+w.rand.Int64N(64), w.scale.journal-1), 1<<w.rand.IntN(8))
			h.disk.flip(w.rand.Int64N(w.scale.journal), 1<<w.rand.IntN(8))
		}
	})
}

func (w *world) afflict(h *host, what string, faults *int) bool {
	if !w.frailDisks && faults != &h.disk.slow {
		return false
	}
	duration := w.duration()
	*faults++
	w.say(h.name, "", "has its journal's disk %s for %.3f s", what, duration.Seconds())
	w.lasts(duration, func() { *faults-- })
	return true
}

// hangCatalog keeps changes from being committed, while the leader goes on granting leases.
func (w *world) hangCatalog(*host) bool {
	r, duration := &w.raft, w.duration()
	r.slow++
	w.say("raft", "", "commits nothing for %.3f s", duration.Seconds())
	w.lasts(duration, func() {
		if r.slow--; r.slow == 0 && r.pending != nil {
			defer r.pending()
			r.pending = nil
		}
	})
	return true
}

func (w *world) partition(from, to *host, duration time.Duration) bool {
	if from == to {
		return false
	}
	cut := &w.weather.cut[from.index][to.index]
	*cut++
	w.say("network", "", "drops all from %s to %s for %.3f s", from.name, to.name, duration.Seconds())
	w.lasts(duration, func() { *cut-- })
	return true
}

func (w *world) worsen(percent *int, what string) bool {
	more, duration := 5+w.rand.IntN(40), w.between(0, 3*time.Second)
	*percent += more
	w.say("network", "", "has %d%% more messages %s for %.3f s", more, what, duration.Seconds())
	w.lasts(duration, func() { *percent -= more })
	return true
}

// loseLock takes a lock away.
func (w *world) loseLock(*host) bool {
	state := w.raft.latest()
	record := state.Volumes[pick(w, w.oracles).name]
	for _, l := range w.open(state.Chain(record.Top)) {
		if s := l.lock; s != nil && (l.id != record.Top || w.chance(50)) {
			l.lock, s.lockLostAt = nil, w.now
			w.say("storage", s.name, "drops the lock of %s on %s", s.p.name, l.id)
			return true
		}
	}
	return false
}

// forgetLocks is a restart of the server while it cannot reach a host, whose
// writes it takes later all the same. Nothing fences those of a term that still runs.
func (w *world) forgetLocks(h *host) {
	for _, l := range w.allLayers {
		if s := l.lock; s != nil && s.p.host == h && s.term < w.raft.latest().Volumes[s.name].Term {
			l.lock, s.forgotten = nil, true
			w.say("storage", s.name, "forgets the lock of %s on %s", h.name, l.id)
		}
	}
}

// ambush pauses the next owner that is about to send a batch, until a successor has read its log.
type ambush struct {
	set    bool
	caught *process
}

func (a *ambush) spring(p *process) {
	if a.set && !p.paused && (p.shielded || p.w.clusters && p.w.chance(10)) {
		a.set, a.caught = false, p
		p.pause(20 * time.Second)
	}
}

func (a *ambush) release() {
	if a.caught != nil {
		a.caught.resume()
		a.caught = nil
	}
}
