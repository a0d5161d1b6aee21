package volume

import (
	"context"
	"errors"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/layer"
)

// errSuperseded means that the term ended during a long operation.
var errSuperseded = errors.New("the volume was reopened")

// maintain repeats a long operation until it gets through within one term. A
// volume runs one at a time, and does not follow its I/O meanwhile.
func (m *Manager) maintain(ctx context.Context, name string, work func(v *volume, s *stack) error) error {
	v, err := m.find(ctx, name)
	if err != nil {
		return err
	}
	select {
	case v.maintenance <- struct{}{}:
		defer func() { <-v.maintenance }()
	case <-ctx.Done():
		return ctx.Err()
	}
	for {
		s, err := v.current()
		if err == nil {
			err = work(v, s)
		}
		if !errors.Is(err, errSuperseded) {
			return err
		}
	}
}

func (v *volume) current() (current *stack, err error) {
	err = v.exclusively(func(s *stack, _ catalog.Volume) error {
		current = s
		return nil
	})
	return current, err
}

// within runs one short step of a long operation as a command would run.
func (v *volume) within(ctx context.Context, s *stack, step func() error) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if !v.leased() || !s.gate.enter() {
		return errSuperseded
	}
	defer s.gate.exit()
	return step()
}

// Flatten copies all that a volume reads from lower layers into its top.
func (m *Manager) Flatten(ctx context.Context, name string, progress api.Progress) error {
	return m.maintain(ctx, name, func(v *volume, s *stack) error {
		if len(s.layers) == 1 {
			return nil
		}
		return v.absorb(ctx, s, len(s.layers)-1, "", progress)
	})
}

// Merge folds each layer of the volume that nothing names into the one above it.
// The snapshot doomed, if any, does not count, and goes together with its layer.
func (m *Manager) Merge(ctx context.Context, name, doomed string, progress api.Progress) error {
	return m.maintain(ctx, name, func(v *volume, s *stack) (err error) {
		state := m.cluster.State().Without(name, doomed)
		child, found := state.Mergeable(state.Volumes[name])
		switch {
		case !found:
			return nil
		case child.ID == s.layers[0].ID:
			err = v.absorb(ctx, s, 1, doomed, progress)
		case child.Sealed:
			err = v.rewrite(ctx, state.Chain(child.ID), doomed, progress)
		default:
			return api.Errorf(api.ErrConflict, "the layers of %s changed during the merge; try again", name)
		}
		if err == nil {
			return errSuperseded // look for the next one
		}
		return err
	})
}

// absorb takes the depth layers beneath the open one out of the chain.
func (v *volume) absorb(ctx context.Context, s *stack, depth int, doomed string, progress api.Progress) error {
	for off := int64(0); off < s.chain.Size(); progress(off, s.chain.Size()) {
		err := v.within(ctx, s, func() (err error) {
			off, err = s.chain.Absorb(off, depth)
			return err
		})
		if err != nil {
			return err
		}
	}
	var parent catalog.Layer
	if below := s.layers[1+depth:]; len(below) > 0 {
		parent = below[0]
	}
	return v.exclusively(func(current *stack, _ catalog.Volume) error {
		if current != s {
			return errSuperseded
		}
		return v.endTerm(s, succession{
			to:   v.m.name,
			last: func() error { return s.chain.Rebase(parent) },
			change: func(tx *catalog.Tx, record *catalog.Volume) error {
				top := tx.Layers[record.Top]
				if layer.Signature(tx.Chain(top.ID)) != s.signature {
					return errSuperseded
				}
				top.Parent = parent.ID
				tx.PutLayer(top)
				return dropDoomed(tx, record, doomed, s.layers[1].ID)
			},
		})
	})
}

// dropDoomed deletes the snapshot doomed, if merged was its layer.
func dropDoomed(tx *catalog.Tx, record *catalog.Volume, doomed, merged string) error {
	if snapshot, exists := tx.Snapshot(*record, doomed); !exists || snapshot.Layer != merged {
		return nil
	}
	if clones := tx.Clones(record.Name + "@" + doomed); len(clones) > 0 {
		return api.Errorf(api.ErrConflict, "%s was cloned from %s@%s meanwhile; flatten or delete it first", clones[0], record.Name, doomed)
	}
	tx.DeleteSnapshot(*record, doomed)
	return nil
}

// rewrite merges the sealed layer chain[0] with the one beneath it. Other nodes
// may be reading its file, so a new file takes its name. Old or new, over the
// old chain it reads the same, so a crash at any point leaves the volume whole.
func (v *volume) rewrite(ctx context.Context, chain []catalog.Layer, doomed string, progress api.Progress) error {
	layers := v.m.layers
	child := chain[0]
	draft, err := layers.WriteMerged(v.name, chain, func(done, total int64) error {
		progress(done, total)
		return ctx.Err()
	})
	if err != nil {
		return err
	}
	defer draft.Discard()
	// Only the owner of a term swaps the file, so two merges cannot cross.
	return v.exclusively(func(s *stack, record catalog.Volume) error {
		change := func(change func(*catalog.Tx, *catalog.Volume, *catalog.Layer) error) error {
			return v.amend(v.m.leaseContext(), s.term, func(tx *catalog.Tx, record *catalog.Volume) error {
				if layer.Signature(tx.Chain(child.ID)) != layer.Signature(chain) {
					return errSuperseded
				}
				changed := tx.Layers[child.ID]
				err := change(tx, record, &changed)
				tx.PutLayer(changed)
				return err
			})
		}
		// The merge read through an open handle, which would not notice another file at the path.
		if err := layers.Check(child); err != nil {
			return err
		}
		err := change(func(_ *catalog.Tx, _ *catalog.Volume, l *catalog.Layer) error {
			l.Merging = true
			return nil
		})
		if err == nil {
			err = draft.Replace()
		}
		if err != nil {
			return err
		}
		merged, err := layers.Accept(child)
		if err != nil {
			return err
		}
		merged.Stamp.Mark, merged.Stamp.Cover = child.Stamp.Mark, child.Stamp.Cover
		err = change(func(tx *catalog.Tx, record *catalog.Volume, l *catalog.Layer) error {
			l.Merging, l.Parent, l.Fingerprint, l.Stamp = false, chain[2].ID, merged.Fingerprint, merged.Stamp
			return dropDoomed(tx, record, doomed, chain[1].ID)
		})
		if err == nil && merged.Stamp.Cover != "" {
			v.cover(record, merged)
		}
		return err
	})
}
