package journal

import (
	"context"
	"fmt"

	"golang.org/x/sync/errgroup"

	"github.com/cardd/cardd/backend"
	core "github.com/cardd/cardd/internal/core/journal"
	"github.com/cardd/cardd/internal/core/logstore"
	"github.com/cardd/cardd/replication/internal/held"
)

const (
	// parallelWrites bounds one volume's writes to the disk at a time.
	parallelWrites = 32
	// destagePool is the memory that a node's volumes share for those.
	destagePool = 16 << 20
)

// destage takes a page of dirty data from a holder to the disk.
func (s *site) destage(ctx context.Context, a *core.Action) (next, cost int64, err error) {
	k := s.keeper
	page := min(held.MaxLookup, core.Share(destagePool, k.destaging.Load()))
	k.destaging.Add(page)
	defer k.destaging.Add(-page)
	changes, next, err := s.lookUp(ctx, a.Record, logstore.Query{View: a.View, UpTo: a.Number, Off: a.From, End: core.End, Limit: int(page)})
	if err == nil {
		err = applyAll(ctx, s.disk, changes)
	}
	if err != nil {
		return 0, 0, err
	}
	for _, e := range changes {
		cost += e.Cost()
		k.Destaged.Add(uint64(len(e.Data)))
	}
	return next, cost, nil
}

func apply(d backend.Disk, e core.Extent) error {
	if e.Data == nil {
		return d.Trim(e.Off, e.End-e.Off)
	}
	return d.Write(e.Data, e.Off)
}

// applyAll writes x to d. No two extents overlap, so order is free. It starts
// nothing once ctx has ended, and returns only when d is left alone.
func applyAll(ctx context.Context, d backend.Disk, x core.Extents) error {
	writes, writing := errgroup.WithContext(ctx)
	writes.SetLimit(parallelWrites)
	for len(x) > 0 && writing.Err() == nil {
		run := x[:x.Neighbours()]
		x = x[len(run):]
		writes.Go(func() error {
			e := run.Merged()
			if err := writing.Err(); err != nil {
				return err
			}
			return apply(d, e)
		})
	}
	if err := writes.Wait(); err != nil {
		return err
	}
	return ctx.Err()
}

func settle(ctx context.Context, d backend.Disk) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	if err := d.Flush(); err != nil {
		// A file that failed a flush works again only once it is reopened.
		return fmt.Errorf("%w: %w", err, backend.ErrUnavailable)
	}
	return nil
}
