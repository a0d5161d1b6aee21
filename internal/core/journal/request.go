package journal

import (
	"slices"
	"time"

	"github.com/cardd/cardd/internal/leaf/sabotage"
)

// request is a change, a flush or a drain. The shell numbers them from 1, and each gets one Done.
type request struct {
	id uint64
	// rest is what a change has yet to do, and part is the front of it that is in a batch.
	rest, part Extent
	// since is when a change came.
	since time.Duration
	// A flush or a drain covers the logs up to serial, and of that one a flush the batches up to target.
	flush, drain   bool
	serial, target uint64
	needs          need
}

// need is what a flush still waits for, from the least to the most.
type need uint8

const (
	needsNothing need = iota
	needsSync
	needsPin
	needsDisk
)

// Write is done once a change is on every holder, or else on the disk. It must
// lie within the disk, and its data is borrowed until Done, or after Stop until the
// Append that has it is over. Of two that overlap, begin one only after the other is done.
func (o *Owner) Write(now time.Duration, id uint64, change Extent) []Action {
	o.at(now)
	o.serve(request{id: id, rest: change, since: now})
	return o.advance()
}

// Off reports that there is no log and none is wanted. A shell may then skip
// Write and its actions: it applies the change to the disk, and calls WroteThrough.
func (o *Owner) Off() bool { return len(o.logs) == 0 && !o.options.WriteBack && o.stopped == nil }

// WroteThrough says that a change has gone around the log, whatever came of it.
func (o *Owner) WroteThrough() { o.direct++ }

// Flush makes all that was acknowledged as durable as the volume's mode says.
func (o *Owner) Flush(now time.Duration, id uint64) []Action {
	o.at(now)
	r := request{id: id, flush: true}
	if n := len(o.logs); n > 0 {
		l := o.logs[n-1]
		if r.serial, r.target = l.serial, l.lastChange; l.unflushed > 0 {
			l.commits, l.unflushed = l.unflushed == 1, 0
		}
	}
	o.serve(r)
	return o.advance()
}

// Drain makes all that was acknowledged durable on the disk, and ends the logs.
// Writes go on more slowly until little is left, and the next after it begins another log.
func (o *Owner) Drain(now time.Duration, id uint64) []Action {
	o.at(now)
	o.drains++
	o.waiting = append(o.waiting, request{id: id, drain: true})
	return o.reconsider()
}

// Cancel fails a request with why, if it is only waiting.
func (o *Owner) Cancel(now time.Duration, id uint64, why error) []Action {
	o.at(now)
	if i := slices.IndexFunc(o.waiting, func(r request) bool { return r.id == id }); i >= 0 {
		o.finish(o.waiting[i], why)
		o.waiting = slices.Delete(o.waiting, i, i+1)
	}
	return o.reconsider()
}

func (o *Owner) finish(r request, err error) {
	if r.drain {
		o.drains--
	}
	o.done(r.id, err)
}

// reconsider ends an event that may let waiting requests go on.
func (o *Owner) reconsider() []Action {
	o.ease()
	o.review()
	o.enter()
	o.aim()
	n := len(o.waiting)
	for i := range n {
		o.serve(o.waiting[i])
	}
	o.waiting = slices.Delete(o.waiting, 0, n)
	return o.advance()
}

// serve takes a request as far as it can go now.
func (o *Owner) serve(r request) {
	if r.flush {
		r.needs = o.secure(r)
	}
	switch {
	case o.stopped != nil:
		o.finish(r, o.stopped)
	case !r.flush && !r.drain:
		o.route(r)
	// A drain outlasts the releases, or a stop that follows it would cut them short.
	// A log that never had a change is not worth the wait for a catalog that fails.
	case r.needs != needsNothing, r.drain && len(o.logs)+len(o.releasing) > 0 && (o.covered() || o.entering.fault == nil):
		o.waiting = append(o.waiting, r)
	case r.flush && r.serial != 0 && o.direct == o.directFlushed:
		o.done(r.id, nil)
	default:
		if r.drain {
			o.drains--
		}
		o.do(Action{Op: FlushDisk, ID: r.id, Batch: Batch{Number: o.direct}})
	}
}

// secure sets in motion what a flush needs of the logs.
func (o *Owner) secure(r request) (most need) {
	for _, l := range o.logs {
		target := l.lastChange
		if l.serial == r.serial {
			target = r.target
		} else if l.serial > r.serial {
			break
		}
		switch o.lacks(l, target) {
		case needsNothing:
		case needsSync:
			if most = max(most, needsSync); l.syncing == 0 {
				o.sync(l, r.id)
			}
		case needsPin:
			if most = max(most, needsPin); l.surveys == 0 {
				l.surveyAt = min(l.surveyAt, o.now)
			}
		case needsDisk:
			most, l.wanted = needsDisk, max(l.wanted, target)
		}
	}
	return most
}

// lacks says what keeps the batches of l up to target from counting as flushed.
func (o *Owner) lacks(l *log, target uint64) need {
	mode, durable := o.mode(), l.record.Flush == ToJournal
	switch {
	case target == 0, sabotage.NoSync && durable && !l.ended:
		return needsNothing
	case durable && l.synced < target && !l.ended:
		return needsSync
	case (durable && l.synced < target || mode == ToDisk && l.record.Flush == ToPeers) && !l.pinned():
		return needsPin
	case l.stored >= target:
		return needsNothing
	case mode == ToDisk, l.record.Flush == ToDisk:
		return needsDisk
	case durable && l.synced >= target && !l.ended, mode == ToPeers && !l.ended:
		return needsNothing
	// A log that has lost a holder goes to the disk, unless that takes long.
	case !o.long():
		return needsDisk
	case !l.pinned():
		return needsPin
	case l.sealed:
		return needsNothing
	}
	return needsDisk
}

// route decides which way a change goes.
func (o *Owner) route(r request) {
	if r.rest.Off >= r.rest.End {
		o.done(r.id, nil)
		return
	}
	if o.open == nil {
		o.begin()
	}
	switch o.State() {
	case Idle, Bypassed, Retracting:
		o.do(Action{Op: WriteThrough, ID: r.id, Change: r.rest})
		return
	case Draining:
		if o.now-r.since > o.timing.Sync && o.long() {
			o.done(r.id, ErrBlocked)
			return
		}
	case Logging:
		if r.part = r.rest; r.rest.Data != nil {
			r.part = r.rest.Clip(r.rest.Off, r.rest.Off+min(maxChange, max(MinCost, o.pace.limit/8&^(MinCost-1))))
		}
		if o.storing.fault == nil && o.pace.admit(o.now, r.part.Cost()) {
			o.open.queue = append(o.open.queue, r)
			return
		}
	}
	o.waiting = append(o.waiting, r)
}

// reject makes changes wait, to try again in another log.
func (o *Owner) reject(changes []request) {
	for _, r := range changes {
		o.pace.dirty -= r.part.Cost()
	}
	o.waiting = append(o.waiting, changes...)
}
