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

// log is what an Owner knows of one log.
type log struct {
	serial uint64
	// record is what the catalog should say, and entered what it last took.
	record, entered *Record
	// mode and footing are what it was proposed for.
	mode    Mode
	footing Footing
	// ready says that it exists on its holders, used that a change has been sent, and ended that no more will be.
	ready, used, ended bool
	// room is the least share that a holder gives it.
	room int64

	// queue waits for the next batch, and sent for the call appending. A call is zero if there is none.
	queue, sent                 []request
	appending, syncing, tending uint64

	// Batch numbers: the last that all holders have, that they have synced, and that has a change.
	acked, synced, lastChange uint64
	// No batch up to flushed is needed, and the holders know that of told. A
	// later batch may be why; the disk itself is as new as stored. Somebody waits for it to reach wanted.
	flushed, told, stored, wanted uint64
	// spans has the changes after flushed, and cost is their sum.
	spans []span
	cost  int64

	// unflushed counts the batches with changes since the last flush, and commits says that there was just one before that.
	unflushed int
	commits   bool

	began, ackedAt, changedAt time.Duration
	repair
}

func (l *log) dirty() bool { return l.flushed < l.lastChange }

// finished reports whether the catalog should drop the log.
func (l *log) finished() bool { return l.ended && l.appending == 0 && !l.dirty() }

func (l *log) pinned() bool { return l.entered != nil && l.entered.Last != 0 }

func (l *log) view() View { return View{l.flushed, l.acked, l.record.Last != 0} }

func (o *Owner) push(l *log) {
	o.begun++
	l.serial, o.logs = o.begun, append(o.logs, l)
}

// begin starts a log, if one is wanted and there are holders, with an empty batch.
func (o *Owner) begin() {
	unsettled := func(l *log) bool { return l.record.Last == 0 || l.finished() }
	if o.tapering() && o.little() || o.now < o.retryAt || o.entering.fault != nil || len(o.logs) >= maxLogs || slices.ContainsFunc(o.logs, unsettled) {
		return
	}
	footing := Bare
	if len(o.logs) > 0 {
		footing = Stacked
	}
	record := o.node.Propose(o.mode(), footing)
	if record == nil && o.long() {
		footing, record = Bridging, o.node.Propose(o.mode(), Bridging)
	}
	if record == nil {
		return
	}
	if o.now-o.idledAt < o.timing.MaxIdle {
		o.idle = min(2*o.idle, o.timing.MaxIdle)
	} else {
		o.idle = o.timing.MinIdle
	}
	o.open = &log{record: record, mode: o.mode(), footing: footing, began: o.now, room: LeastShare}
	o.push(o.open)
	o.send()
}

// end stops the open log, if any, taking changes.
func (o *Owner) end(reason error) {
	l := o.open
	if l == nil {
		return
	}
	o.open, o.reason, l.ended, l.surveyAt = nil, reason, true, o.now
	if reason != nil && !l.used {
		o.retryAt = o.now + o.timing.Retry
	}
	if o.tapering() && o.little() {
		l.surveyAt += o.timing.Beat // it will be gone before anything needs its pin
	}
	l.sound = l.record.Holders
	o.reject(l.queue)
	l.queue = nil
}

// review ends a log that has done its job, has lost a holder, or could be safer.
func (o *Owner) review() {
	l := o.open
	switch {
	case l == nil:
	case l.mode != o.mode(), l.acked >= maxBatches, o.tapering() && o.little():
		o.end(nil)
	case l.entered == nil:
	case o.now >= o.idleAt():
		o.idledAt = o.now
		o.end(nil)
	case o.now >= o.reviewAt:
		o.reviewAt = o.now + o.timing.Retry
		if gone, better := o.node.Review(l.record, l.mode, l.footing); gone {
			o.end(errGone)
		} else if better && len(o.logs) < maxLogs/2 {
			o.end(nil)
		}
	}
}

// beatAt is when to send an empty batch: to check on the holders, or to let them drop what is flushed.
func (o *Owner) beatAt() time.Duration {
	switch l := o.open; {
	case l.appending != 0:
		return Never
	case l.told < min(l.flushed, l.lastChange):
		return o.now
	default:
		return l.ackedAt + o.timing.Beat
	}
}

func (o *Owner) idleAt() time.Duration {
	if o.pace.dirty > 0 {
		return Never
	}
	return o.open.changedAt + o.idle
}

