package extract

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/description"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/pool"
)

// Check verifies the metadata of the pool at target against its own description.
func Check(ctx context.Context, target string) (api.PoolCheck, error) {
	from, err := pool.Offline(target)
	if err != nil {
		return api.PoolCheck{}, err
	}
	defer from.Close()
	var known pool.Known
	described, _, undescribed := describe(from, target)
	if errors.Is(undescribed, backend.ErrUnavailable) || errors.Is(undescribed, description.ErrNewer) {
		return api.PoolCheck{}, undescribed
	}
	if undescribed == nil {
		known = func() (needed, leaving []catalog.Layer) {
			for _, part := range described.Heritage {
				leaving = slices.AppendSeq(leaving, maps.Values(part.Layers))
			}
			return slices.Collect(maps.Values(described.Own.Layers)), leaving
		}
	}
	found, err := from.Audit(ctx, known)
	if undescribed != nil && (found.Layers > 0 || !errors.Is(undescribed, api.ErrNotFound)) {
		found.Problems = append(found.Problems, undescribed.Error())
	}
	return found, err
}
