package volume

import (
	"context"
	"errors"

	"github.com/cardd/cardd/coop"
	"github.com/cardd/cardd/internal/daemon/api"
)

// Export writes a volume, or its named snapshot, to a new file.
func (m *Manager) Export(ctx context.Context, name, snapshot, path, format string, progress api.Progress) error {
	step := func(done, total int64) error {
		progress(done, total)
		return ctx.Err()
	}
	if snapshot != "" {
		return m.exportSnapshot(ctx, name, snapshot, path, format, step)
	}
	return m.maintain(ctx, name, func(v *volume, s *stack) error {
		source := &stillVolume{ctx: ctx, v: v, s: s, changes: s.medium.changes.Load()}
		err := errWritten
		if s.medium.writing.Load() == 0 {
			err = m.layers.WriteCopy(path, format, source, step)
		}
		if errors.Is(err, errWritten) {
			return api.Errorf(api.ErrConflict, "volume %s was written during the export; take a snapshot and export %s@SNAPSHOT", name, name)
		}
		return err
	})
}

func (m *Manager) exportSnapshot(ctx context.Context, name, snapshot, path, format string, step func(done, total int64) error) error {
	state := m.catchUp(ctx).state
	found, exists := state.Snapshot(state.Volumes[name], snapshot)
	if !exists {
		return api.Errorf(api.ErrNotFound, "volume %s has no snapshot %s", name, snapshot)
	}
	chain, err := m.layers.OpenSealed(m.cache, state.Chain(found.Layer), found.Size, coop.Options{Policy: "none"})
	if err != nil {
		return err
	}
	defer chain.Close()
	return m.layers.WriteCopy(path, format, chain, step)
}

var errWritten = errors.New("the volume was written")

// stillVolume reads a live volume for as long as nobody writes it.
type stillVolume struct {
	ctx     context.Context
	v       *volume
	s       *stack
	changes int64
}

func (r *stillVolume) Size() int64 { return r.s.chain.Size() }

func (r *stillVolume) Read(p []byte, off int64) error {
	return r.still(func() error { return r.s.medium.storage.Read(p, off) })
}

func (r *stillVolume) Mapped(off, length int64) (run int64, mapped bool, err error) {
	err = r.still(func() (err error) {
		run, mapped, err = r.s.medium.Mapped(off, length)
		return err
	})
	return run, mapped, err
}

func (r *stillVolume) still(read func() error) error {
	err := r.v.within(r.ctx, r.s, read)
	if err == nil && r.s.medium.changes.Load() != r.changes {
		return errWritten
	}
	return err
}