// advance ends an event with whatever the logs should do next.
func (o *Owner) advance() []Action {
	if l := o.open; l != nil && l.entered != nil && l.appending == 0 && (len(l.queue) > 0 || o.now >= o.beatAt()) {
		o.send()
	}
	if o.now >= o.destageAt() {
		o.beginRound()
	}
	o.enter()
	for _, l := range o.logs {
		o.tend(l)
	}
	return o.actions
}

// send makes a batch, which may be empty, of what has queued up.
func (o *Owner) send() {
	l, n := o.open, 0
	if !l.dirty() {
		l.flushed, l.stored = l.acked, l.acked
	}
	for size := int64(0); size < maxChange && n < len(l.queue); n++ {
		size += l.queue[n].part.Cost()
	}
	l.sent, l.used = append(l.sent, l.queue[:n]...), l.used || n > 0
	l.queue = slices.Delete(l.queue, 0, n)
	a := Action{Op: Append, Record: l.record, Batch: Batch{l.acked + 1, l.flushed, make([]Extent, n)}}
	for i := range l.sent {
		a.ID, a.Changes[i] = l.sent[i].id, l.sent[i].part
	}
	// A database flushes after each write. Syncing with the write spares the flush its round trip.
	if n > 0 {
		a.Eager, l.unflushed = l.commits && l.unflushed == 0 && l.record.Flush == ToJournal, l.unflushed+1
	}
	l.appending = o.ask(a)
}

// heard ends the log if a holder's reply calls for it, and reports whether all did as asked.
func (o *Owner) heard(l *log, record *Record, replies []Reply) (all bool) {
	var problem error
	all = true
	for i, h := range record.Holders {
		switch r := replies[i]; {
		case l.ended && r.Err != nil:
			all = false
		case errors.Is(r.Err, ErrSealed) && !h.Volunteer:
			o.stop(ErrSuperseded)
			return false
		case r.Err != nil || r.Leaving:
			all = all && r.Err == nil
			problem = fmt.Errorf("journal holder %s: %w", h.Name, cmp.Or(r.Err, errLeaving))
			o.do(Action{Op: Shun, Record: record, Holder: i, Err: problem})
		}
	}
	if problem != nil && l == o.open {
		o.end(problem)
		o.doubt(record, replies)
	}
	return all
}

// appended takes the holders' replies to b.
func (o *Owner) appended(l *log, b Batch, replies []Reply) {
	l.appending = 0
	switch all := o.heard(l, l.record, replies); {
	case o.stopped != nil:
	case all:
		o.allot(l, replies)
		o.acknowledge(l, b)
		synced := true
		for i, h := range l.record.Holders {
			synced = synced && (replies[i].Synced || !l.record.Syncs(h))
		}
		if synced {
			l.synced = b.Number
		}
	default:
		o.reject(l.sent)
	}
	l.sent = slices.Delete(l.sent, 0, len(l.sent))
	// A power loss must not take the whole log, or it would pass for lost.
	if l == o.open && !l.ready {
		if l.ready = l.record.Flush != ToJournal; !l.ready {
			o.sync(l, 0)
		}
	}
}

// allot takes the holders' word on how much the log may hold.
func (o *Owner) allot(l *log, replies []Reply) {
	l.room = End
	for i, r := range replies {
		if !l.record.Indexes(l.record.Holders[i]) {
			l.room = min(l.room, MemoryShare)
		}
		l.room = min(l.room, max(LeastShare, cmp.Or(r.Share, MemoryShare)))
	}
	if l.acked == 0 {
		o.pace.limit = min(o.pace.limit, o.pace.dirty+l.room)
	}
}

func (o *Owner) acknowledge(l *log, b Batch) {
	l.acked, l.told, l.ackedAt = b.Number, b.Flushed, o.now
	for _, r := range l.sent {
		l.lastChange, l.changedAt = b.Number, o.now
		o.note(l, r.part.Cost())
		o.journaled += uint64(len(r.part.Data))
		if r.rest = r.rest.Clip(r.part.End, r.rest.End); r.rest.Off < r.rest.End {
			o.waiting = append(o.waiting, request{id: r.id, rest: r.rest, since: o.now})
		} else {
			o.done(r.id, nil)
		}
	}
}

func (o *Owner) sync(l *log, id uint64) {
	l.syncing = o.ask(Action{Op: Sync, ID: id, Record: l.record, Batch: Batch{Number: l.acked}})
}

func (o *Owner) synced(l *log, a *Action, replies []Reply) {
	if l.syncing = 0; o.heard(l, a.Record, replies) {
		l.synced, l.ready = max(l.synced, a.Number), true
	}
}
