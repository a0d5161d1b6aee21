package volume

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/cluster"
)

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

// Snapshot seals a volume's top layer under a name, and opens a new one.
func (m *Manager) Snapshot(ctx context.Context, name, snapshot string) error {
	return m.exclusively(ctx, name, func(v *volume, s *stack, record catalog.Volume) error {
		if _, exists := m.cluster.State().Snapshot(record, snapshot); exists {
			return nil
		}
		if len(s.layers) >= catalog.MaxChain {
			return api.Errorf(api.ErrConflict, "volume %s has %d layers, the most allowed; delete snapshots or flatten it", name, len(s.layers))
		}
		if err := v.checkSettled(s); err != nil {
			return err
		}
		top, err := m.layers.NewTop(name, s.layers[0], record.Size)
		if err != nil {
			return err
		}
		var fingerprint string
		err = v.endTerm(s, succession{
			to: m.name, seals: true,
			closed: func() (err error) {
				if fingerprint, err = m.layers.Fingerprint(s.layers[0]); err != nil {
					return fmt.Errorf("seal %s: %w", s.layers[0].Backend, err)
				}
				return nil
			},
			change: func(tx *catalog.Tx, record *catalog.Volume) error {
				return seal(tx, record, top, snapshot, fingerprint)
			},
		})
		if err != nil && !errors.Is(err, cluster.ErrUnknownOutcome) && m.cluster.State().Layers[top.ID].ID == "" {
			_ = m.layers.Remove(top) // it is empty, and nothing names it
		}
		return err
	})
}

// seal makes the volume's top layer a snapshot, and lays top over it.
func seal(tx *catalog.Tx, record *catalog.Volume, top catalog.Layer, snapshot, fingerprint string) error {
	if record.Top != top.Parent {
		return api.Errorf(api.ErrConflict, "the layers of %s changed during the snapshot; try again", record.Name)
	}
	sealed := tx.Layers[record.Top]
	sealed.Sealed, sealed.Fingerprint = true, fingerprint
	if tx.Upgraded() {
		sealed.Stamp.Cover = top.ID
	}
	tx.PutLayer(sealed)
	tx.PutLayer(top)
	record.Top = top.ID
	tx.PutSnapshot(*record, catalog.Snapshot{Name: snapshot, Layer: sealed.ID, Size: record.Size, Created: time.Now().UTC()})
	return nil
}
