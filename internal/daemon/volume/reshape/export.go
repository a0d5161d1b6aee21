package reshape

import (
	"context"
	"errors"

	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/transfer"
	"github.com/cardd/cardd/internal/daemon/volume/owner"
)

// Export writes a volume, or its named snapshot, to a new file.
func (r *Reshaper) Export(ctx context.Context, name, snapshot, path, format string, progress api.Progress) error {
	return r.readWhole(ctx, name, snapshot, func(disk transfer.Readable, confirm func() error) error {
		return r.k.Layers.WriteCopy(path, format, disk, func(done, total int64) error {
			if progress(done, total); done == total {
				return confirm()
			}
			return ctx.Err()
		})
	})
}

// Send copies a volume, or its named snapshot, to a sink.
func (r *Reshaper) Send(ctx context.Context, name, snapshot string, to transfer.Sink) error {
	return r.readWhole(ctx, name, snapshot, func(disk transfer.Readable, confirm func() error) error {
		if err := transfer.Send(to, transfer.Scan(disk), func(_, _ int64) error { return ctx.Err() }); err != nil {
			return err
		}
		return confirm()
	})
}

// reading reads a disk. What it has read counts only if confirm then succeeds.
type reading = func(disk transfer.Readable, confirm func() error) error

// readWhole runs read on contents that do not change, and again if the volume's term ends meanwhile.
func (r *Reshaper) readWhole(ctx context.Context, name, snapshot string, read reading) error {
	if snapshot != "" {
		return r.readSnapshot(ctx, name, snapshot, read)
	}
	return r.repeat(ctx, name, func(s *owner.Stack) error {
		disk, begun, running := s.Contents()
		err := errWritten
		if running == 0 {
			err = read(&stillVolume{ctx, s, disk, begun}, ctx.Err)
		}
		if errors.Is(err, errWritten) {
			return api.Errorf(api.ErrConflict, "volume %s was written during the export; take a snapshot and export %s@SNAPSHOT", name, name)
		}
		return err
	})
}

func (r *Reshaper) readSnapshot(ctx context.Context, name, snapshot string, read reading) error {
	state := r.k.CatchUp(ctx).State.Within(api.CallerOf(ctx).Scope)
	_, found, exists := state.FindSnapshot(name, snapshot)
	if !exists {
		return api.Errorf(api.ErrNotFound, "volume %s has no snapshot %s", name, snapshot)
	}
	disk, err := r.k.Layers.OpenSnapshot(found.Layer, found.Size)
	if err != nil {
		return err
	}
	return read(disk, func() error {
		ctx, cancel := context.WithTimeout(ctx, owner.CatalogTimeout)
		defer cancel()
		if err := r.k.Cluster.Sync(ctx); err != nil {
			return err
		}
		return disk.Confirm(r.k.Cluster.State())
	})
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
