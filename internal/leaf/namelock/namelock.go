// Package namelock lets work on one name take turns.
package namelock

import (
	"context"
	"hash/maphash"

	"github.com/cardd/cardd/internal/leaf/rangelock"
)

var seed = maphash.MakeSeed()

// Table keeps nothing for a name that nobody holds. Its zero value is ready.
type Table struct{ ranges rangelock.Table }

// Lock waits for the name, or for the end of ctx.
func (t *Table) Lock(ctx context.Context, name string) (unlock func(), _ error) {
	at, claim := int64(maphash.String(seed, name)>>2), new(rangelock.Claim)
	if !t.ranges.LockWith(ctx, claim, at, at+1) {
		claim.Unlock()
		return nil, ctx.Err()
	}
	return claim.Unlock, nil
}
