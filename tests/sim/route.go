package main

import (
	"errors"
	"time"

	"github.com/cardd/cardd/internal/core/journal"
	"github.com/cardd/cardd/internal/core/layering"
	"github.com/cardd/cardd/internal/core/ownership"
	"github.com/cardd/cardd/internal/core/readlease"
	"github.com/cardd/cardd/internal/core/routing"
	"github.com/cardd/cardd/internal/leaf/fault"
	"github.com/cardd/cardd/internal/leaf/sabotage"
)

// peerSilence is how long a connection between nodes waits for a sign of life.
const peerSilence = 4 * time.Second

// outcome is the result of one attempt at a command.
type outcome struct {
	verdict routing.Verdict
	value   value
	err     error
	// These come with the answer of another node.
	ownerNow time.Duration
	versions []uint64
}

var deferred = outcome{verdict: routing.Deferred}

// extentsOf puts two blocks under each read lease.
func extentsOf(block int) readlease.Extents {
	return readlease.Extents{First: int64(block / 2), Last: int64(block / 2)}
}

// route holds a command until the owner has executed it.
func (v *volume) route(c *command) {
	p := v.p
	if c.kind == reading && v.serving == nil && v.leased[c.block] != unreadable && p.grant.Valid(p.clock()) && v.held.Covers(p.clock(), extentsOf(c.block)) {
		p.w.tally[leasedReads]++
		c.answer(outcome{value: v.leased[c.block]})
		return
	}
	waiting := routing.Command{Arrived: p.clock(), Seen: p.clock(), Epoch: p.grant.Epoch, Repeatable: c.kind != writing}
	var attempt func()
	attempt = func() {
		now := p.clock()
		deadline, mayWait := waiting.Deadline(now, routing.Lease(p.grant))
		attempted := func(result outcome) {
			if pause, again := waiting.Retry(p.clock(), result.verdict); again && mayWait && (!c.over || c.kind == writing) {
				p.after(pause, attempt)
			} else {
				c.answer(result)
			}
		}
		switch s := v.serving; {
		case now >= deadline:
			attempted(deferred)
		case s != nil:
			s.local++
			s.execute(c, deadline, attempted)
		default:
			v.forward(c, waiting.Epoch, deadline, attempted)
		}
	}
	attempt()
}

func (v *volume) forward(c *command, epoch uint64, deadline time.Duration, then func(outcome)) {
	p, record := v.p, v.p.catalog.Volumes[v.name]
	if record.Owner == p.name || !p.catalog.Owned(record) {
		then(deferred)
		return
	}
	if sabotage.NoFence {
		epoch = p.grant.Epoch
	}
	term, asked, atOwner := record.Term, v.held.Ask(p.clock()), v.link.AtOwner(p.clock(), record.Term, deadline)
	// A write relies on its connection never to deliver it twice.
	callRepeating(p, p.w.host(record.Owner).process, peerSilence, c.kind != writing, func(q *process, reply func(outcome)) {
		q.volumes[v.oracle.index].serve(c, p.name, epoch, term, atOwner, func(result outcome) {
			result.ownerNow = q.clock()
			reply(result)
		})
	}, func(result outcome, err error) {
		if err != nil {
			v.lostForward(c, term, deadline, err, then)
			return
		}
		v.link.Heard(p.clock(), term, result.ownerNow)
		if result.verdict == routing.Executed && result.err == nil && result.versions != nil {
			stale, keep := v.held.Accept(p.clock(), asked, term, extentsOf(c.block), result.versions)
			for _, extent := range stale {
				v.leased[2*extent], v.leased[2*extent+1] = unreadable, unreadable
			}
			if keep {
				v.leased[c.block] = result.value
			}
		}
		then(result)
	})
}

