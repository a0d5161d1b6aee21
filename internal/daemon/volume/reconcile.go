package volume

import (
	"errors"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/layer"
	"github.com/cardd/cardd/internal/leaf/clock"
	"github.com/cardd/cardd/internal/leaf/sabotage"
	"github.com/cardd/cardd/replication"
)

const (
	// A volume that fails to open is tried again after a pause that doubles.
	firstRetry = 100 * time.Millisecond
	lastRetry  = 3 * time.Second
	// problemLife is how long a failure is reported if it does not recur.
	// It outlasts an attempt that hangs.
	problemLife = 15 * time.Second
)

// problem is the last reason why the volume could not be served here.
type problem struct {
	err error
	// since is when the first of this run of failures came, and at the last.
	since, at, pause time.Duration
	logged           bool
}

func (v *volume) recentProblem() *problem {
	if p := v.problem.Load(); p != nil && clock.Now()-p.at < p.pause+problemLife {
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
	next, last := &problem{err: err, since: clock.Now(), at: clock.Now(), pause: firstRetry}, v.recentProblem()
	if last != nil {
		next.since, next.pause = last.since, min(2*last.pause, lastRetry)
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
	return p != nil && clock.Now() < p.at+p.pause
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
	case !v.readOnly && (!mine || record.Term != s.term) && !sabotage.NoFence, s.chain.Lost():
		return func() { v.abandon(s) }
	case s.outdated(state, record, v.m.name) && !v.resting():
		return func() { v.reopen(s) }
	case *s.tuning.Load() != tuningOf(record):
		return func() { s.tune(tuningOf(record)) }
	case record.Size > s.chain.Size():
		return func() {
			s.chain.SetSize(record.Size)
			s.unit.Resized()
		}
	case v.readOnly, s.chain.Trouble() != nil:
		return nil
	}
	return v.nextOwnerStep(state, record, s)
}

// outdated reports whether the stack must be opened anew to match the catalog.
func (s *stack) outdated(state *catalog.State, record catalog.Volume, node string) bool {
	if s.matches.Load() == state.Revision {
		return false
	}
	if key, _ := fenceKeys(state, node); s.journal != nil && key != s.fenceKey || s.signature != layer.Signature(state.Chain(record.Top)) {
		return true
	}
	s.matches.Store(state.Revision)
	return false
}

func (v *volume) nextOwnerStep(state *catalog.State, record catalog.Volume, s *stack) func() {
	if ended := s.senders.ended(state); ended != nil {
		return func() {
			for node, epoch := range ended {
				s.senders.admit(node, epoch)
			}
		}
	}
	now := clock.Now()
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
			s.follower.stay(clock.Now())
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

func (v *volume) open(state *catalog.State, record catalog.Volume) {
	from := v.inheritance(record.Term)
	s, err := v.openStack(state, record, from)
	if err == nil {
		if from != nil && from.WatchesPorts {
			v.watchesPorts.Store(true)
		}
		v.inherited.Store(nil)
		v.problem.Store(nil)
		v.health.away.Store(nil)
		v.stack.Store(s)
		v.changed.fire()
		v.log.Info("serving the volume", zap.Uint64("term", record.Term), zap.Int("layers", len(s.layers)))
		return
	}
	if errors.Is(err, backend.ErrHeldByCluster) && v.mayStepOver(state, record) {
		if err = v.stepOver(state, record); err == nil {
			return
		}
	}
	v.fail(err)
	if errors.Is(err, backend.ErrFenced) || errors.Is(err, replication.ErrJournalLost) {
		return // the same on every node
	}
	v.health.failedToOpen(clock.Now(), err)
	if heir := v.findHeir(state.Chain(record.Top)); heir != "" {
		v.leaveTo(heir, err)
		if !v.readOnly {
			v.renew(record.Term)
		}
	}
}

// renew starts a new term after one that ended here with no handover: at the
// heir, if there is one.
func (v *volume) renew(term uint64) {
	heir := v.health.takeHeir()
	err := v.amend(v.m.leaseContext(), term, func(tx *catalog.Tx, record *catalog.Volume) error {
		v.noteStuck(tx, record)
		record.FlushFailed = record.FlushFailed || tx.Upgraded() && v.health.flushOwed.Load()
		if !tx.Nodes[heir].Live || v.m.layers.Exposed(tx.Chain(record.Top)) {
			heir = v.m.name
		}
		record.Assign(tx.Nodes[heir], false)
		return nil
	})
	if err != nil && !errors.Is(err, ErrNotHere) {
		v.fail(err)
	} else if err == nil && v.m.cluster.State().Upgraded() {
		v.health.flushOwed.Store(false)
	}
}

func (v *volume) abandon(s *stack) {
	if err := s.chain.Trouble(); err != nil && v.trouble() == nil && v.mayServe(s) {
		v.fail(err)
	}
	v.stack.Store(nil)
	s.abandon()
	v.noteFlushFailure(s)
	v.log.Warn("stopped serving the volume", zap.Uint64("term", s.term))
}

// discard closes a volume that was deleted. Its file may be a user's, which stays.
func (v *volume) discard(s *stack) {
	if !v.mayServe(s) || s.chain.Trouble() != nil {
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
		err = v.endTerm(s, succession{to: v.m.name})
	}
	if err != nil && v.stack.Load() == s {
		v.fail(err)
	} else if err != nil {
		v.log.Warn("cannot reopen the volume in order", zap.Error(err))
	}
}
