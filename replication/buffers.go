package replication

import (
	"cmp"
	"context"
	"fmt"
	"io"

	"github.com/cardd/cardd/internal/leaf/placement"
)

// PutBuffer stores a value on volunteers, in place of any under the same key.
// Reliability is "low", "medium" or "high", the default; if the volunteers
// cannot meet it, the error is ErrUnavailable.
func (b *Bank) PutBuffer(ctx context.Context, key, reliability string, body io.Reader) error {
	level, err := placement.ParseLevel(cmp.Or(reliability, placement.High.String()))
	if err != nil {
		return fmt.Errorf("%w: %w", ErrInvalid, err)
	}
	return b.buffers.Put(ctx, key, level, body)
}

// GetBuffer returns a value that any node stored.
func (b *Bank) GetBuffer(ctx context.Context, key string) ([]byte, error) {
	return b.buffers.Get(ctx, key)
}

// DeleteBuffer removes a value that any node stored.
func (b *Bank) DeleteBuffer(ctx context.Context, key string) error {
	return b.buffers.Delete(ctx, key)
}
