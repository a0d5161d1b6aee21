package volume

import (
	"cmp"
	"context"
	"iter"
	"slices"

	"github.com/cardd/cardd/coop"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
)

// Hint queues ranges for prefetch until the queue is full, and says how many it took.
func (m *Manager) Hint(ctx context.Context, name string, ranges []api.Range) (accepted int, err error) {
	v, err := m.find(ctx, name)
	if err != nil {
		return 0, err
	}
	s := v.stack.Load()
	if s == nil || !s.gate.enter() {
		return 0, ErrNotHere
	}
	defer s.gate.exit()
	for accepted < len(ranges) && s.medium.prefetcher.Hint(ranges[accepted].Offset, ranges[accepted].Length) {
		accepted++
	}
	return accepted, nil
}

// Warm loads a volume, a range of it or its boot profile into the cluster's cache.
func (m *Manager) Warm(ctx context.Context, name string, what api.Warm, progress api.Progress) error {
	v, err := m.find(ctx, name)
	if err != nil {
		return err
	}
	s, err := v.current()
	if err != nil {
		return err
	}
	ranges, err := warmRanges(m.cluster.State(), name, what)
	if err != nil {
		return err
	}
	var total int64
	for _, r := range ranges {
		total += r.Length
	}
	// Closing the stack closes its prefetcher, which ends this.
	err = s.medium.prefetcher.Warm(ctx, pairs(ranges), func(done int64) { progress(done, total) })
	if err != nil && v.stack.Load() != s {
		return ErrNotHere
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
func (m *Manager) DropCache(ctx context.Context, name string) {
	volumes := m.catchUp(ctx)
	for _, v := range volumes.byName {
		if name == "" || name == v.name {
			v.leases.forget()
		}
	}
	if name == "" {
		m.cache.DropAll()
		m.bank.DropAll()
	}
	for _, record := range volumes.state.Chain(volumes.state.Volumes[name].Top) {
		m.cache.Drop(catalog.IDBytes(record.ID))
		m.bank.Drop(catalog.IDBytes(record.ID))
	}
}

// coversABoot tells a profile of a boot from one of a look at the partition table.
func coversABoot(profile []byte) bool {
	const smallestBoot = 8 << 20
	ranges, err := coop.ProfileRanges(profile)
	if err != nil {
		return false
	}
	var total int64
	for _, length := range ranges {
		total += length
	}
	return total >= smallestBoot
}
