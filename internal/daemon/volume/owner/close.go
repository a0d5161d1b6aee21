package owner

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"time"

	"github.com/cardd/cardd/internal/core/ownership"
	"github.com/cardd/cardd/internal/core/readlease"
	"github.com/cardd/cardd/internal/leaf/wake"
)

const (
	abandonLimit    = time.Second
	maxCarriedHints = 1 << 15
)

var errAbandoned = errors.New("this node no longer serves the volume")

// close ends the stack in order: commands drained, leases recalled, data durable.
func (s *Stack) close(a ownership.Close) (*ownership.Closed, error) {
	s.Chain.Attend(false)
	s.shut()
	<-s.emptied
	s.medium.prefetcher.Close()
	if s.journal == nil {
		return nil, s.Chain.Close()
	}
	s.beginWrite(readlease.All)
	err := s.closeJournal(a)
	if err == nil {
		err = s.Chain.Flush()
	}
	if finishing, ok := a.Change.(Finishing); ok && err == nil {
		err = finishing.Last()
	}
	if err = errors.Join(err, s.Chain.Close()); err != nil || !a.Describe {
		s.Chain.Forget()
		return nil, err
	}
	return s.describe(a.Seals), nil
}

func (s *Stack) describe(seals bool) *ownership.Closed {
	k, top := s.Volume.k, s.Layers[0]
	h := &ownership.Handover{
		Fingerprint: k.Layers.FileFingerprint(top), Unit: s.Unit.Export(),
		WatchesPorts: s.Volume.WatchesPorts.Load(), Hints: s.medium.prefetcher.Unread(maxCarriedHints),
	}
	s.sending.RLock()
	h.Senders = maps.Clone(s.senders)
	s.sending.RUnlock()
	h.Senders[k.Node], _ = k.Cluster.Lease()
	closed := &ownership.Closed{Handover: h, LocalCommands: s.Local.Load(), Stamp: s.stampAtRest()}
	if !seals {
		h.Versions = s.Chain.EndTerm()
	} else if closed.Fingerprint, closed.Unsealable = k.Layers.Fingerprint(top); closed.Unsealable != nil {
		closed.Unsealable = fmt.Errorf("seal %s: %w", top.Backend, closed.Unsealable)
	}
	return closed
}

// abandon ends the stack without starting another write. Dirty data stays in
// the journal for the next owner. What is stuck ends in the background.
func (s *Stack) abandon() {
	s.shut()
	if s.journal != nil {
		s.Chain.Cut(errAbandoned, true)
	}
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		if s.journal != nil {
			s.journal.Abandon()
		}
		<-s.emptied
		s.medium.prefetcher.Close()
		_ = s.Chain.Close() // the next term takes this one as crashed
		if s.journal != nil {
			s.Chain.Forget()
		}
	}()
	wake.Pause(context.Background(), ended, abandonLimit)
}
