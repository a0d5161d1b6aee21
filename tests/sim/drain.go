package main

import (
	"time"

	"github.com/cardd/cardd/internal/core/journal"
	"github.com/cardd/cardd/internal/core/ownership"
)

// These are the daemon's, for a Timing.Long of movePatience.
const movePatience, stopPatience, closePatience = 2 * time.Second, 10 * time.Second, 300 * ms

func (s *stack) drainsWithin(patience time.Duration) bool {
	status := s.journal.Status(s.p.clock())
	return status.DrainTime <= patience/(movePatience/s.p.w.timing.Long) || status.DirtyBytes <= s.p.w.blockCost()
}

func (s *stack) drain(then func(error)) (id uint64) {
	id = s.request(then)
	s.journalDo(s.journal.Drain(s.p.clock(), id))
	return id
}

func (s *stack) secure(a ownership.Secure, then func(error)) {
	if err := s.trouble(); err != nil {
		then(err)
		return
	}
	answer := once(func(err error) {
		s.secured = err == nil
		then(err)
	})
	patience, id := movePatience, uint64(0)
	if s.p.stopping {
		patience = stopPatience
	}
	if a.Wholly || s.drainsWithin(patience) {
		id = s.drain(answer)
	} else {
		s.flushLayer(s.chain[0], answer)
	}
	s.p.after(20*time.Second, func() {
		answer(errSilent)
		s.journalDo(s.journal.Cancel(s.p.clock(), id, errSilent))
	})
}

// closeJournal drains it, or else leaves it on its holders.
func (s *stack) closeJournal(a ownership.Close, then func(error)) {
	patience := stopPatience
	if s.secured {
		patience = closePatience
	}
	if a.Wholly || !a.Describe || s.drainsWithin(patience) {
		s.journalDo(s.journal.SetOptions(s.p.clock(), journal.Options{}))
		s.drain(then)
		return
	}
	s.say("journal: leave it to the next term")
	s.p.w.tally[journalsHandedOver]++
	s.atRest = func() { s.flushLayer(s.chain[0], then) }
	s.journalDo(s.journal.Stop(s.p.clock(), errClosed))
}

// drainAhead empties the journal while commands go on, however long that takes.
func (v *volume) drainAhead(then func()) {
	if v == nil || v.serving == nil || v.serving.drainsWithin(movePatience) {
		then()
		return
	}
	v.p.w.tally[drainsAhead]++
	v.serving.drain(func(err error) {
		if err == nil {
			then()
		}
	})
}
