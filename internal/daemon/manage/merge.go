package manage

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/layering"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/volume/reshape"
)

// briefMerge is how long a command waits for merges that it has not asked for.
const briefMerge = 5 * time.Second

// DeleteSnapshot forgets a snapshot. Its layer is merged in the background, and
// with a progress to tell, this waits while that gets on.
func (s *Service) DeleteSnapshot(ctx context.Context, volume, name string, progress api.Progress) error {
	var beneath []catalog.Layer
	scope := api.CallerOf(ctx).Scope
	err := s.collect(ctx, func(tx *catalog.Tx) error {
		view := tx.Within(scope)
		record, snapshot, exists := view.FindSnapshot(volume, name)
		switch {
		case exists:
			beneath = tx.Chain(snapshot.Layer)
			tx.DeleteSnapshot(record, name)
		case beneath != nil: // an earlier try has got through, or another command
		case len(view.Namesakes(volume)) == 0:
			_, err := volumeIn(view, volume)
			return err
		default:
			return api.Errorf(api.ErrNotFound, "volume %s has no snapshot %q; `cardd snapshot list` shows them", volume, name)
		}
		return nil
	})
	if err == nil && progress != nil {
		s.awaitMerges(ctx, volume, beneath, progress)
	}
	return err
}

// awaitMerges returns when the merges of a volume, and of some layers, are done or get no further.
func (s *Service) awaitMerges(ctx context.Context, volume string, layers []catalog.Layer, progress api.Progress) {
	var last api.Merge
	for since := time.Now(); time.Since(since) < ownerPatience && ctx.Err() == nil; {
		changed, state := s.cluster.Changed(), s.cluster.State()
		uppers := s.mergingLayers(state, volume, layers)
		if len(uppers) == 0 {
			break
		}
		select {
		case <-changed:
			since = time.Now()
			continue
		case <-time.After(pollInterval):
		}
		asking, cancel := context.WithTimeout(ctx, describeTimeout)
		answers, _ := s.atAll(asking, call{Op: opMerges})
		cancel()
		now := foremost(uppers, answers)
		if now.Waiting != "" {
			break
		}
		if now != last && now.Total > 0 {
			last, since = now, time.Now()
			progress(now.Done, now.Total)
		}
	}
	_ = s.collect(asNode(ctx), nil) // or else it is done in the background
}

func (s *Service) awaitMergesBriefly(ctx context.Context, volume string) {
	ctx, cancel := context.WithTimeout(ctx, briefMerge)
	defer cancel()
	s.awaitMerges(ctx, volume, nil, func(_, _ int64) {})
}

// checkUnmixed fails while a merge is bringing a volume's newer data into its user's own file,
// or is about to bring all of it. The file outlives the volume, and would be of no one moment.
func checkUnmixed(state *catalog.State, record catalog.Volume) error {
	chain := state.Chain(state.Volumes[record.Name].Top)
	i := slices.IndexFunc(chain, func(l catalog.Layer) bool { return !l.Created && l.Backend == record.Origin })
	if i <= 0 {
		return nil
	}
	due := len(state.SnapshotsOf(record)) == 0 && slices.ContainsFunc(layering.Pending(state), func(m layering.Merge) bool { return m.Volume == record.Name })
	if own := chain[i]; own.Merging || own.Returning || due {
		return api.Errorf(api.ErrConflict, "a merge is bringing the data of volume %s back into %s; wait until `cardd volume show %[1]s` no longer shows it, "+
			"or give up on that file with `cardd volume flatten %[1]s`", record.Name, own.Backend)
	}
	return nil
}

// mergingLayers gives the kind of each merge of a volume, or of some layers, by its upper layer's ID.
func (s *Service) mergingLayers(state *catalog.State, volume string, layers []catalog.Layer) map[string]string {
	uppers := map[string]string{}
	if record := state.Volumes[volume]; layering.Returning(state, record) {
		uppers[record.Top] = api.KindMerge
	}
	for _, m := range s.volumes.Pending(state) {
		if !m.Lower.InBackup() && (m.Volume == volume || slices.ContainsFunc(layers, func(l catalog.Layer) bool { return l.ID == m.Lower.ID })) {
			uppers[m.Upper.ID] = api.KindMerge
		}
	}
	return uppers
}

// foremost is the one of some merges that says most: one that runs, then one that is yet to, then one that waits.
func foremost(kinds map[string]string, answers map[string]answer) (best api.Merge) {
	rank := func(m api.Merge) int {
		switch {
		case m.Kind == "":
			return 0
		case m.Waiting != "":
			return 1
		case m.Total == 0:
			return 2
		}
		return 3
	}
	for _, upper := range slices.Sorted(maps.Keys(kinds)) {
		m := api.Merge{Kind: kinds[upper]}
		for _, got := range answers {
			if reported := got.Merges[upper]; reported.Kind == m.Kind {
				m = reported
			}
		}
		if rank(m) > rank(best) {
			best = m
		}
	}
	return best
}

// describeMerge is nil unless a copy between the volume's layers runs, or is to.
func (s *Service) describeMerge(state *catalog.State, record catalog.Volume, answers map[string]answer) *api.Merge {
	kinds := s.mergingLayers(state, record.Name, nil)
	if record.Flattening {
		kinds = map[string]string{record.Top: api.KindFlatten}
	}
	for _, m := range s.volumes.Pending(state) {
		if m.Lower.InBackup() && !record.Flattening && state.Beneath(m.Upper.ID, record.Top) {
			kinds = map[string]string{m.Upper.ID: reshape.KindOf(m)}
		}
	}
	if len(kinds) == 0 {
		return nil
	}
	return new(foremost(kinds, answers))
}

// Flatten makes a volume independent of the layers beneath it. It goes on if the caller leaves.
func (s *Service) Flatten(ctx context.Context, name string, progress api.Progress) error {
	_, record, err := s.findWritable(ctx, name)
	if err == nil {
		err = s.update(ctx, layering.Flatten{Volume: name, VolumeID: record.ID, Wanted: true}.Apply)
	}
	if err == nil {
		_, err = s.atOwner(ctx, call{Op: opFlatten, Volume: name}, progress)
	}
	if err != nil {
		return err
	}
	return s.collect(ctx, nil)
}

// RunMerges does this node's share of the merges until ctx ends.
func (s *Service) RunMerges(ctx context.Context) {
	s.volumes.RunMerges(ctx, func(ctx context.Context) {
		go func() { _ = s.collect(ctx, nil) }() // hung storage must not delay a stop, and the leader tries again
	})
}
