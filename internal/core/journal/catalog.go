package journal

import (
	"errors"
	"fmt"
	"slices"
)

// enter brings the catalog up to the stack, and lets go of finished logs that it has never heard of.
func (o *Owner) enter() {
	if !o.entering.free(o.now) {
		return
	}
	// After a failure the catalog may have the old stack or the new.
	differs := o.entering.fault != nil
	for _, l := range slices.Clone(o.logs) {
		switch {
		case l.finished() && l.entered == nil && !differs:
			o.retire(l)
		case l.finished(), l.ready && l.record != l.entered:
			differs = true
		}
	}
	if !differs {
		return
	}
	expected := &expectation{term: o.term}
	o.offered = nil
	for _, l := range o.logs {
		if l.ready && !l.finished() {
			o.offered = append(o.offered, l.record)
			if l.entered != nil {
				expected.kept = append(expected.kept, l.record.Log)
			}
		}
	}
	o.entering.call = o.ask(Action{Op: Enter, Record: stack(o.term, o.offered), expected: expected})
}

func (o *Owner) entered(err error) {
	o.entering.call = 0
	if errors.Is(err, ErrSuperseded) {
		o.stop(ErrSuperseded)
		return
	}
	if err != nil {
		if o.open != nil && o.open.entered == nil {
			o.end(fmt.Errorf("the catalog cannot record the journal's holders: %w", err))
		}
		o.retry(&o.entering, "recording the journal in the catalog", err)
		return
	}
	o.entering.fault = nil
	for _, l := range slices.Clone(o.logs) {
		i := slices.IndexFunc(o.offered, func(r *Record) bool { return r.Log == l.record.Log })
		switch {
		case i >= 0:
			if l.entered == nil {
				l.changedAt = o.now
			}
			l.entered = o.offered[i]
		case l.finished():
			o.retire(l)
		}
	}
}

// retire frees a log that the catalog does not name.
func (o *Owner) retire(l *log) {
	o.logs = slices.DeleteFunc(o.logs, func(other *log) bool { return other == l })
	o.retired++
	o.releasing = append(o.releasing, o.ask(Action{Op: Release, Record: l.record}))
}
