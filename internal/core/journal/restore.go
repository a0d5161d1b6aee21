package journal

import (
	"cmp"
	"slices"
)

// restore is the part of a Replay that reads a log from holders without an
// index. Such a log is always the oldest, so it can go straight to the disk.
type restore struct {
	// source is the log being read: the oldest, or its remains.
	source *Record
	// copies are those not yet ruled out, longest first. proven is the last batch known to be genuine.
	copies          []sealedCopy
	proven, fetches uint64
	changes         Extents
}

type sealedCopy struct {
	holder int
	last   uint64
}

func (p *Replay) beginRestore() {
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
	case p.copies[0].last+1 < p.proven, p.copies[0].last < p.source.Last:
		p.ruleOut(ErrForged)
	default:
		p.fetch(Proving, p.copies[0].last)
	}
}

func (p *Replay) fetch(state ReplayState, number uint64) {
	p.fetches = number
	p.ask(state, Action{Op: Fetch, Record: p.source, Holder: p.copies[0].holder, Batch: Batch{Number: number}})
}

func (p *Replay) fetched(batches []Batch, err error) {
	last := p.copies[0].last
	switch {
	case err != nil:
		p.ruleOut(err)
	case p.state == Proving && p.source != p.left[0] && len(batches[0].Changes) > 0:
		p.ruleOut(errPartial)
	case p.state == Proving:
		p.proven = max(p.proven, last)
		p.fetch(Fetching, batches[0].Flushed+1)
	default:
		for _, b := range batches {
			if b.Number > cmp.Or(p.source.Last, last) {
				break
			}
			for _, e := range b.Changes {
				p.changes = p.changes.With(e)
			}
		}
		if next := p.fetches + uint64(len(batches)); next <= last {
			p.fetch(Fetching, next)
			return
		}
		p.lost = nil
		p.ask(Writing, Action{Op: Restore, Record: p.left[0], Batch: Batch{Changes: p.changes}})
	}
}

func (p *Replay) ruleOut(err error) {
	p.blame(p.copies[0].holder, err)
	p.copies = p.copies[1:]
	p.choose()
}
