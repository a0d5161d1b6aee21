package journal

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

var (
	errPartial  = errors.New("it has only part of the journal")
	errRebooted = errors.New("its host went down, so it may lack the last writes")
)

// maxReseals is how often a replay asks again for a sync that is slow. One that fails must not keep the volume offline.
const maxReseals = 4

// ReplayState is where a Replay stands.
type ReplayState uint8

// The states of a Replay.
const (
	// LookingUp reads the volume's record.
	LookingUp ReplayState = iota
	// Sealing ends a log on its holders, and learns how far each copy goes.
	Sealing
	// Proving reads the last batch of a copy without an index. Where to start comes from that, not from the holder's word.
	Proving
	// Fetching reads its batches that the disk may lack.
	Fetching
	// Writing puts their net effect on the disk.
	Writing
	// Pinning records the last batch of each log that has dirty data, and drops the others.
	Pinning
	// Freeing releases those on their holders.
	Freeing
	// Marking records that no copy of a log will do, so that an operator can accept it.
	Marking
	// Replayed and Failed follow Done.
	Replayed
	Failed
)

func (s ReplayState) String() string {
	return [...]string{"looking up", "sealing", "proving", "fetching", "writing", "pinning", "freeing", "marking", "replayed", "failed"}[s]
}

// Replay takes over the logs that the catalog names for a volume, if any. It
// reads no data from a log that a holder has an index of: the Owner serves from
// that as it drains it. Any other log is small, and goes to the disk first.
//
//	LookingUp --> Sealing, for each log --> Pinning --> Freeing --> Replayed
//	               |  |        ^--------------.
//	               |  '--> Proving --> Fetching --> Writing
//	               '--no copy will do--> Marking --> Failed
//
// It can be dropped and begun anew at any point. It waits for one answer at a
// time, and never for time to pass. A shell that gives up must drop it, since
// a failed Seal or Fetch counts against the holder.
type Replay struct {
	term    uint64
	state   ReplayState
	call    uint64
	actions []Action

	// record is the volume's. left has its logs that are yet to be decided, oldest first, and replies is for the first.
	record  *Record
	left    []*Record
	replies []Reply
	reseals int
	// logs are kept, and dropped has the actions that free the others.
	logs    []foundLog
	dropped []Action
	reasons []string
	lost    error
	restore
}

// foundLog is a log with dirty data, and what its sound holders say of it.
type foundLog struct {
	record *Record
	sound  []Holder
	Summary
}

// NewReplay begins the replay by the owner of term. Actions are good until the next Answer.
func NewReplay(term uint64) (*Replay, []Action) {
	p := &Replay{term: term}
	p.ask(LookingUp, Action{Op: LookUp})
	return p, p.actions
}

// State returns the current state.
func (p *Replay) State() ReplayState { return p.state }

// GivenUp is why data was lost, if the replay went on because an operator had accepted that.
func (p *Replay) GivenUp() error { return p.lost }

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
			p.drop()
		}
	case Pinning, Freeing:
		if p.state == Freeing || !p.fails("recording the journal's replay", r.Err) {
			p.free()
		}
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
		p.record, p.left = record, record.Logs()
		p.next()
	}
}

// next goes on with the next log, or else pins those that are kept.
func (p *Replay) next() {
	if p.reasons = nil; len(p.left) > 0 {
		p.seal(p.left[0])
		return
	}
	expected, kept := &expectation{term: p.term, seen: p.record}, []*Record{}
	for _, l := range p.logs {
		kept, expected.kept = append(kept, l.record), append(expected.kept, l.record.Log)
	}
	p.ask(Pinning, Action{Op: Enter, Record: stack(p.term, kept), expected: expected})
}

func (p *Replay) seal(source *Record) {
	p.restore = restore{source: source}
	p.ask(Sealing, Action{Op: Seal, Record: source})
}

func (p *Replay) sealed(replies []Reply) {
	log := p.left[0]
	if p.source == log {
		p.replies = replies
		switch last := p.lastOf(log); {
		case last == 0:
		// A pin that no synced copy reaches would turn a power loss into a lost log.
		case log.Flush == ToJournal && log.Last == 0 && p.reseals < maxReseals && p.longest(func(r Reply) bool { return r.Synced && r.supplies(last) }) == 0:
			p.reseals++
			p.seal(log)
			return
		default:
			p.keep(last)
			return
		}
	}
	for i, r := range replies {
		switch {
		case r.Err != nil:
			p.blame(i, r.Err)
		case !p.source.Indexes(p.source.Holders[i]):
			p.copies = append(p.copies, sealedCopy{i, r.Last})
		case r.Condition == Rebooted:
			p.blame(i, errRebooted)
		default:
			p.blame(i, errPartial)
		}
	}
	p.beginRestore()
}

