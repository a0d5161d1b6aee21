package main

import (
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/coherence"
	"github.com/cardd/cardd/internal/core/logstore"
	"github.com/cardd/cardd/internal/core/nodelease"
	"github.com/cardd/cardd/internal/core/ownership"
)

const maxNodes, maxVolumes = 5, 2

// host is a machine, with all that outlives a process on it.
type host struct {
	w     *world
	index int
	name  string
	// Its clock read base at the time since, and gains drift millionths.
	base, since time.Duration
	drift       int64
	// shielded hosts ignore the kill timer, as Linux does for a container's process 1.
	shielded bool
	// off is set from a power cut to the next start.
	off bool
	// ownLocks says that its mount keeps lifelines to itself, and rejects counts the faults that make its firewall refuse.
	ownLocks bool
	rejects  int
	// doubtedUntil is the end of the time in which one sign of its death may be false. The other is not, meanwhile.
	doubtedUntil time.Duration
	lostAt       time.Duration
	process      *process
	path         path
	nexus        *nexus
	revision     uint64
	// liveEpoch is that of its lease in the latest catalog, or 0.
	liveEpoch uint64

	cached map[cacheKey]cachedBlock
	saved  map[string]*ownership.Handover
	disk   disk
	// synced says that the last process stopped cleanly.
	synced bool
}

func newHost(w *world, index int) *host {
	return &host{
		w: w, index: index, name: string(rune('a' + index)), base: time.Hour * time.Duration(1+index),
		cached: map[cacheKey]cachedBlock{}, saved: map[string]*ownership.Handover{},
	}
}

func (w *world) host(name string) *host { return w.hosts[name[0]-'a'] }

func (h *host) clock() time.Duration {
	passed := h.w.now - h.since
	return h.base + passed + passed*time.Duration(h.drift)/1e6
}

// until is how long the clock takes to reach a time, at its present rate.
func (h *host) until(local time.Duration) time.Duration {
	return (local-h.clock())*1e6/time.Duration(1e6+h.drift) + 2
}

func (h *host) setDrift(drift int64) {
	h.base, h.since, h.drift = h.clock(), h.w.now, drift
	if p := h.process; p != nil {
		p.watchKillTimer()
	}
}

func (h *host) running() bool { return h.process != nil && !h.process.paused }

// process is one run of the daemon: a shell around the daemon's own state machines.
type process struct {
	*host
	dead, paused, stopping, merging bool
	// backlog is what came due during a pause.
	backlog []func()
	pauses  int

	catalog *catalog.State
	// inDoubt is the revision that a change with an unknown outcome would make.
	inDoubt uint64
	leader  *process
	reign   *reign

	holder     *nodelease.Holder
	leaseAlarm alarm
	grant      nodelease.Grant
	lastEpoch  uint64
	// killAt is the kill timer, and killWatched says that an event will look at it.
	killAt      time.Duration
	killWatched bool

	lifelines
	held
	tendings int
	// session is nil unless it is attached to a device.
	session *session

	versions *coherence.Node
	volumes  []*volume
	// stacks have not let go of their layers yet.
	stacks   []*stack
	shunned  [maxNodes]bool
	commands []*command
}

func (h *host) start() {
	w := h.w
	if h.process != nil {
		return
	}
	if h.off {
		h.off = false
		w.freeLocks(h) // an NFS client that boots tells the server
	}
	p := &process{
		host: h, catalog: w.raft.states[h.revision], holder: nodelease.NewHolder(leaseTiming, false),
		versions: coherence.NewNode(h.name, blockBytes, 1<<20),
	}
	h.process, h.synced = p, false
	for _, o := range w.oracles {
		p.volumes = append(p.volumes, newVolume(p, o))
	}
	w.say(h.name, "", "starts")
	p.openStore()
	p.soon(p.keepTending)
	p.soon(p.wakeLease)
	p.soon(p.keepTicking)
	if w.device != nil {
		p.spawn(p.keepAttached)
	} else {
		p.startLifelines()
	}
}

