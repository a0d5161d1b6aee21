package main

import (
	"cmp"

	"github.com/cardd/cardd/internal/core/journal"
)

// heldLog is a holder's file. It outlives the process, but not a power cut.
type heldLog struct {
	journal.Copy
	batches []journal.Batch
}

// askHolders sends a request to all the holders of a log, and waits for each.
func (p *process) askHolders(a *journal.Action, answer func(journal.Result)) {
	replies, limit := make([]journal.Reply, len(a.Record.Holders)), journalTiming.Holder
	if a.Op == journal.Release {
		limit = journalTiming.Retry
	}
	left := len(replies)
	for i, h := range a.Record.Holders {
		call(p, p.w.host(h.Name).process, limit, func(q *process, reply func(journal.Reply)) { reply(q.serveLog(a)) }, func(r journal.Reply, err error) {
			r.Err = cmp.Or(err, r.Err)
			replies[i] = r
			if left--; left == 0 {
				answer(journal.Result{Replies: replies})
			}
		})
	}
}

func (h *host) serveLog(a *journal.Action) (r journal.Reply) {
	switch a.Op {
	case journal.Append:
		r.Err, r.Leaving = h.hold(a.Record.Log, a.Batch), h.process.stopping
	case journal.Seal:
		r.Last, r.Err = h.log(a.Record.Log).Seal()
	default:
		delete(h.logs, a.Record.Log)
	}
	return r
}

func (h *host) log(id uint64) *heldLog { return cmp.Or(h.logs[id], &heldLog{}) }

func (h *host) hold(id uint64, b journal.Batch) error {
	log := h.log(id)
	next, dropped, err := log.Append(b.Number, b.Flushed)
	if err == nil {
		log.Copy, log.batches = next, append(log.batches, b)[dropped:]
		h.logs[id] = log
	}
	return err
}

func (h *host) fetch(id, number uint64) journal.Result {
	log := h.log(id)
	skip, err := log.Fetch(number)
	if err != nil {
		return journal.Result{Err: err}
	}
	return journal.Result{Batches: log.batches[skip:]}
}
