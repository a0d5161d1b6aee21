package main

import (
	"errors"
	"slices"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/journal"
)

// begunLog is when a log was proposed, and for which holders.
type begunLog struct {
	began   time.Duration
	holders []journal.Holder
}

func (w *world) logIn(state *catalog.State, id uint64) *journal.Record {
	for _, o := range w.oracles {
		for _, l := range w.recordIn(state, o.name).Logs() {
			if l.Log == id {
				return l
			}
		}
	}
	return nil
}

// survey is what a replay has heard of one log.
type survey struct {
	*journal.Record
	replies []journal.Reply
}

func (s survey) silent() bool {
	return slices.ContainsFunc(s.replies, func(r journal.Reply) bool { return r.Err != nil && !errors.Is(r.Err, journal.ErrMissing) })
}

func (s survey) has(c journal.Condition) bool {
	return slices.ContainsFunc(s.replies, func(r journal.Reply) bool { return r.Err == nil && r.Condition == c })
}

// current is false if another replay has been there since.
func (w *world) current(s survey) bool {
	now := w.logIn(w.raft.latest(), s.Log)
	return now != nil && now.Last == s.Last
}

// harmed reports whether any of a log's first holders has had trouble with its
// disk since it began, and whether all have for which a flush waits.
func (w *world) harmed(s survey) (some, all bool) {
	log := w.logs[s.Log-1]
	all = true
	for _, h := range log.holders {
		harmed := w.host(h.Name).disk.harmedAt >= log.began
		some, all = some || harmed, all && (harmed || !s.Syncs(h))
	}
	return some, all
}

// checkNoneWhole is rule 11: a holder that keeps its power and its disk keeps the log.
func (o *oracle) checkNoneWhole(s survey) {
	log := o.w.logs[s.Log-1]
	for i, holder := range log.holders {
		// A replay that did not hear it may have pinned the batch that was in flight.
		h, short := o.w.host(holder.Name), s.replies[i].Err == nil && s.replies[i].Last+1 == s.Last
		if max(h.lostAt, h.disk.harmedAt) < log.began && !short {
			o.w.broken(o.name, "rule 11: log %x is lost, though its holder %s has lost neither its power nor its disk", s.Log, h.name)
		}
	}
}

// checkLost judges a replay that found no copy of a log that would do.
func (o *oracle) checkLost(s survey) {
	w := o.w
	if s.silent() || !w.current(s) {
		return
	}
	o.checkNoneWhole(s)
	// Only the copies that were synced when a log was pinned are sure to reach that far.
	if some, all := w.harmed(s); s.Flush == journal.ToJournal && (!some || s.Last == 0 && !all) {
		w.broken(o.name, "rule 11: log %x needs an operator after a mere power cut, though its flushes went to the journal", s.Log)
	}
	o.hopeless = s.Log
}

// checkTakenOver judges a replay that goes on, and allows for what it may have lost.
func (o *oracle) checkTakenOver(surveys []survey, givenUp bool) {
	w := o.w
	for _, s := range surveys {
		switch some, all := w.harmed(s); {
		case !w.current(s):
		case givenUp:
			o.loseUnflushed(s.silent() || some)
		case s.Last != 0 || s.has(journal.Whole):
		case s.Flush != journal.ToJournal:
			w.broken(o.name, "rule 11: log %x has no whole copy, and no operator was asked", s.Log)
		default:
			w.tally[rebootedLogs]++
			o.checkNoneWhole(s)
			// Damage to what the last sync covered looks like a write that the power cut tore.
			o.loseUnflushed(all)
		}
	}
}

// acceptLoss gives up a log that the owner reports as lost, if every holder has said so.
func (o *oracle) acceptLoss() {
	w, v, log := o.w, o.owner(), o.hopeless
	record := w.recordIn(w.raft.latest(), o.name)
	if v == nil || !record.Names(log) || !record.Lost || record.Accepted || !errors.Is(v.machine.Problem(v.p.clock()), journal.ErrLost) {
		return
	}
	w.say("admin", o.name, "accept the loss of log %x", log)
	w.tally[lostJournals]++
	v.p.editRecord(o.name, func(now *journal.Record) (*journal.Record, error) {
		if !now.Names(log) {
			return now, nil
		}
		return journal.AcceptLoss(now)
	}, func(error) {})
}
