package volume

import (
	"context"
	"errors"

	"github.com/cardd/cardd/internal/core/catalog"
)

// The operations here run on the node that has the volume open, and fail with
// ErrNotHere on any other.

// find catches up first, since the node that asks may have just changed the catalog.
func (m *Manager) find(ctx context.Context, name string) (*volume, error) {
	v := m.catchUp(ctx).byName[name]
	if v == nil {
		return nil, ErrNotHere
	}
	return v, nil
}

// exclusively runs work while nothing else can close or restructure the volume.
func (v *volume) exclusively(work func(s *stack, record catalog.Volume) error) error {
	v.control.Lock()
	defer v.control.Unlock()
	v.settle()
	s := v.stack.Load()
	if s == nil {
		return errors.Join(ErrNotHere, v.trouble())
	}
	defer v.settle()
	return work(s, v.m.cluster.State().Volumes[v.name])
}

func (m *Manager) exclusively(ctx context.Context, name string, work func(v *volume, s *stack, record catalog.Volume) error) error {
	v, err := m.find(ctx, name)
	if err != nil {
		return err
	}
	return v.exclusively(func(s *stack, record catalog.Volume) error { return work(v, s, record) })
}

// Move hands a volume to node. With pin it stays there whatever its I/O does.
func (m *Manager) Move(ctx context.Context, name, node string, pin bool) error {
	return m.exclusively(ctx, name, func(v *volume, s *stack, record catalog.Volume) error {
		next := succession{to: node, dwell: manualDwell, manual: true, announce: true, change: func(_ *catalog.Tx, record *catalog.Volume) error {
			record.Pinned = pin
			return nil
		}}
		if node == m.name {
			return v.endTerm(s, next)
		}
		return v.handOver(s, next)
	})
}

// Settle returns once the volume is served here as the catalog now describes it.
func (m *Manager) Settle(ctx context.Context, name string) error {
	return m.exclusively(ctx, name, func(*volume, *stack, catalog.Volume) error { return nil })
}