// longest is the last batch of the longest indexed copy that passes, or zero.
func (p *Replay) longest(passes func(Reply) bool) (last uint64) {
	for i, r := range p.replies {
		if log := p.left[0]; r.Err == nil && log.Indexes(log.Holders[i]) && passes(r) {
			last = max(last, r.Last)
		}
	}
	return last
}

// lastOf decides where the log ends, or returns zero if no indexed copy will do.
func (p *Replay) lastOf(log *Record) uint64 {
	if log.Last != 0 {
		return min(log.Last, p.longest(func(r Reply) bool { return r.supplies(log.Last) }))
	}
	// Whole copies differ by at most the batch in flight. Without it, all of them serve.
	if last := p.longest(func(r Reply) bool { return r.Condition == Whole }); last != 0 {
		if shorter := p.longest(func(r Reply) bool { return r.Condition == Whole && r.Last == last-1 }); shorter != 0 {
			return shorter
		}
		return last
	}
	// A holder that does not answer may have the writes that were not flushed too.
	silent := slices.ContainsFunc(p.replies, func(r Reply) bool { return r.Err != nil && !errors.Is(r.Err, ErrMissing) })
	if silent || !p.keptFlushed(log) {
		return 0
	}
	return p.longest(func(r Reply) bool { return r.Condition == Rebooted })
}

// keptFlushed reports whether a copy of a log that is not pinned has surely kept every flushed write over a power loss.
func (p *Replay) keptFlushed(log *Record) bool {
	for i, r := range p.replies {
		if r.Err == nil && r.Condition == Rebooted && log.Syncs(log.Holders[i]) {
			return log.Flush == ToJournal && log.Last == 0
		}
	}
	return false
}

// keep leaves the log, up to batch last, for the Owner.
func (p *Replay) keep(last uint64) {
	found := foundLog{record: p.left[0].pinned(last), Summary: Summary{Dirty: End}}
	for i, h := range found.record.Holders {
		r := p.replies[i]
		if !r.supplies(last) {
			continue
		}
		if found.sound = append(found.sound, h); found.record.Indexes(h) {
			found.Flushed, found.Dirty = max(found.Flushed, r.Flushed), min(found.Dirty, r.Dirty)
			found.Age, found.Synced = max(found.Age, r.Age), found.Synced || r.Synced
		}
	}
	if found.Dirty == 0 || found.Flushed >= last {
		p.drop()
		return
	}
	p.logs, p.left = append(p.logs, found), p.left[1:]
	p.next()
}

// drop is for a log that the disk does not need.
func (p *Replay) drop() {
	p.dropped, p.left = append(p.dropped, Action{Op: Release, Record: p.left[0]}), p.left[1:]
	p.next()
}

func (p *Replay) free() {
	if len(p.dropped) == 0 {
		p.finish(nil)
		return
	}
	p.ask(Freeing, p.dropped[0])
	p.dropped = p.dropped[1:]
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

// exhausted goes on when no copy of the source will do.
func (p *Replay) exhausted() {
	log := p.left[0]
	if slices.ContainsFunc(p.replies, func(r Reply) bool { return errors.Is(r.Err, ErrLoading) }) {
		p.finish(fmt.Errorf("waiting for the journal (%s): %w", strings.Join(p.reasons, "; "), ErrLoading))
		return
	}
	if p.source == log {
		cost := "the latest writes"
		if p.keptFlushed(log) {
			cost = "only the writes that were not flushed"
		}
		p.lost = fmt.Errorf("%w (%s): bring a holder back, or give up %s with `cardd volume recover NAME --accept-loss`",
			ErrLost, strings.Join(p.reasons, "; "), cost)
	}
	// The disk may be ahead of part of a log. That matters if flushes went there.
	part := p.longest(func(Reply) bool { return log.Flush != ToDisk })
	switch {
	case p.source == log && log.Owner != "" && log.Indexing == NoIndex:
		p.seal(log.Remains())
	case p.record.Accepted && part != 0:
		p.keep(part)
	case p.record.Accepted:
		p.drop()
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
