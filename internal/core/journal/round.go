package journal

import (
	"errors"
	"math"
	"time"
)

const (
	// spanCost is the grain in which rounds are cut.
	spanCost = 256 << 10
	// maxRound bounds the work that a failed flush undoes.
	maxRound = 1 << 30
)

// span is a run of batches, up to last, whose first change came at since.
type span struct {
	last  uint64
	cost  int64
	since time.Duration
}

// round takes the oldest spans of the oldest log to the disk, in the order of
// their offsets, and flushes it. What a later batch overwrote is left out.
type round struct {
	log     *log
	spans   int
	cost    int64
	through uint64
	// whole takes the later batches too, so that the disk is as new as through.
	whole  bool
	direct uint64
	// stepAt is when its last action began.
	stepAt time.Duration
}

// note counts a change in the batch that was just acknowledged.
func (o *Owner) note(l *log, cost int64) {
	n := len(l.spans)
	if n == 0 || l.spans[n-1].last != l.acked && (l.spans[n-1].cost >= spanCost || o.round.log == l && n == o.round.spans) {
		l.spans, n = append(l.spans, span{since: o.now}), n+1
	}
	l.spans[n-1].last = l.acked
	l.spans[n-1].cost += cost
	l.cost += cost
}

// oldest is the only log that may reach the disk, or nil.
func (o *Owner) oldest() *log {
	for _, l := range o.logs {
		if l.used {
			return l
		}
	}
	return nil
}

func (o *Owner) destageAt() time.Duration {
	switch l := o.oldest(); {
	case l == nil || !l.dirty() || o.storing.call != 0:
		return Never
	case o.storing.fault != nil:
		return o.storing.retryAt
	case l.ended || l.wanted > l.stored || o.tapering() || o.pace.pressed():
		return o.now
	case l.record.Flush == ToJournal:
		return l.spans[0].since + o.timing.Linger
	case l.cost >= maxChange:
		return o.now
	default:
		return l.spans[0].since + o.timing.Gather
	}
}

// beginRound follows the flush of the round before, which keeps overlapping writes in order.
func (o *Owner) beginRound() {
	l := o.oldest()
	r, size := round{log: l, whole: l.wanted > l.stored}, min(o.pace.roundSize(), maxRound)
	for ; r.spans < len(l.spans) && (r.whole || r.spans == 0 || r.cost < size); r.spans++ {
		r.cost, r.through = r.cost+l.spans[r.spans].cost, l.spans[r.spans].last
	}
	o.round = r
	o.destage(0)
}

func (o *Owner) destage(from int64) {
	r := &o.round
	a := Action{Op: Destage, Record: r.log.record, View: r.log.view(), From: from, Batch: Batch{Number: r.through}}
	if r.whole {
		a.Number = math.MaxUint64
	}
	r.stepAt, o.storing.call = o.now, o.ask(a)
}

// stored takes the result of a round's action.
func (o *Owner) stored(a *Action, result Result) {
	r := &o.round
	o.storing.call = 0
	switch {
	case errors.Is(result.Err, ErrLost):
		o.stop(result.Err)
	case result.Err != nil:
		// The round is written again in full: a failed flush may have lost any of it.
		o.round = round{}
		o.pace.undo()
		o.retry(&o.storing, "writing dirty data to the disk", result.Err)
	case a.Op == FlushDisk:
		o.endRound()
	default:
		o.pace.moved(min(result.Cost, r.cost-o.pace.progress), o.now-r.stepAt)
		if result.Next != End {
			o.destage(result.Next)
			return
		}
		r.stepAt, r.direct = o.now, o.direct
		o.storing.call = o.ask(Action{Op: FlushDisk})
	}
}

func (o *Owner) endRound() {
	r, l := o.round, o.round.log
	o.pace.moved(r.cost-o.pace.progress, o.now-r.stepAt)
	o.pace.dirty, o.pace.progress = o.pace.dirty-r.cost, 0
	o.round, o.storing.fault, o.directFlushed = round{}, nil, max(o.directFlushed, r.direct)
	l.flushed, l.spans, l.cost = r.through, l.spans[r.spans:], l.cost-r.cost
	if r.whole || !l.dirty() {
		l.stored = r.through
	}
	if l.pinned() {
		l.surveyAt = o.now // it tells the holders
	}
}
