package owner

import (
	"cmp"
	"context"
	"iter"
	"slices"

	"github.com/cardd/cardd/coop"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/fault"
)

// Hint queues ranges for prefetch until the queue is full, and says how many it took.
func (k *Keeper) Hint(ctx context.Context, name string, ranges []api.Range) (accepted int, err error) {
	v, err := k.Find(ctx, name)
	if err != nil {
		return 0, err
	}
	s := v.Stack()
	if s == nil || !s.Enter() {
		return 0, fault.ErrNotHere
	}
	defer s.Exit()
	for accepted < len(ranges) && s.medium.prefetcher.Hint(ranges[accepted].Offset, ranges[accepted].Length) {
		accepted++
	}
	return accepted, nil
}

// Warm loads a volume, a range of it or its boot profile into the cluster's cache.
func (k *Keeper) Warm(ctx context.Context, name string, what api.Warm, progress api.Progress) error {
	v, err := k.Find(ctx, name)
	if err != nil {
		return err
	}
	s, err := v.Current(ctx)
	if err != nil {
		return err
	}
	ranges, err := warmRanges(k.Cluster.State(), name, what)
	if err != nil {
		return err
	}
	var total int64
	for _, r := range ranges {
		total += r.Length
	}
	// Closing the stack closes its prefetcher, which ends this.
	err = s.medium.prefetcher.Warm(ctx, pairs(ranges), func(done int64) { progress(done, total) })
	if err != nil && v.Stack() != s {
		return fault.ErrNotHere
	}
	return err
}

func warmRanges(state *catalog.State, name string, what api.Warm) (ranges []api.Range, err error) {
	record := state.Volumes[name]
	if what.Range != nil {
		return []api.Range{*what.Range}, nil
	}
	if !what.Profile {
		return []api.Range{{Length: record.Size}}, nil
	}
	profile := state.Blobs[catalog.ProfileKey(cmp.Or(record.Base, record.Top))]
	if profile == nil {
		return nil, api.Errorf(api.ErrNotFound, "volume %s has no boot profile; one is recorded when the first clone of its image boots", name)
	}
	recorded, err := coop.ProfileRanges(profile)
	if err != nil {
		return nil, err
	}
	for off, length := range recorded {
		ranges = append(ranges, api.Range{Offset: off, Length: min(length, record.Size-off)})
	}
	return slices.DeleteFunc(ranges, func(r api.Range) bool { return r.Length <= 0 }), nil
}

func pairs(ranges []api.Range) iter.Seq2[int64, int64] {
	return func(yield func(off, length int64) bool) {
		for _, r := range ranges {
			if !yield(r.Offset, r.Length) {
				return
			}
		}
	}
}

// DropCache forgets what this node caches of the named volume, or of all if name is empty.
func (k *Keeper) DropCache(ctx context.Context, name string) {
	volumes := k.CatchUp(ctx)
	for _, v := range volumes.ByName {
		if name == "" || name == v.Name {
			v.Front.DropCache()
		}
	}
	if name == "" {
		k.Cache.DropAll()
		k.Bank.DropAll()
	}
	for _, record := range volumes.State.Chain(volumes.State.Volumes[name].Top) {
		k.Cache.Drop(catalog.IDBytes(record.ID))
		k.Bank.Drop(catalog.IDBytes(record.ID))
	}
}
