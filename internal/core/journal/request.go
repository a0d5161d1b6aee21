package journal

import (
	"bytes"
	"errors"
	"slices"
	"time"
)

var errCrowded = errors.New("other volumes fill this node's memory for dirty data")

// request is a change, a flush or a drain. The shell numbers them from 1, and each gets one Done.
type request struct {
	id uint64
	// rest is what a change has yet to do, and part is the front of it that is in a batch.
	rest, part Extent
	// A flush waits until log has destaged the batch target, and a drain until it is gone.
	flush, drain bool
	log          *log
	target       uint64
}

// Write is done once a change is on every holder, or else on the disk. It must
// lie within the disk, and its data is borrowed until Done. Of two that overlap,
// begin one only after the other is done.
func (o *Owner) Write(now time.Duration, id uint64, change Extent) []Action {
	o.at(now)
	o.serve(request{id: id, rest: change})
	return o.advance()
}

// Off reports that there is no log and none is wanted. A shell may then skip
// Write and its actions: it applies the change to the disk, and calls WroteThrough.
func (o *Owner) Off() bool { return o.state == Idle && !o.options.WriteBack }

// WroteThrough says that a change has gone around the log, whatever came of it.
func (o *Owner) WroteThrough() { o.direct++ }

// Flush waits for the disk or, with FlushToPeers and a sound log, only for what went around the log.
func (o *Owner) Flush(now time.Duration, id uint64) []Action {
	o.at(now)
	r := request{id: id, flush: true, log: o.log}
	if o.log != nil && (!o.options.FlushToPeers || o.state != Logging) {
		r.target = o.log.lastChange
	}
	o.serve(r)
	return o.advance()
}

// Drain makes all that was acknowledged durable on the disk, and ends the log. The next write begins another.
func (o *Owner) Drain(now time.Duration, id uint64) []Action {
	o.at(now)
	o.end(nil)
	o.serve(request{id: id, drain: true, log: o.log})
	return o.advance()
}

// Cancel fails a request with why, if it is only waiting.
func (o *Owner) Cancel(now time.Duration, id uint64, why error) []Action {
	o.at(now)
	if i := slices.IndexFunc(o.waiting, func(r request) bool { return r.id == id }); i >= 0 {
		o.waiting = slices.Delete(o.waiting, i, i+1)
		o.done(id, why)
	}
	return o.actions
}

// reconsider ends an event that may let waiting requests go on.
func (o *Owner) reconsider() []Action {
	n := len(o.waiting)
	for i := range n {
		o.serve(o.waiting[i])
	}
	o.waiting = slices.Delete(o.waiting, 0, n)
	return o.advance()
}

// serve takes a request as far as it can go now.
func (o *Owner) serve(r request) {
	switch {
	case o.state == Stopped:
		o.done(r.id, o.stopped)
	case !r.flush && !r.drain:
		o.route(r)
	case r.flush && r.log != nil && r.log.flushed < r.target:
		r.log.hurry(r.target)
		o.waiting = append(o.waiting, r)
	// A drain outlasts Releasing, or a stop that follows it would cut that short.
	case r.drain && r.log != nil && r.log == o.log:
		o.waiting = append(o.waiting, r)
	case r.flush && r.log != nil && o.direct == o.directFlushed:
		o.done(r.id, nil)
	default:
		o.do(Action{Op: FlushDisk, ID: r.id, Batch: Batch{Number: o.direct}})
	}
}

// route decides which way a change goes.
func (o *Owner) route(r request) {
	if r.rest.Off >= r.rest.End {
		o.done(r.id, nil)
		return
	}
	if o.state == Idle && !o.Off() && o.now >= o.retryAt {
		o.begin()
	}
	switch o.state {
	case Idle, Bypassed, Retracting, Releasing:
		o.do(Action{Op: WriteThrough, ID: r.id, Change: r.rest})
		return
	case Logging:
		if r.part = r.rest; r.rest.Data != nil {
			r.part = r.rest.clip(r.rest.Off, r.rest.Off+min(maxChange, o.share()/2&^(minCost-1)))
		}
		if o.fault == nil && o.reserve(r.part.cost()) {
			r.part.Data = bytes.Clone(r.part.Data)
			o.log.queue = append(o.log.queue, r)
			return
		}
	}
	o.waiting = append(o.waiting, r)
}

// share is how much dirty data the volume may have now, here and on its holders.
func (o *Owner) share() int64 { return min(o.log.room, Share(dirtyPool, o.node.Dirty()-o.charged)) }

// reserve charges cost to the budgets, or sets in motion what will free them.
func (o *Owner) reserve(cost int64) bool {
	switch {
	case (o.charged == 0 || o.charged+cost <= o.share()) && o.node.Charge(cost):
		o.charged += cost
		return true
	case o.charged > 0:
		if o.charged+cost <= VolumeBudget/2 {
			o.log.squeezedAt = o.now
		}
		o.log.hurry(o.log.acked + 1)
	default:
		o.end(errCrowded)
	}
	return false
}

func (o *Owner) refund(cost int64) {
	o.charged -= cost
	o.node.Refund(cost)
}

// reject makes changes wait, to try again once the log is gone.
func (o *Owner) reject(changes []request) {
	for _, r := range changes {
		o.refund(r.part.cost())
	}
	o.waiting = append(o.waiting, changes...)
}
