package layer

import (
	"context"
	"math"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
)

// Stored counts the bytes of data in the sealed layer chain[0], from its tables.
func (s *Store) Stored(ctx context.Context, chain []catalog.Layer) (int64, error) {
	return s.count(ctx, chain, func(e *shared, off int64) (int64, int64, error) { return e.storedIn(off, math.MaxInt64) })
}

// Hidden counts the bytes of data in chain[1] that the sealed layer chain[0] hides.
func (s *Store) Hidden(ctx context.Context, chain []catalog.Layer) (int64, error) {
	return s.count(ctx, chain, func(e *shared, off int64) (int64, int64, error) { return e.hides(e.parent.image, off) })
}

// Hides is one step of Hidden for the open top: it covers run bytes from off.
func (c *Chain) Hides(off int64) (run, hidden int64, err error) {
	return c.view[0].hides(c.view[1].image, off)
}

func (s *Store) count(ctx context.Context, chain []catalog.Layer, step func(*shared, int64) (run, counted int64, err error)) (total int64, err error) {
	entry, err := s.acquire(chain)
	if err != nil {
		return 0, err
	}
	defer s.release(entry)
	for off, run, counted := int64(0), int64(0), int64(0); off < entry.view.Size() && err == nil; off, total = off+run, total+counted {
		if run, counted, err = step(entry, off); err == nil {
			err = ctx.Err()
		}
	}
	return total, err
}

func (i *image) hides(below *image, off int64) (run, hidden int64, err error) {
	run, held, err := i.holds(off, i.view.Size()-off)
	if err != nil || !held {
		return run, 0, err
	}
	return below.storedIn(off, run)
}

// storedIn looks at the first run bytes of a range, and says how many of them take space in this layer.
func (i *image) storedIn(off, length int64) (run, stored int64, err error) {
	left := i.view.Size() - off
	if left <= 0 {
		return length, 0, nil
	}
	run, held, err := i.holds(off, min(length, left))
	if mapper, knows := i.view.(backend.Mapper); knows && held && err == nil {
		run, held, err = mapper.Mapped(off, run)
	}
	if !held {
		return run, 0, err
	}
	return run, run, err
}
