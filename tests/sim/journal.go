package main

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/journal"
	"github.com/cardd/cardd/internal/leaf/fault"
)

var journalTiming = journal.DefaultTiming()

func optionsOf(record *catalog.Volume) journal.Options {
	return journal.Options{WriteBack: record.Settings.Write == "back", FlushToPeers: record.Settings.Flush == "peers"}
}

func extentOf(block int, v value) journal.Extent {
	off := int64(block * blockBytes)
	return journal.Extent{Off: off, End: off + blockBytes, Data: binary.BigEndian.AppendUint32(nil, uint32(v))}
}

func blockOf(e journal.Extent) (int, value) {
	return int(e.Off / blockBytes), value(binary.BigEndian.Uint32(e.Data))
}

// A stack is its journal's journal.Node.

func (s *stack) Dirty() int64      { return 0 }
func (s *stack) Charge(int64) bool { return true }
func (s *stack) Refund(int64)      {}

func (s *stack) Propose() *journal.Record {
	holders, w := s.p.candidates(), s.p.w
	if len(holders) == 0 {
		return nil
	}
	if len(holders) < 2 {
		holders = append(holders, journal.Holder{Name: s.p.name})
	}
	w.logsBegun = append(w.logsBegun, w.now)
	return &journal.Record{Term: s.term, Log: uint64(len(w.logsBegun)), Holders: holders, Owner: s.p.name}
}

func (s *stack) Review(r *journal.Record) (gone, better bool) {
	gone = slices.ContainsFunc(r.Holders, func(h journal.Holder) bool { return !s.p.catalog.Nodes[h.Name].Live })
	return gone, r.Holders[1].Name == s.p.name && len(s.p.candidates()) > 1
}

func (p *process) candidates() (holders []journal.Holder) {
	for i := range p.w.hosts {
		h := p.w.hosts[(p.index+i)%len(p.w.hosts)]
		if h != p.host && len(holders) < 2 && p.catalog.Nodes[h.name].Live && p.shunned[h.index] <= p.w.now {
			holders = append(holders, journal.Holder{Name: h.name})
		}
	}
	return holders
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
		p.soon(func() {
			if a.Op == journal.Done {
				s.requests[a.ID-1](a.Err)
				return
			}
			s.perform(&a, func(r journal.Result) { s.journalDo(s.journal.Answer(p.clock(), &a, r)) })
		})
		if a.Op == journal.Append && len(a.Changes) > 0 {
			p.w.ambush.spring(p)
		}
	}
	p.w.tally.visit(journalStates, uint8(s.journal.State()))
	p.wakeBy(&s.journalAlarm, s.journal.Deadline(), func() { s.journalDo(s.journal.Wake(p.clock())) })
}

func (s *stack) replay(then func(error)) {
	replay, first := journal.NewReplay(s.term)
	var carryOut func([]journal.Action)
	carryOut = func(actions []journal.Action) {
		s.p.w.tally.visit(replayStates, uint8(replay.State()))
		for _, a := range slices.Clone(actions) {
			switch s.sayJournal(&a); a.Op {
			case journal.Done:
				if a.Err == nil {
					s.journal = journal.NewOwner(s.p.clock(), s, journalTiming, s.options)
				}
				then(a.Err)
				return
			case journal.Destage:
				s.p.w.tally[replays]++
				s.p.w.ambush.release()
			}
			s.perform(&a, func(r journal.Result) { carryOut(replay.Answer(&a, r)) })
		}
	}
	carryOut(first)
}

func (s *stack) perform(a *journal.Action, answer func(journal.Result)) {
	p := s.p
	done := func(err error) { answer(journal.Result{Err: err}) }
	switch a.Op {
	case journal.Shun:
		p.shunned[p.w.host(a.Record.Holders[a.Holder].Name).index] = p.w.now + 2*journalTiming.Holder
	case journal.Forget:
		delete(p.finished, a.Record.Log)
	case journal.Bequeath:
		p.finished[a.Record.Log] = true
	case journal.Note:
		p.finished[a.Record.Log] = true
		done(nil)
	case journal.KeepRemains:
		for _, b := range journal.RemainsOf(a.Changes) {
			_ = p.hold(a.Record.Remains().Log, b) // it is a new log
		}
	case journal.WriteThrough:
		block, v := blockOf(a.Change)
		s.writeBlock(block, v, done)
	case journal.FlushDisk:
		s.flushLayer(s.chain[0], done)
	case journal.Destage:
		inTurn(len(a.Changes)+1, func(i int, then func(error)) {
			if s.journal != nil && s.journal.Err() != nil {
				then(s.journal.Err())
			} else if i == len(a.Changes) {
				s.flushLayer(s.chain[0], then)
			} else {
				block, v := blockOf(a.Changes[i])
				s.writeBlock(block, v, then)
			}
		}, done)
	case journal.Append, journal.Seal, journal.Release:
		p.askHolders(a, answer)
	case journal.Fetch:
		call(p, p.w.host(a.Record.Holders[a.Holder].Name).process, journalTiming.Holder, func(q *process, reply func(journal.Result)) {
			reply(q.fetch(a.Record.Log, a.Number))
		}, func(r journal.Result, err error) {
			r.Err = errors.Join(r.Err, err)
			answer(r)
		})
	case journal.LookUp:
		p.editRecord(s.name, func(old *journal.Record) (*journal.Record, error) {
			if old != nil && p.finished[old.Log] {
				return journal.EraseFinished(old, old.Log), nil
			}
			return old, nil
		}, func(err error) { answer(journal.Result{Err: err, Record: p.w.recordIn(p.catalog, s.name)}) })
	case journal.Enter, journal.Erase, journal.EraseReplayed, journal.MarkLost:
		p.editRecord(s.name, a.Edit, done)
	default:
		panic(fmt.Sprintf("no shell for %v", a))
	}
}

func (w *world) recordIn(state *catalog.State, volume string) *journal.Record {
	if blob := state.Blobs[volume]; blob != nil {
		return w.records[binary.BigEndian.Uint32(blob)]
	}
	return nil
}

func (p *process) editRecord(volume string, edit func(*journal.Record) (*journal.Record, error), then func(error)) {
	w := p.w
	p.update(journalTiming.Catalog, func(tx *catalog.Tx) error {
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
