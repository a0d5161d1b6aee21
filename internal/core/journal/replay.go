package journal

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
)

var errPartial = errors.New("it has only part of the journal")

// ReplayState is where a Replay stands.
type ReplayState uint8

// The states of a Replay.
const (
	// LookingUp reads the volume's record.
	LookingUp ReplayState = iota
	// Sealing ends the log on its holders, and learns how far each copy goes.
	Sealing
	// Proving reads a copy's last batch. Where to start comes from that, not from the holder's word.
	Proving
	// Fetching reads the batches that the disk may lack.
	Fetching
	// Writing puts their net effect on the disk.
	Writing
	// Clearing takes the log out of the catalog.
	Clearing
	// Freeing releases it on its holders.
	Freeing
	// Marking records that no copy can be read, so that an operator can accept it.
	Marking
	// Replayed and Failed follow Done.
	Replayed
	Failed
)

func (s ReplayState) String() string {
	return [...]string{"looking up", "sealing", "proving", "fetching", "writing", "clearing", "freeing", "marking", "replayed", "failed"}[s]
}

// Replay finishes the log that the catalog names for a volume, if any. It can
// be dropped and begun anew at any point: it writes only the log's net effect,
// and nobody reads the disk before the record is gone.
//
//	LookingUp --> Sealing --> Proving --> Fetching --> Writing --> Clearing --> Freeing --> Replayed
//	                 ^           ^--next copy--'          ^
//	                 '--remains--no copy left--accepted---'
//	                                  '--> Marking --> Failed
//
// It waits for one answer at a time, and never for time to pass. A shell that
// gives up must drop it, since a failed Seal or Fetch counts against the holder.
type Replay struct {
	term    uint64
	state   ReplayState
	call    uint64
	actions []Action

	// source is the log being read: that of record, or its remains.
	record, source *Record
	// copies are those not yet ruled out, longest first. proven is the last batch known to be genuine.
	copies       []sealedCopy
	proven, next uint64
	changes      Extents
	reasons      []string
	lost         error
}

type sealedCopy struct {
	holder int
	last   uint64
}

// NewReplay begins the replay by the owner of term. Actions are good until the next Answer.
func NewReplay(term uint64) (*Replay, []Action) {
	p := &Replay{term: term}
	p.ask(LookingUp, Action{Op: LookUp})
	return p, p.actions
}

// State returns the current state.
func (p *Replay) State() ReplayState { return p.state }

// Answer gives the result of an action. One that comes again is ignored.
func (p *Replay) Answer(a *Action, r Result) []Action {
	p.actions = p.actions[:0]
	if a.call != p.call {
		return nil
	}
	switch p.state {
	case LookingUp:
		p.found(r.Record, r.Err)
	case Sealing:
		p.sealed(r.Replies)
	case Proving, Fetching:
		p.fetched(r.Batches, r.Err)
	case Writing:
		if !p.fails("replaying the journal", r.Err) {
			p.ask(Clearing, Action{Op: EraseReplayed, Record: p.record})
		}
	case Clearing:
		if !p.fails("recording the journal's replay", r.Err) {
			p.ask(Freeing, Action{Op: Release, Record: p.record, Err: p.lost})
		}
	case Freeing:
		p.finish(nil)
	case Marking:
		if !p.fails("recording that the journal is out of reach", r.Err) {
			p.finish(p.lost)
		}
	}
	return p.actions
}

func (p *Replay) found(record *Record, err error) {
	switch {
	case err != nil || record == nil:
		p.finish(err)
	case record.Term > p.term:
		p.finish(ErrSuperseded)
	default:
		p.record = record
		p.seal(record)
	}
}

func (p *Replay) seal(source *Record) {
	p.source, p.proven = source, 0
	p.ask(Sealing, Action{Op: Seal, Record: source})
}

func (p *Replay) sealed(replies []Reply) {
	for i, r := range replies {
		if r.Err != nil {
			p.blame(i, r.Err)
		} else {
			p.copies = append(p.copies, sealedCopy{i, r.Last})
		}
	}
	slices.SortStableFunc(p.copies, func(a, b sealedCopy) int { return cmp.Compare(b.last, a.last) })
	p.choose()
}

// choose reads the longest copy that is left.
func (p *Replay) choose() {
	// Part of a log is never replayed: the disk may be ahead of it.
	p.changes = nil
	switch {
	case len(p.copies) == 0:
		p.exhausted()
	// Honest copies differ by at most the one batch that was in flight.
	case p.copies[0].last+1 < p.proven:
		p.ruleOut(ErrForged)
	default:
		p.fetch(Proving, p.copies[0].last)
	}
}

func (p *Replay) fetch(state ReplayState, number uint64) {
	p.next = number
	p.ask(state, Action{Op: Fetch, Record: p.source, Holder: p.copies[0].holder, Batch: Batch{Number: number}})
}

func (p *Replay) fetched(batches []Batch, err error) {
	last := p.copies[0].last
	switch {
	case err != nil:
		p.ruleOut(err)
	case p.state == Proving && p.source != p.record && len(batches[0].Changes) > 0:
		p.ruleOut(errPartial)
	case p.state == Proving:
		p.proven = max(p.proven, last)
		p.fetch(Fetching, batches[0].Flushed+1)
	default:
		for _, b := range batches {
			for _, e := range b.Changes {
				p.changes = p.changes.With(e)
			}
		}
		if next := p.next + uint64(len(batches)); next <= last {
			p.fetch(Fetching, next)
			return
		}
		p.lost = nil
		p.ask(Writing, Action{Op: Destage, Record: p.record, Batch: Batch{Changes: p.changes}})
	}
}

func (p *Replay) ruleOut(err error) {
	p.blame(p.copies[0].holder, err)
	p.copies = p.copies[1:]
	p.choose()
}

func (p *Replay) blame(holder int, err error) {
	switch {
	case errors.Is(err, ErrForged):
		p.actions = append(p.actions, Action{Op: Accuse, Record: p.source, Holder: holder})
	case errors.Is(err, ErrMissing):
		err = ErrMissing
	}
	p.reasons = append(p.reasons, fmt.Sprintf("holder %s: %v", p.source.Holders[holder].Name, err))
}

// exhausted goes on when no copy of the source can be read.
func (p *Replay) exhausted() {
	if p.source == p.record {
		p.lost = fmt.Errorf("%w (%s): bring a holder back, or give up the latest writes with `cardd volume recover NAME --accept-loss`",
			ErrLost, strings.Join(p.reasons, "; "))
	}
	switch {
	case p.source == p.record && p.record.Owner != "":
		p.seal(p.record.Remains())
	case p.record.Accepted:
		p.ask(Writing, Action{Op: Destage, Record: p.record})
	case p.record.Lost:
		p.finish(p.lost)
	default:
		p.ask(Marking, Action{Op: MarkLost, Record: p.record})
	}
}

func (p *Replay) fails(doing string, err error) bool {
	if err != nil {
		p.finish(fmt.Errorf("%s: %w", doing, err))
	}
	return err != nil
}

func (p *Replay) finish(err error) {
	if err != nil {
		p.ask(Failed, Action{Op: Done, Err: err})
	} else {
		p.ask(Replayed, Action{Op: Done})
	}
}

func (p *Replay) ask(state ReplayState, a Action) {
	p.call++
	p.state, a.call = state, p.call
	p.actions = append(p.actions, a)
}
