package journal

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"
)

var (
	errGone    = errors.New("a holder of the journal has gone")
	errLeaving = errors.New("it is leaving")
)

// log is what an Owner knows of its current log.
type log struct {
	record *Record
	// entered says that the catalog may name it.
	entered bool
	// over says that it must end, and reason why if something went wrong.
	over   bool
	reason error
	// room is the least share that a holder gives it, and squeezedAt is when a
	// write last waited because others leave it little.
	room       int64
	squeezedAt time.Duration

	// queue waits for the next batch, and sent for the call appending, which is zero if there is none.
	queue, sent []request
	appending   uint64

	// Batch numbers: the last that all holders have, the last with a change,
	// the last durable on the disk, what the holders know of that, and the
	// last that somebody is waiting to see there.
	acked, lastChange, flushed, told, wanted uint64
	began, ackedAt, changedAt, freshSince    time.Duration
	freshCost                                int64
	// round is what the Destage under way will have achieved.
	round struct {
		cost            int64
		through, direct uint64
	}
}

// hurry asks for the batches up to number to be destaged without delay.
func (l *log) hurry(number uint64) { l.wanted = max(l.wanted, number) }

// begin starts a log, if there are holders, with an empty batch.
func (o *Owner) begin() {
	record := o.node.Propose()
	if record == nil {
		return
	}
	if o.now-o.idledAt < o.timing.MaxIdle {
		o.idle = min(2*o.idle, o.timing.MaxIdle)
	} else {
		o.idle = o.timing.MinIdle
	}
	o.state, o.log = Starting, &log{record: record, room: VolumeBudget, began: o.now, squeezedAt: o.now - squeezeMemory}
	o.send()
}

// end stops the log, if any, taking changes.
func (o *Owner) end(reason error) {
	l := o.log
	if l == nil {
		return
	}
	l.over, l.reason = true, cmp.Or(l.reason, reason)
	if o.state == Logging {
		o.state = Ending
	}
	o.reject(l.queue)
	l.queue = nil
}

// review ends a log that has lost a holder, or could have more.
func (o *Owner) review() {
	if o.state != Logging || o.job.Op != 0 {
		return
	}
	if gone, better := o.node.Review(o.log.record); gone {
		o.end(errGone)
	} else if better {
		o.end(nil)
	}
}

// beatAt is when to send an empty batch: to check on the holders, or to let them drop what is flushed.
func (o *Owner) beatAt() time.Duration {
	switch l := o.log; {
	case l.appending != 0:
		return Never
	case len(o.fresh) == 0 && l.told < l.lastChange:
		return o.now
	}
	return o.log.ackedAt + o.timing.Beat
}

func (o *Owner) destageAt() time.Duration {
	switch {
	case len(o.fresh) == 0:
		return Never
	case o.state == Ending || o.log.wanted > o.log.flushed:
		return o.now
	}
	return o.log.freshSince + o.timing.Gather
}

func (o *Owner) idleAt() time.Duration {
	if o.charged > 0 {
		return Never
	}
	return o.log.changedAt + o.idle
}

// advance ends an event with whatever the log should do next.
func (o *Owner) advance() []Action {
	l, free := o.log, o.job.Op == 0
	if o.state == Logging && free && o.now >= o.idleAt() {
		o.idledAt = o.now
		o.end(nil)
	}
	if o.state == Logging && l.appending == 0 && (len(l.queue) > 0 || free && o.now >= o.beatAt()) {
		o.send()
	}
	switch {
	case !free:
	case o.legacy.Op != 0:
		o.do(o.legacy)
		o.legacy = Action{}
	case o.now >= o.destageAt():
		// One round is flushed before the next begins, which keeps overlapping writes in order.
		l.round.cost, l.round.through, l.round.direct = l.freshCost, l.acked, o.direct
		o.destaging, o.fresh, l.freshCost = o.fresh, nil, 0
		o.work(Action{Op: Destage, Batch: Batch{Changes: o.destaging}})
	case o.state == Ending && l.appending == 0:
		o.state = Erasing
		o.work(Action{Op: Note})
	}
	return o.actions
}

// send makes a batch, which may be empty, of what has queued up.
func (o *Owner) send() {
	l, n := o.log, 0
	if !o.Overlaid() {
		l.flushed = l.acked
	}
	for size := int64(0); size < maxChange && n < len(l.queue); n++ {
		size += l.queue[n].part.cost()
	}
	l.sent = append(l.sent, l.queue[:n]...)
	l.queue = slices.Delete(l.queue, 0, n)
	o.calls++
	l.appending = o.calls
	a := Action{Op: Append, call: o.calls, Record: l.record, Batch: Batch{l.acked + 1, l.flushed, make([]Extent, n)}}
	for i := range l.sent {
		a.ID, a.Changes[i] = l.sent[i].id, l.sent[i].part
	}
	o.do(a)
}

