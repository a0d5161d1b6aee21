package backup

import (
	"cmp"
	"context"
	"sync"

	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	"github.com/cardd/cardd/internal/leaf/pagebuf"
)

// Verify reads from the store all that a backup needs, and checks each chunk
// against its hash. It notes damage in the store, so that new backups do not build on it.
func (r *Repository) Verify(ctx context.Context, info Info, progress Progress) error {
	v, id, manifest, err := r.open(ctx, info.ID)
	if err == nil {
		if _, err := v.readRecord(ctx, v.keyObject()); err != nil {
			return err
		}
		_, err = v.readRecord(ctx, id.record(startedRecord))
	}
	if err == nil {
		err = r.verifyTree(ctx, v.reader(), manifest, progress)
	}
	if err == nil || isDamage(err) {
		note := v.clearDamage
		if err != nil {
			note = v.noteDamage
		}
		if failure := note(ctx, id); failure != nil {
			r.log.Warn("the store has not taken the result of a verification", zap.String("backup", info.Name()), zap.Error(failure))
		}
	}
	return err
}

func (r *Repository) verifyTree(ctx context.Context, reader *reader, manifest record, progress Progress) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(leavesAtOnce)
	total := manifest.Info.Data
	var mu sync.Mutex
	var done int64
	var visit func(l link, level int) error
	visit = func(l link, level int) error {
		if l.empty() {
			return nil
		}
		n, err := reader.node(ctx, l.ref, level)
		if err == nil {
			_, err = reader.table(ctx, l.ref.pack)
		}
		for i := 0; err == nil && i < len(n.links); i++ {
			err = visit(n.links[i], level-1)
		}
		if err == nil && level == 0 {
			group.Go(func() error {
				err := r.verifyLeaf(ctx, reader, n)
				mu.Lock()
				defer mu.Unlock()
				done = min(done+l.blocks*blockSize, total)
				progress.report(done, total)
				return err
			})
		}
		return cmp.Or(err, ctx.Err())
	}
	progress.report(0, total)
	err := visit(manifest.Root, rootLevel)
	return cmp.Or(group.Wait(), err)
}

func (r *Repository) verifyLeaf(ctx context.Context, reader *reader, leaf *node) error {
	buffer := pagebuf.Get(leafSize)
	defer buffer.Release()
	var chunks []*wanted
	stored := 0
	for i := range leaf.chunks {
		c := &leaf.chunks[i]
		for _, p := range c.pieces {
			if _, err := reader.table(ctx, p.ref.pack); err != nil {
				return err
			}
			stored += int(p.ref.length)
		}
		if len(c.pieces) > 0 {
			chunks = append(chunks, &wanted{chunk: c, data: buffer.Bytes[i*chunkSize:][:chunkSize]})
		}
	}
	if err := r.Pace(ctx, stored); err != nil {
		return err
	}
	reader.read(ctx, chunks)
	hasher := reader.keys.hasher()
	for _, w := range chunks {
		if w.err != nil {
			return w.err
		}
		if hasher.sum(w.data) != w.chunk.hash {
			return &damage{w.chunk.pieces[0].ref.pack.String(), "holds a chunk that does not match its hash"}
		}
	}
	return nil
}
