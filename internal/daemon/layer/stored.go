package layer

import (
	"context"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/layering"
)

// Stored counts the bytes of data in the sealed layer chain[0], from its tables.
func (s *Store) Stored(ctx context.Context, chain []catalog.Layer) (int64, error) {
	entry, err := s.acquire(chain)
	if err != nil {
		return 0, err
	}
	defer s.release(entry)
	return sum(ctx, entry.view.Size(), entry.stores, layering.Unlimited)
}

// Hidden counts the bytes of data in chain[1] that the sealed layer chain[0] hides.
func (s *Store) Hidden(ctx context.Context, chain []catalog.Layer) (int64, error) {
	entry, err := s.acquire(chain)
	if err != nil {
		return 0, err
	}
	defer s.release(entry)
	return Pair{upper: entry.image, lower: entry.parent.image, size: entry.view.Size()}.Hidden(ctx)
}

// Hidden counts the bytes of data in the lower layer that the upper one hides.
func (p Pair) Hidden(ctx context.Context) (int64, error) {
	return sum(ctx, p.size, p.hidden, layering.Unlimited)
}

// sum counts the data that find sees in the first size bytes, until it exceeds limit.
func sum(ctx context.Context, size int64, find finder, limit int64) (total int64, err error) {
	for off := int64(0); off < size && total <= limit && ctx.Err() == nil; {
		run, found, err := find(off, size-off)
		if err != nil {
			return 0, err
		}
		if off += run; found == data {
			total += run
		}
	}
	return total, ctx.Err()
}
