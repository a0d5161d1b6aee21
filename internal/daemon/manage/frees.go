package manage

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/layering"
	"github.com/cardd/cardd/internal/daemon/api"
)

const (
	// countPatience bounds a listing. What was counted by then is remembered for the next.
	countPatience = 10 * time.Second
	counters      = 8
)

// ListSnapshots lists the snapshots of the volumes that have or had a name, or of all, and if asked what each would free.
func (s *Service) ListSnapshots(ctx context.Context, volume string, frees bool) ([]api.ListedSnapshot, error) {
	state := s.recentState(ctx)
	view := state.Within(api.CallerOf(ctx).Scope)
	records := view.Namesakes(volume)
	if volume == "" {
		records = slices.Collect(view.Records())
	} else if _, err := volumeIn(view, volume); len(records) == 0 {
		return nil, err
	}
	// Of one name, the deleted come first, by age.
	records = slices.DeleteFunc(records, func(v catalog.Volume) bool { return len(state.SnapshotsOf(v)) == 0 })
	slices.SortFunc(records, func(a, b catalog.Volume) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), state.SnapshotsOf(a)[0].Created.Compare(state.SnapshotsOf(b)[0].Created))
	})
	listed, layers := []api.ListedSnapshot{}, []string{}
	for _, record := range records {
		for _, snapshot := range state.SnapshotsOf(record) {
			listed, layers = append(listed, listSnapshot(record, snapshot)), append(layers, snapshot.Layer)
		}
	}
	if frees {
		s.countFrees(ctx, state, layers, func(i int, frees int64) { listed[i].Frees = &frees })
	}
	return listed, nil
}

func listSnapshot(record catalog.Volume, snapshot catalog.Snapshot) api.ListedSnapshot {
	return api.ListedSnapshot{Volume: record.Name, VolumeDeleted: record.Deleted(), Labels: record.Settings.Labels, Snapshot: describeSnapshot(snapshot)}
}

// countFrees reports on those of the snapshots' layers whose tables can be read in time.
func (s *Service) countFrees(ctx context.Context, state *catalog.State, layers []string, report func(i int, frees int64)) {
	ctx, cancel := context.WithTimeout(ctx, countPatience)
	defer cancel()
	s.counts.keepOnly(state)
	yields, tops := layering.Yields(state, layers), map[string]catalog.Volume{}
	for _, v := range state.Volumes {
		tops[v.Top] = v
	}
	type count struct {
		i     int
		frees int64
		err   error
	}
	counts, work := make(chan count, len(layers)), make(chan int, len(layers))
	for i := range layers {
		work <- i
	}
	close(work)
	for range counters {
		go func() { // hung storage may hold it beyond the listing
			for i := range work {
				frees, err := s.frees(ctx, state, yields[i], tops)
				counts <- count{i, frees, err}
			}
		}()
	}
	for range layers {
		select {
		case c := <-counts:
			if c.err == nil {
				report(c.i, c.frees)
			}
		case <-ctx.Done():
			return
		}
	}
}

func (s *Service) frees(ctx context.Context, state *catalog.State, y catalog.Yield, tops map[string]catalog.Volume) (total int64, err error) {
	for _, dropped := range y.Dropped {
		if !dropped.Created { // a user's file stays
			continue
		}
		stored, err := s.counts.of(countKey{dropped.ID, dropped.Fingerprint, "", ""}, func() (int64, error) {
			return s.layers.Stored(ctx, state.Chain(dropped.ID))
		})
		if total += stored; err != nil {
			return 0, err
		}
	}
	var hidden int64
	switch upper, lower, writer := y.Merged, state.Layers[y.Merged.Parent], tops[y.Merged.ID]; {
	case upper.ID == "":
	case upper.Sealed:
		hidden, err = s.counts.of(countKey{upper.ID, upper.Fingerprint, lower.ID, lower.Fingerprint}, func() (int64, error) {
			return s.layers.Hidden(ctx, state.Chain(upper.ID))
		})
	case state.Owned(writer) && writer.Owner != "":
		var got answer
		got, err = s.at(ctx, writer.Owner, call{Op: opHidden, Volume: writer.Name, Layer: &lower}, nil)
		hidden = got.Total
	default:
		err = api.ErrUnavailable
	}
	return total + hidden, err
}

// countKey is a sealed layer, and for the count of what it hides, its parent.
type countKey struct{ layer, fingerprint, parent, parentFingerprint string }

// sealedCounts remembers what takes a pass over a layer's tables.
type sealedCounts struct {
	mu    sync.Mutex
	known map[countKey]int64
}

func (c *sealedCounts) of(key countKey, count func() (int64, error)) (int64, error) {
	c.mu.Lock()
	bytes, known := c.known[key]
	c.mu.Unlock()
	if known {
		return bytes, nil
	}
	bytes, err := count()
	if err == nil {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.known[key] = bytes
	}
	return bytes, err
}

// keepOnly comes before of.
func (c *sealedCounts) keepOnly(state *catalog.State) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.known == nil {
		c.known = map[countKey]int64{}
	}
	maps.DeleteFunc(c.known, func(key countKey, _ int64) bool {
		return state.Layers[key.layer].Fingerprint != key.fingerprint || state.Layers[key.parent].Fingerprint != key.parentFingerprint
	})
}