// appended takes the holders' replies to b.
func (o *Owner) appended(b Batch, replies []Reply) {
	l, held := o.log, true
	l.appending, l.room = 0, VolumeBudget
	var problem error
	for i, h := range l.record.Holders {
		switch r := replies[i]; {
		case errors.Is(r.Err, ErrSealed) && !h.Volunteer:
			o.stop(ErrSuperseded)
			return
		case r.Err != nil || r.Leaving:
			held = held && r.Err == nil
			problem = fmt.Errorf("journal holder %s: %w", h.Name, cmp.Or(r.Err, errLeaving))
			o.do(Action{Op: Shun, Record: l.record, Holder: i, Err: problem})
		case r.Share != 0:
			l.room = min(l.room, max(LeastShare, r.Share))
		}
	}
	if problem != nil {
		o.end(problem)
	}
	if held {
		o.acknowledge(b)
	} else {
		o.reject(l.sent)
	}
	l.sent = slices.Delete(l.sent, 0, len(l.sent))
	switch {
	case l.entered:
	case l.over:
		o.release()
	default:
		l.entered = true
		o.work(Action{Op: Enter})
	}
}

func (o *Owner) acknowledge(b Batch) {
	l := o.log
	l.acked, l.told, l.ackedAt = b.Number, b.Flushed, o.now
	if len(l.sent) == 0 {
		return
	}
	if len(o.fresh) == 0 {
		l.freshSince = o.now
	}
	l.lastChange, l.changedAt = b.Number, o.now
	for _, r := range l.sent {
		o.fresh = o.fresh.With(r.part)
		l.freshCost += r.part.cost()
		o.journaled += uint64(len(r.part.Data))
		o.route(request{id: r.id, rest: r.rest.clip(r.part.End, r.rest.End)})
	}
	if l.freshCost >= min(maxChange, o.share()/2) {
		l.hurry(b.Number)
	}
}

// work begins a job.
func (o *Owner) work(a Action) {
	o.calls++
	a.call, a.Record = o.calls, o.log.record
	o.job, o.jobAt = a, Never
	o.do(a)
}

// worked takes the result of the job a.
func (o *Owner) worked(a Action, err error) {
	l := o.log
	o.job = Action{}
	switch {
	case o.state == Stopped:
	case errors.Is(err, ErrSuperseded):
		o.stop(ErrSuperseded)
	case a.Op == Enter && err == nil && !l.over:
		o.state, l.changedAt = Logging, o.now
	case a.Op == Enter:
		if err != nil {
			o.end(fmt.Errorf("the catalog cannot record the journal's holders: %w", err))
		}
		o.state = Retracting
		o.work(Action{Op: Note})
	case a.Op == Destage && err != nil:
		// The round is written again in full: a failed flush may have lost any of it.
		o.retry(a, fmt.Errorf("writing dirty data to the disk: %w", err))
	case a.Op == Destage:
		o.fault, o.destaging, l.flushed = nil, nil, l.round.through
		o.directFlushed = max(o.directFlushed, l.round.direct)
		o.refund(l.round.cost)
	case a.Op == Note:
		o.work(Action{Op: Erase, mustExist: l.lastChange > 0})
	case a.Op == Erase && err != nil:
		o.retry(a, fmt.Errorf("ending the journal in the catalog: %w", err))
	case a.Op == Erase:
		o.fault, l.entered = nil, false
		o.do(Action{Op: Forget, Record: l.record})
		o.release()
	case a.Op == Release:
		o.state, o.log = Idle, nil
	}
}

// retry repeats a job after a pause, however often that takes. Each failure fails the requests that wait.
func (o *Owner) retry(a Action, fault error) {
	a.call = 0
	o.job, o.jobAt, o.fault = a, o.now+o.timing.Retry, fault
	for _, r := range o.waiting {
		o.done(r.id, fault)
	}
	o.waiting = nil
}

func (o *Owner) release() {
	if o.log.reason != nil {
		o.reason, o.retryAt = o.log.reason, o.now+o.timing.Retry
	}
	o.state = Releasing
	o.work(Action{Op: Release, Err: o.log.reason})
}
