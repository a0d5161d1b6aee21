package reshape

import (
	"context"
	"errors"

	"github.com/cardd/cardd/coop"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/volume/owner"
)

// Export writes a volume, or its named snapshot, to a new file.
func (r *Reshaper) Export(ctx context.Context, name, snapshot, path, format string, progress api.Progress) error {
	step := func(done, total int64) error {
		progress(done, total)
		return ctx.Err()
	}
	if snapshot != "" {
		return r.exportSnapshot(ctx, name, snapshot, path, format, step)
	}
	return r.repeat(ctx, name, func(s *owner.Stack) error {
		disk, begun, running := s.Contents()
		err := errWritten
		if running == 0 {
			err = r.k.Layers.WriteCopy(path, format, &stillVolume{ctx, s, disk, begun}, step)
		}
		if errors.Is(err, errWritten) {
			return api.Errorf(api.ErrConflict, "volume %s was written during the export; take a snapshot and export %s@SNAPSHOT", name, name)
		}
		return err
	})
}

func (r *Reshaper) exportSnapshot(ctx context.Context, name, snapshot, path, format string, step func(done, total int64) error) error {
	state := r.k.CatchUp(ctx).State
	found, exists := state.Snapshot(state.Volumes[name], snapshot)
	if !exists {
		return api.Errorf(api.ErrNotFound, "volume %s has no snapshot %s", name, snapshot)
	}
	chain, err := r.k.Layers.OpenSealed(r.k.Cache, state.Chain(found.Layer), found.Size, coop.Options{Policy: "none"})
	if err != nil {
		return err
	}
	defer chain.Close()
	return r.k.Layers.WriteCopy(path, format, chain, step)
}

var errWritten = errors.New("the volume was written")

// stillVolume reads a live volume for as long as nobody writes it.
type stillVolume struct {
	ctx     context.Context
	s       *owner.Stack
	disk    owner.Storage
	changes int64
}

func (r *stillVolume) Size() int64 { return r.s.Chain.Size() }

func (r *stillVolume) Read(p []byte, off int64) error {
	return r.still(func() error { return r.disk.Read(p, off) })
}

func (r *stillVolume) Mapped(off, length int64) (run int64, mapped bool, err error) {
	err = r.still(func() (err error) {
		run, mapped, err = r.disk.Mapped(off, length)
		return err
	})
	return run, mapped, err
}

func (r *stillVolume) still(read func() error) error {
	err := r.s.Within(r.ctx, read)
	if _, begun, _ := r.s.Contents(); err == nil && begun != r.changes {
		return errWritten
	}
	return err
}
