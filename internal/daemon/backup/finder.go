package backup

import (
	"context"
	"math"
	"sync/atomic"

	"golang.org/x/sync/errgroup"
)

// The sample is of the upper nodes of all backups, as far down as these allow.
// With a base few chunks are looked up, and fewer packs are worth reading.
const (
	maxSampledNodes                  = 8 << 10
	maxSampledPacks, packsBesideBase = 512, 32
)

// finder looks for chunks in other backups. It has a sample of their hashes,
// and after a hit follows that backup, since equal data comes in long runs.
type finder struct {
	maker *maker
	// backups has the newest first.
	backups []*run

	sample *memo[struct{}, map[uint64]spot]
	kept   *memo[runID, bool]
	guide  atomic.Pointer[spot]
}

func newFinder(m *maker) *finder {
	return &finder{maker: m, sample: newMemo[struct{}](1, one[map[uint64]spot]), kept: newMemo[runID](math.MaxInt, one[bool])}
}

// spot is a chunk of a backup. In the guide its number is relative to the chunk that is sought.
type spot struct {
	backup *run
	number int64
}

// keep reports whether the backup's data may be used, which it then may until the run ends.
func (f *finder) keep(ctx context.Context, backup *run) (bool, error) {
	return f.kept.get(backup.id, func() (bool, error) {
		now, err := f.maker.pin(ctx, backup.id, record{Root: backup.Root})
		return err == nil && now.whole(), err
	})
}

// find returns a chunk with the hash, or else the one that the guide has in
// its place, which may be empty.
func (f *finder) find(ctx context.Context, hash digest, number int64) (like *chunk, err error) {
	sample, err := f.sample.get(struct{}{}, func() (map[uint64]spot, error) { return f.takeSample(ctx) })
	if like = new(chunk); err != nil {
		return nil, err
	}
	if guide := f.guide.Load(); guide != nil {
		if like, err = f.at(ctx, spot{guide.backup, number + guide.number}); err != nil || like.hash == hash {
			return like, err
		}
	}
	if hit, ok := sample[hash.hook()]; ok {
		if found, err := f.at(ctx, hit); err != nil || found.hash == hash {
			f.guide.Store(&spot{hit.backup, hit.number - number})
			return found, err
		}
	}
	return like, nil
}

func (f *finder) at(ctx context.Context, s spot) (*chunk, error) {
	if kept, err := f.keep(ctx, s.backup); !kept || s.number < 0 {
		return new(chunk), err
	}
	leaf, err := f.maker.leaf(ctx, s.backup.Root, s.number)
	if isDamage(err) {
		return new(chunk), nil
	} else if err != nil {
		return nil, err
	}
	return &leaf.chunks[childAt(0, s.number)], nil
}

func (f *finder) takeSample(ctx context.Context) (map[uint64]spot, error) {
	type branch struct {
		backup *run
		link
	}
	sample := map[uint64]spot{}
	note := func(hook uint64, at spot) {
		if _, ok := sample[hook]; !ok {
			sample[hook] = at
		}
	}
	budget := maxSampledPacks
	if f.maker.hasBase {
		budget = packsBesideBase
	}
	var next []branch
	nodes, packs := map[ref]bool{}, map[packID]bool{}
	reach := func(b branch) {
		if b.empty() {
			return
		}
		note(b.hook, spot{b.backup, b.first})
		if !nodes[b.ref] && len(nodes) < maxSampledNodes && (packs[b.ref.pack] || len(packs) < budget) {
			nodes[b.ref], packs[b.ref.pack], next = true, true, append(next, b)
		}
	}
	for _, backup := range f.backups {
		reach(branch{backup, backup.Root})
	}
	for level := rootLevel; level >= 0; level-- {
		branches := next
		next = nil
		for len(branches) > 0 {
			batch := branches[:min(len(branches), recordsAtOnce)]
			branches = branches[len(batch):]
			var group errgroup.Group
			loaded := make([]*node, len(batch))
			for i, b := range batch {
				group.Go(func() (err error) {
					// Nothing is kept yet, so a node may well be gone.
					if loaded[i], err = f.maker.node(ctx, b.ref, level); isDamage(err) {
						loaded[i], err = &node{}, nil
					}
					return err
				})
			}
			if err := group.Wait(); err != nil {
				return nil, err
			}
			for i, b := range batch {
				for _, l := range loaded[i].links {
					reach(branch{b.backup, l})
				}
				for j, c := range loaded[i].chunks {
					if len(c.pieces) > 0 {
						note(c.hash.hook(), spot{b.backup, b.first&^(fanOut-1) + int64(j)})
					}
				}
			}
		}
	}
	return sample, nil
}
