package volume

import (
	"errors"

	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
)

// stopWorkers is how many volumes a stopping node hands over at once.
const stopWorkers = 16

// Stop hands each volume to another node, or else closes it in order so that it
// starts warm. The node's own sessions have ended before.
func (m *Manager) Stop() error {
	m.stopping.Store(true)
	m.layers.Hurry()
	var closing errgroup.Group
	closing.SetLimit(stopWorkers)
	for _, v := range m.refresh().all() {
		closing.Go(func() error {
			err := v.stop()
			if errors.Is(err, backend.ErrUnavailable) {
				v.log.Warn("stopping without the volume's storage; its next term starts as after a crash", zap.Error(err))
				return nil
			}
			return err
		})
	}
	err := closing.Wait()
	m.mu.Lock()
	m.end()
	m.mu.Unlock()
	m.tasks.Wait()
	return err
}

func (v *volume) stop() error {
	v.control.Lock()
	defer v.control.Unlock()
	state := v.m.cluster.State()
	record, exists := v.recordIn(state)
	s := v.stack.Load()
	switch {
	case s == nil:
		return nil
	case v.readOnly || !exists || !v.mayServe(s) || s.chain.Trouble() != nil:
		v.discard(s)
		return nil
	case diskNode(state, record) == "" && v.m.cluster.Quorum():
		err := v.handAway(s)
		if err == nil {
			return nil
		}
		v.log.Debug("keeping the volume", zap.Error(err))
		if v.stack.Load() == nil && v.inheritance(s.term+1) == nil {
			return err // it failed to close
		}
	}
	h := v.inheritance(s.term + 1)
	if v.stack.Load() == s {
		if err := v.closeStack(s, nil); err != nil {
			return err
		}
		h = v.describe(s, succession{})
		h.Versions = s.chain.EndTerm()
		if note := v.closed(s); note != nil && v.m.cluster.Quorum() {
			// Without the note the next term takes the layers as after a crash.
			_ = v.amend(v.m.leaseContext(), s.term, func(tx *catalog.Tx, record *catalog.Volume) error {
				note(tx, record)
				return nil
			})
		}
	}
	if err := v.save(h); err != nil {
		v.log.Warn("the cache will start cold", zap.Error(err))
	}
	return nil
}