func (p *process) keepTicking() {
	p.tick()
	p.probeHolders()
	p.after(500*ms, p.keepTicking)
}

func (p *process) tick() {
	for _, v := range p.volumes {
		v.tick()
	}
}

// soon runs work as a new goroutine would.
func (p *process) soon(work func()) { p.w.schedule(p, p.w.between(0, 40*µs), work) }

func (p *process) after(delay time.Duration, work func()) { p.w.schedule(p, delay, work) }

// at runs work once the host's clock has reached a time.
func (p *process) at(local time.Duration, work func()) {
	p.after(p.until(local), func() {
		if p.clock() < local {
			p.at(local, work)
		} else {
			work()
		}
	})
}

// alarm is when a machine will be woken next, or 0.
type alarm time.Duration

func (p *process) wakeBy(a *alarm, deadline time.Duration, wake func()) {
	if deadline == nodelease.Never || *a != 0 && alarm(deadline) >= *a {
		return
	}
	*a = alarm(deadline)
	p.at(deadline, func() {
		if *a == alarm(deadline) {
			*a = 0
			wake()
		}
	})
}

// end is the death of the process, for any reason. The kernel keeps its locks until its calls have ended.
func (p *process) end(how string) {
	p.w.say(p.name, "", "%s", how)
	p.dead, p.process = true, nil
	p.dropSessions()
	p.dropLifelines()
	p.closeStore()
	for _, s := range p.stacks {
		s.letGo()
	}
}

func (p *process) pause(limit time.Duration) {
	w := p.w
	w.say(p.name, "", "is paused")
	p.paused, p.backlog = true, []func(){}
	p.pauses++
	this := p.pauses
	w.after(limit, func() {
		if p.pauses == this {
			p.resume()
		}
	})
	w.after(initiatorPatience, func() {
		if p.paused && p.pauses == this && !p.dead {
			p.fallSilent()
		}
	})
}

// resume runs what is overdue in any order, as goroutines would. The one
// that was running may get well ahead of the others.
func (p *process) resume() {
	if p.dead || !p.paused {
		return
	}
	p.w.say(p.name, "", "goes on")
	p.paused = false
	headStart := pick(p.w, []time.Duration{0, 2 * ms})
	for i, work := range p.backlog {
		if i == 0 && headStart > 0 {
			p.soon(work)
		} else {
			p.after(headStart+p.w.between(0, 4*ms), work)
		}
	}
}

// stop hands the volumes on and resigns, as on SIGTERM.
func (p *process) stop(then func()) {
	p.w.say(p.name, "", "is told to stop")
	p.stopping = true
	p.dropSessions()
	inTurn(len(p.volumes)+1, func(i int, then func(error)) {
		if i == len(p.volumes) {
			p.detach(then)
			return
		}
		p.volumes[i].halted = func() { then(nil) }
		p.volumes[i].step(ownership.Stop{})
	}, func(error) {
		p.lease(p.holder.Stop())
		exit := func(error) {
			p.sync((*logstore.Store).Close, func(err error) {
				p.end("has stopped")
				if p.synced = err == nil; p.w.raft.leader == p {
					p.w.elect()
				}
				then()
			})
		}
		if p.holder.Armed() {
			exit(nil)
			return
		}
		p.update(2*time.Second, func(tx *catalog.Tx) error {
			nodelease.Resign(tx, p.name, p.name)
			return nil
		}, exit)
	})
}

// cutPower loses what the host has not synced. Its locks stay for a while.
func (h *host) cutPower() {
	w := h.w
	h.off, h.nexus = true, nil
	if p := h.process; p != nil {
		p.end("loses power")
	}
	if !h.synced {
		h.lostAt = w.now
	}
	h.disk.cutPower(w)
	clear(h.saved)
	h.path.dropSome(w)
	w.after(w.between(15*time.Second, 90*time.Second), func() {
		if h.off {
			w.freeLocks(h)
		}
	})
}
