package volume

import (
	"errors"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/catalog"
	"github.com/cardd/cardd/internal/cluster"
	"github.com/cardd/cardd/internal/layer"
	"github.com/cardd/cardd/internal/sabotage"
	"github.com/cardd/cardd/replication"
)

const (
	// A volume that fails to open is tried again after a pause that doubles.
	firstRetry = 100 * time.Millisecond
	lastRetry  = 3 * time.Second
	// problemLife is how long a failure is reported if it does not recur.
	problemLife = 5 * time.Second
)

// problem is the last reason why the volume could not be served here.
type problem struct {
	err       error
	at, pause time.Duration
	logged    bool
}

func (v *volume) recentProblem() *problem {
	if p := v.problem.Load(); p != nil && cluster.Now()-p.at < p.pause+problemLife {
		return p
	}
	return nil
}

func (v *volume) trouble() error {
	if p := v.recentProblem(); p != nil {
		return p.err
	}
	return nil
}

func (v *volume) fail(err error) {
	next, last := &problem{err: err, at: cluster.Now(), pause: firstRetry}, v.recentProblem()
	if last != nil {
		next.pause = min(2*last.pause, lastRetry)
	}
	// Another node may hold the lock for a moment, to check the file.
	next.logged = last != nil || !errors.Is(err, backend.ErrFenced)
	if next.logged && (last == nil || !last.logged || last.err.Error() != err.Error()) {
		v.log.Error("cannot serve the volume", zap.Error(err))
	}
	v.problem.Store(next)
}

// resting reports whether it is too soon after a failure to try again.
func (v *volume) resting() bool {
	p := v.problem.Load()
	return p != nil && cluster.Now() < p.at+p.pause
}

// settle brings the volume in line with the catalog. The caller holds v.control.
func (v *volume) settle() {
	for step := v.nextStep(); step != nil; step = v.nextStep() {
		step()
	}
}

// nextStep decides what the volume needs now, without doing any of it.
func (v *volume) nextStep() func() {
	state := v.m.cluster.State()
	record, exists := v.recordIn(state)
	epoch, _ := v.m.cluster.Lease()
	mine := record.Owner == v.m.name && record.OwnerEpoch == epoch && state.Owned(record) && v.leased()
	s := v.stack.Load()
	switch {
	case s == nil && (!exists || v.m.stopping.Load() || v.resting() || !v.readOnly && !mine):
		return nil
	case s == nil && !v.readOnly && record.Term <= v.spentTerm.Load():
		return func() { v.renew(record.Term) }
	case s == nil:
		return func() { v.open(state, record) }
	case !exists:
		return func() { v.discard(s) }
	case !v.readOnly && (!mine || record.Term != s.term) && !sabotage.NoFence:
		return func() { v.abandon(s) }
	case s.signature != layer.Signature(state.Chain(record.Top)) && !v.resting():
		return func() { v.reopen(s) }
	case *s.tuning.Load() != tuningOf(record):
		return func() { s.tune(tuningOf(record)) }
	case record.Size > s.chain.Size():
		return func() {
			s.chain.SetSize(record.Size)
			s.unit.Resized()
		}
	case s.medium.suspect.Load():
		return func() { v.examine(s) }
	case v.readOnly:
		return nil
	}
	return v.nextOwnerStep(state, record, s)
}

func (v *volume) nextOwnerStep(state *catalog.State, record catalog.Volume, s *stack) func() {
	if ended := s.senders.ended(state); ended != nil {
		return func() {
			for node, epoch := range ended {
				s.senders.admit(node, epoch)
			}
		}
	}
	now := cluster.Now()
	if state.Nodes[v.m.name].Draining && diskNode(state, record) == "" && !v.resting() && len(v.m.successors(v.id)) > 0 {
		return func() {
			if err := v.handAway(s); err != nil && v.stack.Load() == s {
				v.fail(err)
			}
		}
	}
	if node := s.follower.destination(now); node != "" {
		return func() {
			if v.mayFollow(node) {
				if err := v.handOver(s, succession{to: node, dwell: s.follower.nextDwell(now)}); err != nil {
					v.log.Warn("the volume cannot follow its I/O", zap.Error(err))
				}
			}
			s.follower.stay(cluster.Now())
		}
	}
	return nil
}

