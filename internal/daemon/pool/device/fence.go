package device

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"

	"go.uber.org/zap"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/extents"
)

// enlist registers this lease's key, if the device has reservations.
func (s *session) enlist() error {
	device, ok := s.anchor.medium.(registrant)
	if !ok {
		return nil
	}
	s.key = extents.Key(s.d.cluster.State(), s.d.node, s.epoch)
	reserved, err := device.Enlist(s.key)
	if err != nil {
		return unavailable("the pool %s cannot be reserved: %s", s.d.location, err.Error())
	}
	if !reserved {
		return nil
	}
	s.registration = device
	// Linux's target shuts a host out with its former key too, until it registers again.
	if err := s.fence(""); err != nil {
		return err
	}
	if _, err := device.Enlist(s.key); err != nil {
		return unavailable("the pool %s cannot be reserved: %s", s.d.location, err.Error())
	}
	return nil
}

// delist leaves the key standing, or the last node to go would end the
// reservation that keeps lost ones out. The next fence removes it.
func (s *session) delist() {
	if s.registration != nil && !errors.Is(context.Cause(s.ctx), extents.ErrNotPool) {
		s.registration.KeepReservation()
	}
	_ = s.anchor.Close() // all that matters was flushed
}

// evictAll ends the reservation that a former pool on the device has left.
func evictAll(location string) error {
	m, err := backend.Open(location, backend.Options{})
	if err != nil {
		return err
	}
	defer m.Close()
	device, ok := m.(registrant)
	if !ok {
		return nil
	}
	own := rand.Uint64() | 1
	if reserved, err := device.Enlist(own); err != nil || !reserved {
		return err
	}
	keys, err := device.Keys()
	for _, key := range keys {
		if key != own {
			err = errors.Join(err, device.Preempt(key))
		}
	}
	if err == nil {
		_, err = device.Enlist(own)
	}
	return err
}

// fence shuts out every lease that has ended, and any node with a write to the
// layer stuck. Without reservations only the kill timer has done so.
func (s *session) fence(layer string) error {
	if s.registration == nil {
		return nil
	}
	s.fencing.Lock()
	defer s.fencing.Unlock()
	keys, err := s.registration.Keys()
	if err != nil {
		return unavailable("the keys of the pool %s cannot be read: %s", s.d.location, err.Error())
	}
	if len(extents.Victims(s.d.cluster.State(), keys, s.key, layer)) == 0 {
		return nil
	}
	state, err := s.sync() // a key may be newer than this node's catalog
	if err != nil {
		return err
	}
	for _, victim := range extents.Victims(state, keys, s.key, layer) {
		if err := s.registration.Preempt(victim); err != nil {
			return unavailable("a lost node cannot be shut out of the pool %s: %s", s.d.location, err.Error())
		}
		s.d.log.Info("preempted a reservation key", zap.String("key", fmt.Sprintf("%#x", victim)))
	}
	return nil
}
