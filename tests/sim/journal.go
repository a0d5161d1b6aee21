package main

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/journal"
	"github.com/cardd/cardd/internal/core/logstore"
	"github.com/cardd/cardd/internal/leaf/fault"
)

func optionsOf(record *catalog.Volume) journal.Options {
	settings := &record.Settings
	return journal.Options{WriteBack: settings.Write == "back", FlushToPeers: settings.Flush == "peers", FlushToJournal: settings.Flush == "journal"}
}

// journaling is a stack's shell around its journal.Owner.
type journaling struct {
	journal      *journal.Owner
	options      journal.Options
	journalAlarm alarm
	// requests has what the Done of each calls, until it has come.
	requests []func(error)
	// running counts the actions under way. atRest runs once there is none.
	running int
	atRest  func()
	// syncing has each log's last Sync, which its Seal cuts short.
	syncing map[uint64]*gathering
	secured bool
}

// request numbers a request to the journal, whose Done calls then.
func (s *stack) request(then func(error)) (id uint64) {
	s.requests = append(s.requests, then)
	return uint64(len(s.requests))
}

// journalDo carries out what the journal.Owner asks.
func (s *stack) journalDo(actions []journal.Action) {
	p := s.p
	for _, a := range actions {
		s.sayJournal(&a)
		switch a.Op {
		case journal.Shun:
			p.shunned[p.w.host(a.Record.Holders[a.Holder].Name).index] = true
		case journal.Done:
			then := s.requests[a.ID-1]
			s.requests[a.ID-1] = nil
			p.soon(func() { then(a.Err) })
		default:
			s.running++
			p.soon(func() { s.run(&a) })
		}
		if a.Op == journal.Append && len(a.Changes) > 0 {
			p.w.ambush.spring(p)
		}
	}
	if s.atRest != nil && s.running == 0 {
		p.soon(s.atRest)
		s.atRest = nil
	}
	p.w.tally.visit(journalStates, uint8(s.journal.State()))
	p.wakeBy(&s.journalAlarm, s.journal.Deadline(), func() { s.journalDo(s.journal.Wake(p.clock())) })
}

func (s *stack) run(a *journal.Action) {
	answer := func(r journal.Result) {
		s.running--
		s.journalDo(s.journal.Answer(s.p.clock(), a, r))
	}
	// The batch of an owner that was paused has left before anything could stop it.
	if err := s.journal.Err(); err != nil && a.Op != journal.Append {
		answer(journal.Result{Err: err})
	} else {
		s.perform(a, answer)
	}
}

func (s *stack) replay(then func(error)) {
	w := s.p.w
	replay, first := journal.NewReplay(s.term)
	var surveys []survey
	var carryOut func([]journal.Action)
	carryOut = func(actions []journal.Action) {
		w.tally.visit(replayStates, uint8(replay.State()))
		a := actions[0]
		switch s.sayJournal(&a); {
		case a.Op == journal.Enter:
			w.tally[replays]++
			s.oracle.checkTakenOver(surveys, replay.GivenUp() != nil)
			w.ambush.release()
		case a.Op != journal.Done:
		case a.Err == nil:
			s.journal, s.syncing = journal.NewOwner(s.p.clock(), s, w.timing, s.options, replay), map[uint64]*gathering{}
			s.journalDo(s.journal.Wake(s.p.clock()))
			then(nil)
			return
		default:
			if errors.Is(a.Err, journal.ErrLost) {
				s.oracle.checkLost(surveys[len(surveys)-1])
			}
			then(a.Err)
			return
		}
		s.perform(&a, func(r journal.Result) {
			if a.Op == journal.Seal {
				surveys = append(surveys, survey{a.Record, r.Replies})
				s.saySurvey(surveys[len(surveys)-1])
			}
			carryOut(replay.Answer(&a, r))
		})
	}
	carryOut(first)
}

