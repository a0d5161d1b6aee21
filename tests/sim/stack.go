package main

import (
	"cmp"
	"strconv"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/coherence"
	"github.com/cardd/cardd/internal/core/layering"
	"github.com/cardd/cardd/internal/core/ownership"
	"github.com/cardd/cardd/internal/core/readlease"
	"github.com/cardd/cardd/internal/core/routing"
	"github.com/cardd/cardd/internal/leaf/sabotage"
)

// stack is a volume that is open on a node, for one term.
type stack struct {
	*volume
	term, epoch uint64
	layers      []catalog.Layer
	chain       []*layer
	guard
	ledger *coherence.Ledger

	journaling

	grants  readlease.Grants
	senders routing.Senders
	local   uint64
	// inside counts the commands that run. Once emptied is set, no more come in.
	inside  int
	emptied func()
	// turns has the writes to each block, of which the first runs.
	turns [blocks][]func()
}

func (v *volume) open(a ownership.Open, then func(error)) {
	p := v.p
	p.look(8*time.Second, func(err error) {
		if err != nil {
			then(err)
			return
		}
		s := &stack{volume: v, term: a.Record.Term, epoch: a.Record.OwnerEpoch, layers: a.Layers, chain: p.w.open(a.Layers), senders: routing.Senders{}}
		p.stacks = append(p.stacks, s)
		for node, epoch := range a.From.Senders {
			s.senders[node] = epoch
		}
		if p.w.device != nil {
			s.openHandles(func(err error) { s.begin(a, err, then) })
		} else {
			s.begin(a, s.lockLayers(a), then)
		}
	})
}

func (s *stack) lockLayers(a ownership.Open) error {
	for i, l := range a.Layers {
		if l.Unsettled {
			s.chain[i].sync() // no later flush reaches the lost owner's last writes
		}
	}
	if a.Reclaim && s.lock(s.chain[1]) != nil {
		return errLockLost
	}
	return s.lock(s.chain[0])
}

// begin completes an open, or after err undoes it.
func (s *stack) begin(a ownership.Open, err error, then func(error)) {
	if err == nil {
		if err = s.arm(); err == nil {
			s.disarm()
		}
	}
	if err != nil {
		s.closeHandles(250*ms, func(error) { then(err) })
		return
	}
	var id [16]byte
	copy(id[:], a.Record.Top)
	s.ledger, _ = s.p.versions.Open(id, s.term, blocks*blockBytes, s.p.w.rand.Uint32(), a.From.VersionsFor(a.Record.Top, s.fingerprint()))
	s.opened, s.options = s, optionsOf(a.Record)
	then(nil)
}

func (s *stack) fingerprint() string { return strconv.Itoa(s.chain[0].modified) }

func (s *stack) lease() routing.Lease { return routing.Lease(s.p.grant) }

func (s *stack) leased() bool {
	return s.p.grant.Epoch == s.epoch && s.p.grant.Valid(s.p.clock()) || sabotage.NoFence
}

func (s *stack) adjust() {
	record := s.p.catalog.Volumes[s.name]
	s.options = optionsOf(&record)
	s.journalDo(s.journal.SetOptions(s.p.clock(), s.options))
	for node, epoch := range s.senders.Ended(s.p.catalog) {
		s.senders.Admit(node, epoch)
	}
}

// exit ends a command.
func (s *stack) exit() {
	if s.inside--; s.inside == 0 && s.emptied != nil {
		s.p.soon(s.emptied)
	}
}

// shut turns commands away, and waits for those that run.
func (s *stack) shut(then func(error)) {
	s.serving, s.attended = nil, false
	if s.emptied = func() { then(nil) }; s.inside == 0 {
		s.p.soon(s.emptied)
	}
}

func (s *stack) close(a ownership.Close, then func(*ownership.Closed, error)) {
	inOrder(func(err error) {
		s.journalDo(s.journal.Stop(s.p.clock(), errClosed))
		if err == nil {
			err = s.lost
		}
		s.closeHandles(5*time.Second, func(closeErr error) {
			if err != nil || closeErr != nil || !a.Describe {
				s.endCache()
				then(nil, cmp.Or(err, closeErr))
				return
			}
			h := &ownership.Handover{Fingerprint: s.fingerprint(), Senders: s.senders}
			if !a.Seals {
				h.Versions = s.endCache()
			}
			then(&ownership.Closed{Handover: h, LocalCommands: s.local, Fingerprint: h.Fingerprint}, nil)
		})
	},
		s.shut,
		func(then func(error)) { s.recall(readlease.All, func() { then(nil) }) },
		func(then func(error)) { s.closeJournal(a, then) },
		func(then func(error)) { s.finish(a.Change, then) })
}

// finish makes the files fit a change. The daemon copies most of the data beforehand.
func (s *stack) finish(change layering.Change, then func(error)) {
	switch change.(type) {
	case layering.Absorb:
		s.copyInto(0, then)
	case layering.Uncover:
		s.copyInto(1, then)
	default:
		then(nil)
	}
}

func (s *stack) endCache() (versions []byte) {
	defer s.ledger.Release()
	return s.ledger.Handover()
}

func (s *stack) abandon(then func(error)) {
	s.shut(func(error) {})
	s.cut(errClosed)
	if s.journal != nil {
		s.journalDo(s.journal.Stop(s.p.clock(), errClosed))
	}
	s.endCache()
	s.closeHandles(250*ms, then)
}

// recall returns once no other node serves e under a read lease.
func (s *stack) recall(e readlease.Extents, then func()) {
	p := s.p
	recalls := s.grants.BeginWrite(p.clock(), e)
	left := len(recalls)
	if left == 0 {
		then()
		return
	}
	recalled := func() {
		if left--; left == 0 {
			s.grants.Recalled(e)
			then()
		}
	}
	for _, r := range recalls {
		p.w.tally[recalledLeases]++
		s.say("recalls the read lease of %s", r.Node)
		p.tell(r.Node, p.until(r.Until), func(q *process, reply func(error)) {
			q.volumes[s.oracle.index].held.Recall(e)
			reply(nil)
		}, func(err error) {
			if err != nil {
				p.at(r.Until, recalled)
			} else {
				recalled()
			}
		})
	}
}
