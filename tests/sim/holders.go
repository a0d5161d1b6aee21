package main

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/cardd/cardd/internal/core/journal"
	"github.com/cardd/cardd/internal/core/logstore"
)

// copies is how many holders a log has besides its owner, if there are that many.
const copies = 2

var errGivenUp = errors.New("it was not waited for")

// A stack is its journal's journal.Node, and chooses as replication/internal/journal does.

func (s *stack) Propose(mode journal.Mode, footing journal.Footing) *journal.Record {
	w := s.p.w
	holders, flush := s.p.choose(mode, footing)
	if len(holders) == 0 {
		return nil
	}
	w.logs = append(w.logs, begunLog{w.now, holders})
	switch footing {
	case journal.Stacked:
		w.tally[stackedLogs]++
	case journal.Bridging:
		w.tally[bridgingLogs]++
	}
	return &journal.Record{Term: s.term, Log: uint64(len(w.logs)), Holders: holders, Owner: s.p.name, Indexing: journal.NodesIndex, Flush: flush}
}

func (s *stack) Review(r *journal.Record, mode journal.Mode, footing journal.Footing) (gone, better bool) {
	if slices.ContainsFunc(r.Holders, func(h journal.Holder) bool { return !s.p.seesAlive(h) }) {
		return true, false
	}
	if footing == journal.Stacked {
		footing = journal.Bare
	}
	holders, flush := s.p.choose(mode, footing)
	return false, len(holders) > len(r.Holders) && flush == r.Flush || len(holders) > 0 && flush == mode && r.Flush != mode
}

func (s *stack) Spares(r *journal.Record, sound []journal.Holder) (spares []journal.Holder) {
	p, others := s.p, len(sound)
	if slices.Contains(sound, p.self()) {
		others--
	} else if !p.shunned[p.index] {
		spares = append(spares, p.self())
	}
	for _, listed := range []bool{true, false} {
		for _, h := range p.ranked() {
			if others < copies && !slices.Contains(sound, h) && slices.Contains(r.Holders, h) == listed {
				spares = append(spares, h)
			}
		}
	}
	return spares
}

func (h *host) self() journal.Holder { return journal.Holder{Name: h.name} }

func (p *process) seesAlive(h journal.Holder) bool {
	return h.Name == p.name || p.catalog.Nodes[h.Name].Live
}

func (p *process) ranked() (holders []journal.Holder) {
	for i := 1; i < len(p.w.hosts); i++ {
		if h := p.w.hosts[(p.index+i)%len(p.w.hosts)]; p.seesAlive(h.self()) && !p.shunned[h.index] {
			holders = append(holders, h.self())
		}
	}
	return holders
}

func (p *process) choose(mode journal.Mode, footing journal.Footing) (_ []journal.Holder, flush journal.Mode) {
	holders, sound := p.ranked(), !p.shunned[p.index]
	switch holders = holders[:min(copies, len(holders))]; {
	case !sound && (footing != journal.Bridging || len(holders) == 0):
		return nil, mode
	case len(holders) > 0, mode == journal.ToJournal && len(p.w.hosts) == 1:
	case footing != journal.Bridging:
		return nil, mode
	case mode != journal.ToDisk:
		mode = journal.ToJournal
	}
	if sound {
		holders = append(holders, p.self())
	}
	return holders, mode
}

// probeHolders asks those that failed whether they are back.
func (p *process) probeHolders() {
	for _, h := range p.w.hosts {
		if p.shunned[h.index] {
			p.tell(h.name, p.w.timing.Holder, func(q *process, reply func(error)) { reply(q.takes(true)) }, func(err error) {
				p.shunned[h.index] = p.shunned[h.index] && err != nil && p.seesAlive(h.self())
			})
		}
	}
}

// gathering is a request to all the holders of a log.
type gathering struct {
	replies []journal.Reply
	heard   []bool
	then    func(journal.Result)
}

func (p *process) gather(holders []journal.Holder, limit time.Duration, serve func(*process, func(journal.Reply)), then func(journal.Result), each func(journal.Reply)) *gathering {
	g := &gathering{make([]journal.Reply, len(holders)), make([]bool, len(holders)), then}
	for i, h := range holders {
		call(p, p.w.host(h.Name).process, limit, serve, func(r journal.Reply, err error) {
			if r.Err = cmp.Or(err, r.Err); each != nil {
				each(r)
			}
			g.hear(i, r)
		})
	}
	return g
}

func (g *gathering) hear(holder int, r journal.Reply) {
	if g.heard[holder] {
		return
	}
	if g.replies[holder], g.heard[holder] = r, true; !slices.Contains(g.heard, false) {
		g.then(journal.Result{Replies: g.replies})
	}
}

func (g *gathering) giveUp(holder int) { g.hear(holder, journal.Reply{Err: errGivenUp}) }

// seal does not wait long for a holder once another has a copy that will do, if commands are waiting or it seems dead.
func (p *process) seal(a *journal.Action, then func(journal.Result)) {
	r, wanted := a.Record, max(a.Number, a.Record.Last)
	var g *gathering
	g = p.gather(r.Holders, p.w.timing.Holder, func(q *process, reply func(journal.Reply)) { q.survey(a, reply) }, then, func(reply journal.Reply) {
		if reply.Synced && (wanted == 0 && reply.Condition == journal.Whole || wanted != 0 && reply.Last-wanted <= 1) {
			p.after(p.w.timing.Retry, func() {
				for i, h := range r.Holders {
					if a.Number == 0 || r.Last == 0 || !p.seesAlive(h) {
						g.giveUp(i)
					}
				}
			})
		}
	})
}

