package owner

import (
	"context"
	"sync"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/layering"
	"github.com/cardd/cardd/internal/core/readlease"
	"github.com/cardd/cardd/internal/core/routing"
	"github.com/cardd/cardd/internal/leaf/clock"
	"github.com/cardd/cardd/internal/leaf/wake"
)

// What a stack knows of the other nodes: the read leases that they hold, and
// the node leases under which they forward.

// Grant leases e to node and returns each extent's version, or nil if it cannot.
func (s *Stack) Grant(node string, e readlease.Extents) []uint64 {
	if layering.Unsettled(s.Layers) {
		return nil
	}
	now := clock.Now()
	s.leasing.Lock()
	defer s.leasing.Unlock()
	return s.grants.Grant(now, node, e)
}

// beginWrite returns once no other node serves e from its cache, and keeps it so until endWrite.
func (s *Stack) beginWrite(e readlease.Extents) {
	now := clock.Now()
	s.leasing.Lock()
	recalls := s.grants.BeginWrite(now, e)
	s.leasing.Unlock()
	if len(recalls) == 0 {
		return
	}
	var recalling sync.WaitGroup
	for _, r := range recalls {
		recalling.Go(func() {
			ctx, cancel := context.WithTimeout(context.Background(), r.Until-clock.Now())
			defer cancel()
			if s.Volume.Front.Recall(ctx, r.Node, e) != nil {
				wake.Pause(context.Background(), nil, r.Until-clock.Now())
			}
		})
	}
	recalling.Wait()
	s.leasing.Lock()
	defer s.leasing.Unlock()
	s.grants.Recalled(e)
}

func (s *Stack) endWrite(e readlease.Extents) {
	s.leasing.Lock()
	defer s.leasing.Unlock()
	s.grants.EndWrite(e)
}

// KnowsSender is AdmitSender for a caller that must not wait.
func (s *Stack) KnowsSender(node string, epoch uint64) bool {
	if !s.sending.TryRLock() { // a change in progress may wait for a recall
		return false
	}
	defer s.sending.RUnlock()
	return s.senders[node] == epoch
}

// AdmitSender reports false for a node lease that is known to be over.
func (s *Stack) AdmitSender(node string, epoch uint64) bool {
	if s.KnowsSender(node, epoch) {
		return true
	}
	if routing.Over(s.Volume.k.Cluster.State(), node, epoch) {
		return false
	}
	s.sending.Lock()
	defer s.sending.Unlock()
	admitted, lost := s.senders.Admit(node, epoch)
	if lost {
		s.Unit.DetachPort(s.Volume.k.Cluster.State().Nodes[node].Port)
	}
	return admitted
}

func (s *Stack) endedSenders(state *catalog.State) routing.Senders {
	if !s.sending.TryRLock() {
		return nil
	}
	defer s.sending.RUnlock()
	return s.senders.Ended(state)
}
