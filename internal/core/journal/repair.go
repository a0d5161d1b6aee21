package journal

import (
	"errors"
	"fmt"
	"slices"
	"time"
)

// repair looks after the copies of a log that has ended, for as long as it drains.
type repair struct {
	// sound holders had the log at the last survey, and spoilt ones have returned wrong bytes.
	sound, spoilt []Holder
	// sealed says that a sound copy is synced.
	sealed   bool
	surveys  int
	surveyAt time.Duration
	// mend is the next action that makes another copy, if there is one.
	mend Action
}

// inherit takes over a log that Replay has pinned.
func (o *Owner) inherit(found foundLog) {
	l := &log{
		record: found.record, entered: found.record, ready: true, used: true, ended: true,
		acked: found.record.Last, lastChange: found.record.Last, flushed: found.Flushed, cost: found.Dirty,
		repair: repair{sound: found.sound, sealed: found.Synced, surveyAt: o.now},
	}
	// Only the holders know the cost of each batch. Taking them as alike is good enough for rounds.
	batches := l.acked - l.flushed
	count := min(batches, uint64(found.Dirty/spanCost+1), 4096)
	for i, left := uint64(1), found.Dirty; i <= count; i++ {
		cost := left / int64(count-i+1)
		since := o.now - found.Age/time.Duration(count)*time.Duration(count-i+1)
		l.spans, left = append(l.spans, span{l.flushed + batches*i/count, cost, since}), left-cost
	}
	o.pace.dirty += found.Dirty
	o.push(l)
}

// doubt stops counting on the holders that have just failed, until a survey finds their copies.
func (o *Owner) doubt(record *Record, replies []Reply) {
	for _, l := range o.logs {
		l.surveyAt, l.sound = o.now, slices.DeleteFunc(slices.Clone(l.sound), func(h Holder) bool {
			i := slices.Index(record.Holders, h)
			return i >= 0 && replies[i].Err != nil
		})
	}
}

func (l *log) surveyDue() time.Duration {
	if !l.ended || !l.dirty() || l.appending != 0 || l.tending != 0 {
		return Never
	}
	return l.surveyAt
}

func (o *Owner) tend(l *log) {
	switch due := l.surveyDue(); {
	case due == Never:
	case o.now >= due:
		// From here on holders drop what the last batches overwrote, which an earlier view may not show.
		if l.surveys == 0 {
			o.retired++
		}
		l.tending = o.ask(Action{Op: Seal, Record: l.record, Batch: Batch{Number: l.acked, Flushed: l.flushed}})
	case l.mend.Op != 0 && l.entered == l.record:
		a := l.mend
		a.View, a.Number, a.Flushed = l.view(), max(a.Number, l.flushed+1), l.flushed
		l.tending = o.ask(a)
	}
}

func (o *Owner) tended(l *log, a *Action, r Result) {
	l.tending = 0
	switch {
	case a.Op == Seal:
		o.surveyed(l, a.Record, r.Replies)
	case r.Err != nil:
		l.mend = Action{}
	case uint64(r.Next) > l.acked:
		l.mend, l.surveyAt = Action{}, o.now
	default:
		l.mend.Number, l.mend.Anew = uint64(r.Next), false
	}
	if a.Anew && r.Err == nil {
		l.spoilt = slices.DeleteFunc(l.spoilt, func(h Holder) bool { return h == a.Record.Holders[a.Holder] })
	}
}

func (o *Owner) surveyed(l *log, record *Record, replies []Reply) {
	l.sound, l.sealed, l.mend, l.surveyAt = nil, false, Action{}, o.now+2*o.timing.Beat
	for i, h := range record.Holders {
		if r := replies[i]; r.supplies(l.acked) && !slices.Contains(l.spoilt, h) {
			l.sound, l.sealed = append(l.sound, h), l.sealed || r.Synced
		}
	}
	// A pin that no synced copy reaches would turn a power loss into a lost log.
	if l.surveys++; l.record.Last == 0 && (l.sealed || l.synced >= l.acked || l.record.Flush != ToJournal) {
		l.record = l.record.pinned(l.acked)
	}
	// Most logs are gone before the second survey.
	if l.record.Last != 0 && len(l.sound) > 0 && (l.surveys > 1 || o.long()) {
		o.planMend(l, replies)
	}
}

// planMend finds a node that should get a copy, or the rest of one.
func (o *Owner) planMend(l *log, replies []Reply) {
	for _, h := range o.node.Spares(l.record, l.sound) {
		i := slices.Index(l.record.Holders, h)
		if i < 0 {
			l.record = l.record.with(h, l.sound)
			l.mend = Action{Op: Mend, Record: l.record, Holder: len(l.record.Holders) - 1, Anew: true}
			return
		}
		r, spoilt := replies[i], slices.Contains(l.spoilt, h)
		// Most of a spoilt copy is good, and may be needed if the only other is spoilt too.
		if r.Err != nil && !errors.Is(r.Err, ErrMissing) || spoilt && len(l.sound) < 2 {
			continue
		}
		l.mend = Action{Op: Mend, Record: l.record, Holder: i, Anew: spoilt || r.Last > l.acked}
		if !l.mend.Anew {
			l.mend.Number = r.Last + 1
		}
		return
	}
}

// with adds a holder to the record. If it is full, one that is not sound makes room.
func (r *Record) with(h Holder, sound []Holder) *Record {
	next := *r
	next.Holders = append(slices.Clone(r.Holders), h)
	if i := slices.IndexFunc(r.Holders, func(h Holder) bool { return !slices.Contains(sound, h) }); i >= 0 && len(r.Holders) >= maxHolders {
		next.Holders = slices.Delete(next.Holders, i, i+1)
	}
	return &next
}

// Spoilt says that a holder returned wrong bytes for a log.
func (o *Owner) Spoilt(now time.Duration, id uint64, h Holder) []Action {
	o.at(now)
	for _, l := range o.logs {
		if l.record.Log != id || slices.Contains(l.spoilt, h) {
			continue
		}
		if l.spoilt, l.surveyAt = append(l.spoilt, h), now; l == o.open {
			o.end(fmt.Errorf("journal holder %s: %w", h.Name, ErrForged))
		}
	}
	return o.reconsider()
}