// sources lists the holders of a log, best first.
func (p *process) sources(r *journal.Record) []journal.Holder {
	rank := func(h journal.Holder) int {
		switch {
		case p.shunned[p.w.host(h.Name).index]:
			return 2
		case h.Name == p.name:
			return 0
		case p.seesAlive(h):
			return 1
		}
		return 3
	}
	return slices.SortedStableFunc(slices.Values(r.Holders), func(a, b journal.Holder) int { return rank(a) - rank(b) })
}

// readFrom has a holder read from its store.
func (p *process) readFrom(h journal.Holder, read func(*logstore.Store) ([]byte, error), then func([]byte, error)) {
	type answer struct {
		bytes []byte
		err   error
	}
	call(p, p.w.host(h.Name).process, p.w.timing.Holder, func(q *process, reply func(answer)) {
		var a answer
		a.err = q.withStore(func(s *logstore.Store) (err error) {
			a.bytes, err = read(s)
			return err
		})
		reply(a)
	}, func(a answer, err error) { then(a.bytes, cmp.Or(err, a.err)) })
}

// lookUp asks the holders of a log for q until one answers. It fails with ErrLost if none does.
func (s *stack) lookUp(r *journal.Record, q logstore.Query, then func(found []dirtyBlock, next int64, err error)) {
	p, w := s.p, s.p.w
	var reasons []string
	var doubted []journal.Holder
	var ask func(sources []journal.Holder)
	ask = func(sources []journal.Holder) {
		if err := s.journal.Err(); err != nil {
			then(nil, 0, err)
			return
		}
		if len(sources) == 0 {
			lost := func(journal.Result) {
				then(nil, 0, fmt.Errorf("%w (%s)", journal.ErrLost, strings.Join(reasons, "; ")))
			}
			if p.gather(doubted, w.timing.Holder, func(q *process, reply func(journal.Reply)) { reply(journal.Reply{Err: q.doubt(r.Log)}) }, lost, nil); doubted == nil {
				lost(journal.Result{})
			}
			return
		}
		h := sources[0]
		p.readFrom(h, func(store *logstore.Store) ([]byte, error) { return store.Lookup(nil, r.Log, q) }, func(answer []byte, err error) {
			var found []dirtyBlock
			var next int64
			if err == nil {
				found, next, err = w.decode(r.Log, answer, q)
			}
			switch {
			case err == nil:
				then(found, next, nil)
				return
			case errors.Is(err, journal.ErrForged):
				w.tally[spoiltCopies]++
				s.say("journal: %s returns wrong bytes for log %x", h.Name, r.Log)
				s.journalDo(s.journal.Spoilt(p.clock(), r.Log, h))
				fallthrough
			case errors.Is(err, errStorage):
				doubted = append(doubted, h)
			}
			reasons = append(reasons, fmt.Sprintf("holder %s: %v", h.Name, err))
			ask(sources[1:])
		})
	}
	ask(p.sources(r))
}

func (p *process) mend(a *journal.Action, answer func(journal.Result)) {
	r, target, limit := a.Record, a.Record.Holders[a.Holder], p.w.timing.Holder
	var batches []byte
	next := a.Number
	inOrder(func(err error) { answer(journal.Result{Next: int64(next), Err: err}) },
		func(then func(error)) {
			if !a.Anew {
				then(nil)
				return
			}
			p.tell(target.Name, limit, func(q *process, reply func(error)) { reply(q.free(r.Log)) }, then)
		},
		func(then func(error)) {
			sources := slices.DeleteFunc(p.sources(r), func(h journal.Holder) bool { return h == target })
			inTurn(len(sources), func(i int, then func(error)) {
				if batches != nil {
					then(nil)
					return
				}
				p.readFrom(sources[i], func(s *logstore.Store) ([]byte, error) { return s.Fetch(nil, r.Log, a.Number, 2*segmentSize) }, func(fetched []byte, err error) {
					if err == nil {
						batches = fetched
					}
					then(nil)
				})
			}, then)
		},
		func(then func(error)) {
			if batches == nil {
				then(journal.ErrMissing)
				return
			}
			rest := batches
			for ; len(rest) > 0 && next <= a.View.Through; next++ {
				_, rest, _ = logstore.CutBatch(rest) // the model's network changes nothing
			}
			p.tell(target.Name, limit, func(q *process, reply func(error)) {
				reply(q.importAll(r.Log, a.Number, a.Flushed, batches[:len(batches)-len(rest)]))
			}, func(err error) {
				if errors.Is(err, logstore.ErrFull) || errors.Is(err, errStorage) {
					p.shunned[p.w.host(target.Name).index] = true
				} else if err == nil && next > a.View.Through {
					p.w.tally[mends]++
				}
				then(err)
			})
		})
}

func (p *process) free(id uint64) error {
	return p.withStore(func(s *logstore.Store) error { return s.Delete(id) })
}
