package manage

import (
	"cmp"
	"context"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/layer"
)

const (
	maxDiffRanges = 1 << 18
	// diffParts are compared side by side, since each piece of a table is a wait for storage.
	diffParts = 8
	// firstLook is how far ahead the tables are read after a change. It doubles
	// over what is alike, so that the cost follows the data and not the size.
	firstLook = 16 << 20
)

// Diff covers every byte in which two snapshots differ. Past its end, one counts as zeros.
func (s *Service) Diff(ctx context.Context, from, to string) (api.Diff, error) {
	state, err := s.state(ctx)
	if err != nil {
		return api.Diff{}, err
	}
	var ends [2]catalog.Snapshot
	for i, source := range []string{from, to} {
		volume, name, _ := strings.Cut(source, "@")
		if volume == "" || name == "" {
			return api.Diff{}, api.Errorf(api.ErrInvalid, "%.200q names no snapshot; write VOLUME@SNAPSHOT", source)
		}
		if _, ends[i], err = findSnapshot(visible(ctx, state), volume, name); err != nil {
			return api.Diff{}, err
		}
	}
	small, large := ends[0], ends[1]
	if small.Size > large.Size {
		small, large = large, small
	}
	// Opened too, so that a layer that is missing is an error, and no empty answer.
	other, err := s.layers.OpenSnapshot(small.Layer, small.Size)
	if err != nil {
		return api.Diff{}, Classify(err)
	}
	own, err := s.layers.OpenSnapshot(large.Layer, large.Size)
	if err != nil {
		return api.Diff{}, Classify(err)
	}
	ranges, err := compare(ctx, own, small)
	if err == nil {
		state, err = s.state(ctx)
	}
	if err != nil {
		return api.Diff{}, Classify(err)
	}
	return api.Diff{Ranges: ranges}, cmp.Or(own.Confirm(state), other.Confirm(state))
}

func compare(ctx context.Context, large *layer.Snapshot, small catalog.Snapshot) ([]api.Range, error) {
	var parts [diffParts]cover
	comparing, ctx := errgroup.WithContext(ctx)
	step := (large.Size()/diffParts/firstLook + 1) * firstLook
	for i := range int64(diffParts) {
		parts[i].limit = maxDiffRanges
		comparing.Go(func() error { return comparePart(ctx, large, small, i*step, min((i+1)*step, large.Size()), &parts[i]) })
	}
	err := comparing.Wait()
	all := cover{ranges: []api.Range{}, limit: maxDiffRanges}
	for _, part := range parts {
		for _, r := range part.ranges {
			all.add(r.Offset, r.Length)
		}
	}
	return all.ranges, err
}

func comparePart(ctx context.Context, large *layer.Snapshot, small catalog.Snapshot, off, end int64, changed *cover) (err error) {
	for look := int64(firstLook); off < end; {
		var run int64
		var differs bool
		if off < small.Size {
			run, differs, err = large.Differs(small.Layer, off, min(look, end-off, small.Size-off))
		} else {
			run, differs, err = large.Mapped(off, min(look, end-off))
		}
		if err := cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		if differs {
			changed.add(off, run)
		}
		off, look = off+run, max(firstLook, 2*run)
	}
	return nil
}

// cover gathers ranges in order. To stay within limit, it joins those that lie closest.
type cover struct {
	ranges []api.Range
	limit  int
	// gap is the longest that is joined over.
	gap int64
}

func (c *cover) add(off, length int64) {
	for c.join(off, length); len(c.ranges) > c.limit; {
		all := c.ranges
		c.ranges, c.gap = all[:0], max(2*c.gap, 512)
		for _, r := range all {
			c.join(r.Offset, r.Length)
		}
	}
}

func (c *cover) join(off, length int64) {
	if n := len(c.ranges); n > 0 && off-c.ranges[n-1].Offset-c.ranges[n-1].Length <= c.gap {
		c.ranges[n-1].Length = off + length - c.ranges[n-1].Offset
	} else {
		c.ranges = append(c.ranges, api.Range{Offset: off, Length: length})
	}
}
