package main

import "time"

// mishap is a fault that strikes one write to a device. Faults that come at a
// random time would hardly ever meet the short steps of the pool's own work.
type mishap uint8

const (
	noMishap mishap = iota
	// failure may let the write land all the same.
	failure
	// holdUp makes it late, and demise also ends its process meanwhile.
	holdUp
	demise
	// blackout cuts all power just after it has landed.
	blackout
)

// risk is how much likelier a mishap is than for a write of data. It makes up for how rare the others are.
type risk int

const toData, toSlot, toMap risk = 1, 2, 8

// strike picks the mishap of a write that p is about to send.
func (d *device) strike(p *process, r risk) mishap {
	w := d.w
	// What a map's failed write leaves in doubt shows only if its process lives on.
	if !d.resting && r == toMap && w.chance(2*d.mishaps) {
		return failure
	}
	if d.resting || w.rand.IntN(1000) >= d.mishaps*int(r) {
		return noMishap
	}
	m := pick(w, []mishap{failure, failure, failure, holdUp, demise, demise, blackout})
	if m == holdUp || m == demise {
		w.say(p.name, "", "has its next write held up")
		p.path.lateWrites++
	}
	if m == demise {
		end := pick(w, []func(*host) bool{w.kill, w.cutPower})
		w.after(w.between(0, ms), func() { end(p.host) })
	}
	return m
}

// stall may pause an owner that has located a block, and is about to read it.
func (d *device) stall(f *handle, block int) {
	if p := f.p; d.stalls && !d.resting && f.owner != nil && block >= blocks && d.w.chance(10) {
		p.pause(d.w.between(15*time.Second, 25*time.Second))
		_ = p.await(func(then func(error)) { then(nil) })
	}
}
