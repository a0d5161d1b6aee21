package reshape

import (
	"context"
	"fmt"
	"slices"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/layering"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/layer"
	"github.com/cardd/cardd/internal/daemon/volume/owner"
)

// Verify reads every byte of the sealed layers of a volume and its snapshots,
// and compares each with its digest. A layer that has none gets one.
func (r *Reshaper) Verify(ctx context.Context, name string, progress api.Progress) error {
	state := r.k.CatchUp(ctx).State
	record := state.Within(api.CallerOf(ctx).Scope).Volumes[name]
	var sealed []catalog.Layer
	var done, total int64
	for _, head := range state.Heads(record) {
		for _, l := range state.Chain(head) {
			if l.Sealed && !l.Merging && !l.InBackup() && !slices.Contains(sealed, l) {
				sealed, total = append(sealed, l), total+l.Size
			}
		}
	}
	for _, l := range sealed {
		end := done + l.Size
		err := r.verifyLayer(ctx, state.Chain(l.ID), record, func(bytes int64) error {
			done = min(done+bytes, end)
			progress(done, total)
			return ctx.Err()
		})
		// A merge may have written or removed it meanwhile.
		if was := state.Chain(l.ID); err != nil && layering.Same(was, r.k.CatchUp(ctx).State.Chain(l.ID)) {
			return err
		}
		done = end
		progress(done, total)
	}
	return ctx.Err()
}

func (r *Reshaper) verifyLayer(ctx context.Context, chain []catalog.Layer, record catalog.Volume, step func(int64) error) error {
	checked := chain[0]
	changed := func(err error) error {
		return api.Errorf(api.ErrConflict, "%w; put the original back, or accept this one with `cardd volume recover %s --accept-loss`", err, record.Name)
	}
	digest, err := r.k.Layers.Digest(chain, step)
	switch {
	case err != nil:
		return err
	case checked.Stamp.Digest == digest:
	case checked.Stamp.Digest != "":
		err = fmt.Errorf("%s: %w: its SHA-256 is %s, and the layer's is %s", checked.Backend, layer.ErrReplaced, digest, checked.Stamp.Digest)
	case checked.Stamp.Rest.Modified == "":
		// Nothing else remembers what a device or an export held before.
		err = r.k.Layers.CompareCached(r.k.Cache, chain, owner.CacheOptions(&record), step)
	}
	spoilt := layer.Mismatch(err)
	if err != nil && !spoilt {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, owner.CatalogTimeout)
	defer cancel()
	noted := r.k.Cluster.Update(ctx, func(tx *catalog.Tx) error {
		if now := tx.Layers[checked.ID]; tx.Upgraded() && now.Fingerprint == checked.Fingerprint && !now.Merging {
			if now.Stamp.Spoilt = spoilt; !spoilt {
				now.Stamp.Digest = digest
			}
			tx.PutLayer(now)
		}
		return nil
	})
	if spoilt {
		return changed(err)
	}
	return noted
}
