package volume

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/cardd/cardd/internal/api"
	"github.com/cardd/cardd/internal/catalog"
	"github.com/cardd/cardd/internal/cluster"
	"github.com/cardd/cardd/internal/layer"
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
		next := succession{to: node, dwell: manualDwell, announce: true, change: func(_ *catalog.Tx, record *catalog.Volume) error {
			record.Pinned = pin
			return nil
		}}
		if node == m.name {
			return v.endTerm(s, next)
		}
		return v.handOver(s, next)
	})
}

// Resize grows a volume to size.
func (m *Manager) Resize(ctx context.Context, name string, size int64) error {
	return m.exclusively(ctx, name, func(v *volume, s *stack, record catalog.Volume) error {
		if size <= record.Size {
			return nil
		}
		if err := s.chain.Reserve(size); err != nil {
			return err
		}
		return v.amend(m.leaseContext(), s.term, func(tx *catalog.Tx, record *catalog.Volume) error {
			top := tx.Layers[record.Top]
			record.Size, top.Size = size, size
			tx.PutLayer(top)
			return nil
		})
	})
}

// Snapshot seals a volume's top layer under a name, and opens a new one in the
// directory pool, or if that is empty beside the old one.
func (m *Manager) Snapshot(ctx context.Context, name, snapshot, pool string) error {
	return m.exclusively(ctx, name, func(v *volume, s *stack, record catalog.Volume) error {
		if _, exists := record.Snapshot(snapshot); exists {
			return nil
		}
		if len(s.layers) >= catalog.MaxChain {
			return api.Errorf(api.ErrConflict, "volume %s has %d layers, the most allowed; delete snapshots or flatten it", name, len(s.layers))
		}
		old := s.layers[0]
		if layer.IsFile(old.Backend) && (pool == "" || old.DiskNode != "") {
			pool = filepath.Dir(old.Backend)
		}
		if pool == "" {
			return api.Errorf(api.ErrInvalid, "a snapshot of %s needs a place for a new file; set `pool` in the config", old.Backend)
		}
		top := catalog.Layer{ID: catalog.NewID(), Format: catalog.Qcow2, Parent: old.ID, Size: record.Size, DiskNode: old.DiskNode, Created: true}
		top.Backend = layer.NewPath(pool, name, top)
		if err := layer.CreateOverlay(top.Backend, top.Size, old); err != nil {
			return err
		}
		err := v.endTerm(s, succession{to: m.name, seals: true, change: sealUnder(top, snapshot)})
		if err != nil && !errors.Is(err, cluster.ErrUnknownOutcome) && m.cluster.State().Layers[top.ID].ID == "" {
			_ = os.Remove(top.Backend) // it is empty, and nothing names it
		}
		return err
	})
}

func sealUnder(top catalog.Layer, snapshot string) func(*catalog.Tx, *catalog.Volume) error {
	return func(tx *catalog.Tx, record *catalog.Volume) (err error) {
		if record.Top != top.Parent {
			return api.Errorf(api.ErrConflict, "the layers of %s changed during the snapshot; try again", record.Name)
		}
		sealed := tx.Layers[record.Top]
		if sealed.Fingerprint, err = layer.Fingerprint(sealed.Backend); err != nil {
			return fmt.Errorf("seal %s: %w", sealed.Backend, err)
		}
		sealed.Sealed = true
		tx.PutLayer(sealed)
		tx.PutLayer(top)
		record.Top = top.ID
		record.Snapshots = append(record.Snapshots[:len(record.Snapshots):len(record.Snapshots)],
			catalog.Snapshot{Name: snapshot, Layer: sealed.ID, Size: record.Size, Created: time.Now().UTC()})
		return nil
	}
}

// Settle returns once the volume is served here as the catalog now describes it.
func (m *Manager) Settle(ctx context.Context, name string) error {
	return m.exclusively(ctx, name, func(*volume, *stack, catalog.Volume) error { return nil })
}
