package owner

import (
	"errors"
	"maps"
	"slices"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/ownership"
	"github.com/cardd/cardd/internal/core/readlease"
	"github.com/cardd/cardd/internal/core/routing"
	"github.com/cardd/cardd/internal/daemon/layer"
	"github.com/cardd/cardd/internal/leaf/sabotage"
	"github.com/cardd/cardd/target"
)

// open makes a stack as far as its chain.
func (v *Volume) open(a ownership.Open) (s *Stack, err error) {
	k, record, tuned := v.k, a.Record, v.tuningOf(v.k.Cluster.State(), a.Record)
	s = &Stack{Term: record.Term, Epoch: record.OwnerEpoch, Layers: a.Layers, Volume: v, opening: &a, senders: routing.Senders{}}
	s.emptied = make(chan struct{})
	s.tuning.Store(&tuned)
	maps.Copy(s.senders, a.From.Senders)
	if v.ReadOnly {
		s.Chain, err = k.Layers.OpenSealed(k.Cache, a.Layers, record.Size, tuned.cache)
		return s, err
	}
	if err := k.Layers.Admit(*record, a.Layers[0]); err != nil {
		return s, err
	}
	s.writer = layer.Writer{
		Term: record.Term, Fence: !sabotage.NoFence, FenceKey: a.FenceKey, FormerKey: a.FormerKey,
		Arm: func() (func(), error) { return k.Cluster.ArmFor(s.Epoch) },
		// An older node cannot step over a lock, so a paused owner must die to free it.
		StaysArmed: !k.Cluster.State().Upgraded(),
		Contested: func(layer string) bool {
			state := k.Cluster.State()
			return state.StuckOn(state.Volumes[v.Name], layer) != ""
		},
	}
	writer := s.writer
	if writer.Reclaim = a.Reclaim; a.From.Versions != nil {
		writer.Versions = a.From.VersionsFor(record.Top, k.Layers.FileFingerprint(a.Layers[0]))
	}
	s.Chain, err = k.Layers.OpenWritable(k.Cache, a.Layers, record.Size, tuned.cache, writer)
	return s, err
}

// TryLockBeneath reports whether the lock of the unsettled layer beneath the top is free.
func (s *Stack) TryLockBeneath() error { return s.Volume.k.Layers.TryLock(s.Layers[1], s.writer) }

// replay completes the stack.
func (s *Stack) replay() (err error) {
	k, record, from := s.Volume.k, s.opening.Record, s.opening.From
	s.opening, s.medium = nil, &medium{Storage: s.Chain, s: s}
	s.Chain.CountIn(&s.Volume.Traffic.Sources)
	options := s.Volume.Front.UnitOptions()
	if !s.Volume.ReadOnly {
		if err = s.Identify(); err == nil {
			s.journal, err = k.Bank.Journal(k.leaseContext(), record.ID, s.Term, s.Chain, s.tuning.Load().journal)
		}
		if err != nil {
			defer s.Chain.Forget()
			return errors.Join(err, s.Chain.Close())
		}
		s.medium.Storage = s.journal
		if options.State, options.PowerOn = from.Unit, from.Term == 0 && !record.Clean; from.Unit == nil {
			options.State = record.Reservations
		}
		options.Persist = func(reservations []byte) error { return s.Amend(ownership.Reservations(reservations)) }
		options.BeforeChange = func() func() {
			s.beginWrite(readlease.All)
			return func() { s.endWrite(readlease.All) }
		}
	}
	s.medium.prefetcher = k.Cache.NewPrefetcher(s.Chain.Size, s.Chain.Resolve)
	s.medium.prefetcher.SetAuto(s.tuning.Load().prefetch)
	if !from.Tenure.Used && slices.ContainsFunc(s.Layers, func(l catalog.Layer) bool { return l.ID == record.Base }) {
		s.medium.profiled = record.Base
	}
	if s.Unit, err = target.NewDiskUnit(s.medium, options); err != nil {
		s.abandon()
		return err
	}
	for _, hint := range from.Hints {
		s.medium.prefetcher.Hint(hint[0], hint[1])
	}
	if from.PortsChanged {
		s.Unit.PortsChanged()
	}
	if from.WatchesPorts {
		s.Volume.WatchesPorts.Store(true)
	}
	s.Chain.Attend(true)
	return nil
}
