package main

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/cardd/cardd/internal/core/routing"
)

// initiatorPatience is the 8 s for which an initiator must wait after its path
// breaks or falls silent, and a little for clocks that drift.
const initiatorPatience = routing.StartLimit + routing.StartLimit/20

var (
	errBusy         = errors.New("busy")
	errDisconnected = errors.New("the connection broke")
)

type kind uint8

const (
	reading kind = iota
	writing
	flushing
)

// command is one that an initiator has sent to a node.
type command struct {
	oracle *oracle
	via    *process
	kind   kind
	block  int
	value  value
	began  time.Duration
	// patient initiators have one path, and wait however long it is silent.
	patient bool
	// promise is the least that a flush was executed under.
	promise promise
	over    bool
	then    func(error)
}

func (o *oracle) send(via *process, k kind, block int, then func(error)) {
	c := &command{oracle: o, via: via, kind: k, block: block, began: o.w.now, patient: o.w.chance(60), promise: onDisk, then: then}
	if k == writing {
		c.value = o.beginWrite(block)
	}
	c.sayBegun()
	via.commands = append(via.commands, c)
	via.soon(func() {
		switch v := via.volumes[o.index]; {
		case c.over: // the node has closed the connection unread
		case o.barred(via):
			c.end(0, errBusy, 0)
		default:
			v.sessions++
			v.route(c)
		}
	})
}

func (c *command) answer(result outcome) {
	c.via.volumes[c.oracle.index].sessions--
	if result.verdict != routing.Executed {
		result.err = cmp.Or(result.err, errBusy)
	}
	c.end(result.value, result.err, 0)
}

// end takes what the initiator learns. A write that failed may still start for as long as doubt.
func (c *command) end(v value, err error, doubt time.Duration) {
	if c.over {
		return
	}
	c.over = true
	c.via.commands = slices.DeleteFunc(c.via.commands, func(other *command) bool { return other == c })
	c.sayEnded(v, err)
	o := c.oracle
	o.w.mix(uint64(v))
	switch {
	case c.kind == writing:
		o.endWrite(c.value, err == nil, doubt)
	case err != nil:
	case c.kind == reading:
		o.checkRead(c.began, c.block, v, "a read through "+c.via.name)
	default:
		o.flushed(c.began, c.promise)
		if c.promise == inJournal {
			o.w.springBlackout(&o.w.cutAfterFlush)
		}
	}
	if c.then != nil {
		c.then(err)
	}
}

func (p *process) dropSessions() {
	for _, c := range slices.Clone(p.commands) {
		c.end(0, errDisconnected, initiatorPatience)
	}
}

// fallSilent makes the initiators that have another path give this one up.
func (p *process) fallSilent() {
	for _, c := range slices.Clone(p.commands) {
		if !c.patient {
			c.end(0, errSilent, 0)
		}
	}
}

// takesLogins also bounds the commands that wait at a node.
func (p *process) takesLogins() bool {
	return p != nil && !p.stopping && len(p.commands) < 5
}

// keepBusy sends commands, mostly through one node, until the faults end.
func (o *oracle) keepBusy(writes int, over *bool) {
	w := o.w
	if *over {
		return
	}
	if w.chance(2) {
		o.favourite = w.rand.IntN(len(w.hosts))
	}
	via := w.hosts[o.favourite].process
	if w.chance(o.strays) {
		via = pick(w, w.hosts).process
	}
	if via.takesLogins() {
		k := reading
		if w.chance(writes) {
			k = writing
		} else if w.chance(10) {
			k = flushing
		}
		o.send(via, k, w.rand.IntN(blocks), nil)
	}
	pause := w.between(0, 400*ms)
	if w.chance(40) {
		pause /= 200 // so that commands overlap
	} else if w.chance(1) {
		pause *= 12 // so that a journal ends
	}
	w.after(pause, func() { o.keepBusy(writes, over) })
}