// lostForward lets a write fail only once the owner would refuse it.
func (v *volume) lostForward(c *command, term uint64, deadline time.Duration, err error, then func(outcome)) {
	p := v.p
	if v.link.Failed(p.clock(), term) {
		v.step(ownership.Unserved{Why: err})
	}
	if errors.Is(err, errNotSent) || c.kind != writing {
		then(deferred)
		return
	}
	var wait func()
	wait = func() {
		if p.catalog.Volumes[v.name].Term > term || p.clock() >= deadline {
			then(outcome{verdict: routing.Unknown})
		} else {
			p.at(min(deadline, p.clock()+500*ms), wait)
		}
	}
	wait()
}

func (v *volume) serve(c *command, from string, epoch, term uint64, deadline time.Duration, then func(outcome)) {
	s := v.serving
	if s == nil || s.term != term {
		then(deferred)
		return
	}
	if admitted, _ := s.senders.Admit(from, epoch); !admitted || routing.Over(v.p.catalog, from, epoch) {
		then(deferred)
		return
	}
	if c.kind != flushing && v.machine.Forwarded(v.p.clock(), from) {
		v.p.soon(v.tick)
		then(deferred)
		return
	}
	var versions []uint64
	if c.kind == reading && !layering.Unsettled(s.layers) {
		versions = s.grants.Grant(v.p.clock(), from, extentsOf(c.block))
	}
	s.execute(c, deadline, func(result outcome) {
		result.versions = versions
		then(result)
	})
}

// execute does what the SCSI unit and the medium beneath it do.
func (s *stack) execute(c *command, deadline time.Duration, then func(outcome)) {
	p := s.p
	mayStart := func() bool { return s.lease().MayStart(p.clock(), s.epoch, deadline) }
	if s.emptied != nil || !mayStart() || c.kind != reading && s.trouble() != nil && s.journal.State() != journal.Logging {
		then(deferred)
		return
	}
	s.inside++
	finish := func(v value, err error) {
		s.exit()
		if err != nil && !errors.Is(err, fault.ErrUnreachable) && !errors.Is(err, journal.ErrSuperseded) && !errors.Is(err, journal.ErrLost) {
			s.machine.CommandFailed(p.clock(), err, c.kind == writing)
		}
		if err != nil && c.kind != writing {
			then(deferred)
		} else {
			then(outcome{value: v, err: err})
		}
	}
	switch c.kind {
	case reading:
		s.readThrough(c.block, s.readBlock, finish)
	case flushing:
		c.promise = min(c.promise, s.promise())
		s.journalDo(s.journal.Flush(p.clock(), s.request(func(err error) {
			c.promise = min(c.promise, s.promise())
			finish(0, err)
		})))
	default:
		s.inTurnAt(c.block, func(next func()) {
			written := func(err error) {
				next()
				finish(0, err)
			}
			if !mayStart() {
				written(errNoLease)
				return
			}
			if givenUp := c.oracle.writes[c.value].ended; givenUp < p.w.now {
				p.w.broken(s.name, "rule 7: %s starts %v, which its initiator gave up at %.3f", p.name, c.value, givenUp.Seconds())
			}
			s.write(c.block, c.value, written)
		})
	}
}

func (s *stack) promise() promise {
	return map[journal.Mode]promise{journal.ToDisk: onDisk, journal.ToJournal: inJournal}[s.journal.Status(s.p.clock()).Mode]
}

func (s *stack) inTurnAt(block int, work func(next func())) {
	turns := &s.turns[block]
	*turns = append(*turns, func() {
		work(func() {
			if *turns = (*turns)[1:]; len(*turns) > 0 {
				s.p.soon((*turns)[0])
			}
		})
	})
	if len(*turns) == 1 {
		(*turns)[0]()
	}
}

func (s *stack) write(block int, v value, then func(error)) {
	e := extentsOf(block)
	s.recall(e, func() {
		if err := s.arm(); err != nil {
			s.grants.EndWrite(e)
			then(err)
			return
		}
		written := func(err error) {
			s.disarm()
			s.grants.EndWrite(e)
			then(err)
		}
		if !s.journal.Off() {
			s.journalDo(s.journal.Write(s.p.clock(), s.request(written), s.p.w.extentOf(block, v)))
			return
		}
		s.writeBlock(block, v, func(err error) {
			s.journal.WroteThrough()
			written(err)
		})
	})
}