func (s *stack) perform(a *journal.Action, answer func(journal.Result)) {
	p, w := s.p, s.p.w
	done := func(err error) { answer(journal.Result{Err: err}) }
	switch a.Op {
	case journal.WriteThrough:
		block, v := w.blockOf(a.Change)
		s.writeBlock(block, v, done)
	case journal.FlushDisk:
		s.flushLayer(s.chain[0], done)
	case journal.Destage:
		p.after(w.between(0, w.scale.destage), func() { s.destage(a, answer) })
	case journal.Append:
		batch := logstore.Addition{ID: a.Record.Log, Number: a.Number, Flushed: a.Flushed, Batch: w.encode(a.Record.Log, a.Batch)}
		p.gather(a.Record.Holders, w.timing.Holder, func(q *process, reply func(journal.Reply)) {
			q.append(batch, a.Eager && a.Record.Syncs(q.self()), reply)
		}, answer, nil)
	case journal.Sync:
		s.syncing[a.Record.Log] = p.gather(a.Record.Holders, w.timing.Sync, func(q *process, reply func(journal.Reply)) {
			if a.Record.Syncs(q.self()) {
				q.syncLog(a.Record.Log, func(err error) { reply(journal.Reply{Err: err}) })
			} else {
				reply(journal.Reply{})
			}
		}, answer, nil)
	case journal.Seal:
		s.endSync(a.Record.Log)
		p.seal(a, answer)
	case journal.Release:
		s.endSync(a.Record.Log)
		p.gather(a.Record.Holders, w.timing.Retry, func(q *process, reply func(journal.Reply)) { reply(journal.Reply{Err: q.free(a.Record.Log)}) }, answer, nil)
	case journal.Mend:
		p.mend(a, answer)
	case journal.LookUp:
		p.editRecord(s.name, func(old *journal.Record) (*journal.Record, error) { return old, nil }, func(err error) {
			answer(journal.Result{Err: err, Record: w.recordIn(p.catalog, s.name)})
		})
	case journal.Enter, journal.MarkLost:
		p.editRecord(s.name, a.Edit, func(err error) {
			if err == nil && slices.ContainsFunc(a.Record.Logs(), func(l *journal.Record) bool { return l.Last != 0 }) {
				w.springBlackout(&w.cutAfterPin)
			}
			done(err)
		})
	default:
		panic(fmt.Sprintf("no shell for %v", a))
	}
}

func (s *stack) endSync(log uint64) {
	if g := s.syncing[log]; g != nil {
		delete(s.syncing, log)
		for i := range g.heard {
			g.giveUp(i)
		}
	}
}

// destage takes a page of dirty data from a holder to the disk.
func (s *stack) destage(a *journal.Action, answer func(journal.Result)) {
	w := s.p.w
	q := logstore.Query{View: a.View, UpTo: a.Number, Off: a.From, End: journal.End, Limit: int(w.scale.page * w.blockCost())}
	s.lookUp(a.Record, q, func(found []dirtyBlock, next int64, err error) {
		if err != nil {
			answer(journal.Result{Err: err})
			return
		}
		inTurn(len(found), func(i int, then func(error)) {
			if err := s.journal.Err(); err != nil {
				then(err)
				return
			}
			s.say("journal: destage %v in block %d", found[i].value, found[i].block)
			s.writeBlock(found[i].block, found[i].value, then)
		}, func(err error) { answer(journal.Result{Err: err, Next: next, Cost: int64(len(found)) * w.blockCost()}) })
	})
}

// readThrough looks for a block in the logs, newest first, and then has beneath read it.
func (s *stack) readThrough(block int, beneath func(int, func(value, error)), then func(value, error)) {
	p, w := s.p, s.p.w
	layers, retired, err := s.journal.Overlay(nil), s.journal.Retired(), s.journal.Err()
	if err != nil {
		then(0, err)
		return
	}
	off, end := w.heldAt(block), w.heldAt(block+1)
	if !slices.ContainsFunc(layers, func(l journal.Layer) bool { return p.store == nil || !p.store.Clean(l.Record.Log, l.View, off, end) }) {
		beneath(block, then)
		return
	}
	var found []dirtyBlock
	inTurn(len(layers), func(i int, then func(error)) {
		if found != nil {
			then(nil)
			return
		}
		q := logstore.Query{View: layers[i].View, UpTo: logstore.Everything, Off: off, End: end, Limit: int(w.blockCost())}
		s.lookUp(layers[i].Record, q, func(dirty []dirtyBlock, _ int64, err error) {
			found = dirty
			then(err)
		})
	}, func(err error) {
		switch {
		case s.journal.Retired() != retired || s.journal.Err() != nil:
			s.readThrough(block, beneath, then)
		case err != nil:
			s.journalDo(s.journal.Stop(p.clock(), err))
			then(0, err)
		case found != nil:
			w.tally[dirtyReads]++
			then(found[0].value, nil)
		default:
			beneath(block, then)
		}
	})
}

// lostJournal is why the journal has stopped, if that is because no holder could supply a log.
func (s *stack) lostJournal() error {
	if s.journal != nil && errors.Is(s.journal.Err(), journal.ErrLost) {
		return s.journal.Err()
	}
	return nil
}

func (w *world) recordIn(state *catalog.State, volume string) *journal.Record {
	if blob := state.Blobs[volume]; blob != nil {
		return w.records[binary.BigEndian.Uint32(blob)]
	}
	return nil
}

func (p *process) editRecord(volume string, edit func(*journal.Record) (*journal.Record, error), then func(error)) {
	w := p.w
	p.update(w.timing.Catalog, func(tx *catalog.Tx) error {
		old := w.recordIn(tx.State, volume)
		switch next, err := edit(old); {
		case err != nil || next == old:
			return err
		case next == nil:
			tx.DeleteBlob(volume)
		default:
			tx.PutBlob(volume, binary.BigEndian.AppendUint32(nil, uint32(len(w.records))))
			w.records = append(w.records, next)
		}
		return nil
	}, func(err error) {
		if errors.Is(err, fault.ErrNoQuorum) {
			err = errors.Join(err, fault.ErrUnreachable)
		}
		then(err)
	})
}