func (v *volume) mayFollow(node string) bool {
	state := v.m.cluster.State()
	record := state.Volumes[v.name]
	return !record.Pinned && diskNode(state, record) == "" && !state.Nodes[node].Draining && len(v.maintenance) == 0
}

// diskNode names the only node that can own the volume, if there is one.
func diskNode(state *catalog.State, record catalog.Volume) string {
	return state.Layers[record.Top].DiskNode
}

// othersMayDoBetter reports whether a backend that this node cannot reach might
// be within another's reach.
func (v *volume) othersMayDoBetter(layers []catalog.Layer) bool {
	return len(v.m.successors(v.id)) > 0 && !slices.ContainsFunc(layers, func(l catalog.Layer) bool { return l.DiskNode != "" })
}

func (v *volume) open(state *catalog.State, record catalog.Volume) {
	from := v.inheritance(record.Term)
	s, err := v.openStack(state, record, from)
	if err == nil {
		if from != nil && from.WatchesPorts {
			v.watchesPorts.Store(true)
		}
		v.inherited.Store(nil)
		v.problem.Store(nil)
		v.stack.Store(s)
		v.changed.fire()
		v.log.Info("serving the volume", zap.Uint64("term", record.Term), zap.Int("layers", len(s.layers)))
		return
	}
	v.fail(err)
	sameEverywhere := errors.Is(err, backend.ErrFenced) || errors.Is(err, replication.ErrJournalLost)
	switch {
	case sameEverywhere || !v.othersMayDoBetter(state.Chain(record.Top)):
	case v.readOnly:
		v.dropSessions()
	default:
		// If this fails the node keeps the volume, and tries again.
		_ = v.amend(v.m.leaseContext(), record.Term, func(_ *catalog.Tx, record *catalog.Volume) error {
			record.Assign(catalog.Node{}, false)
			return nil
		})
	}
}

// renew starts a new term after one that ended here with no successor.
func (v *volume) renew(term uint64) {
	err := v.amend(v.m.leaseContext(), term, func(tx *catalog.Tx, record *catalog.Volume) error {
		record.Assign(tx.Nodes[v.m.name], false)
		return nil
	})
	if err != nil && !errors.Is(err, ErrNotHere) {
		v.fail(err)
	}
}

func (v *volume) abandon(s *stack) {
	v.stack.Store(nil)
	s.abandon()
	v.log.Warn("stopped serving the volume", zap.Uint64("term", s.term))
}

// discard closes a volume that was deleted. Its file may be a user's, which stays.
func (v *volume) discard(s *stack) {
	if !v.leased() {
		v.abandon(s)
	} else if err := v.closeStack(s, nil); err != nil {
		v.log.Warn("cannot close the deleted volume in order", zap.Error(err))
	} else if !v.readOnly {
		s.chain.Forget()
	}
}

// reopen closes the stack in order, so that the next step opens the layers anew.
func (v *volume) reopen(s *stack) {
	var err error
	if v.readOnly {
		err = v.closeStack(s, nil)
	} else {
		err = v.endTerm(s, succession{to: v.m.name, broken: s.medium.suspect.Load() && !s.chain.Unsettled()})
	}
	if err != nil && v.stack.Load() == s {
		v.fail(err)
	} else if err != nil {
		v.log.Warn("cannot reopen the volume in order", zap.Error(err))
	}
}

// examine looks into an error that may mean the way to the backend is lost.
func (v *volume) examine(s *stack) {
	defer s.medium.suspect.Store(false)
	switch {
	case s.chain.Check() == nil:
	case s.chain.Unsettled() && s.chain.Flush() != nil: // only this handle can repeat its writes, once it has reconnected
	case v.m.layers.Probe(s.layers) == nil: // only the open handles are bad
		s.chain.Distrust()
		v.reopen(s)
	case v.othersMayDoBetter(s.layers) && !s.chain.Unsettled():
		s.chain.Distrust()
		v.abandon(s)
	}
}
