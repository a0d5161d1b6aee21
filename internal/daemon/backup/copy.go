package backup

import (
	"cmp"
	"context"

	"golang.org/x/sync/errgroup"
)

const (
	leavesAtOnce  = 8
	uploadsAtOnce = 4
	// Under a bandwidth limit below this, more uploads would only make each take longer.
	fewUploadsBelow = 32 << 20
	// maxRecent bounds the chunks that a run remembers, to find them again in itself.
	maxRecent = 1 << 16
)

// step is the next part of the tree: a leaf that is being prepared, or a node of the base.
type step struct {
	level int
	start int64
	leaf  *draft
	link  link
}

// copy stores the chunks and the tree, and returns its root. Leaves are read,
// hashed and compressed several at once, and then packed in the volume's order.
func (m *maker) copy(ctx context.Context) (root link, err error) {
	var total int64
	if err := m.plan(func(_ int, _ int64, leaf *leafPlan) error {
		if leaf != nil {
			total += leaf.bytes()
		}
		return ctx.Err()
	}); err != nil {
		return link{}, err
	}
	m.progress.report(0, total)

	// A failure to read lets the uploads end, so that the next run has them.
	uploads, uploading := errgroup.WithContext(ctx)
	uploads.SetLimit(uploadsAtOnce)
	if limit := m.repository.config.Bandwidth; limit > 0 && limit < fewUploadsBelow {
		uploads.SetLimit(2)
	}
	b := &builder{
		maker: m, recent: map[digest]chunk{},
		data:  packer{vault: m.vault, uploads: uploads, id: packID{m.id, 0}},
		nodes: packer{vault: m.vault, uploads: uploads, id: packID{m.id, nodePacks}},
	}
	steps, room := make(chan step, fanOut*leavesAtOnce), make(chan struct{}, leavesAtOnce)
	group, reading := errgroup.WithContext(uploading)
	group.Go(func() error {
		defer close(steps)
		return m.plan(func(level int, start int64, plan *leafPlan) (err error) {
			next := step{level: level, start: start}
			if plan == nil {
				next.link, _, err = m.descend(reading, m.previous.Root, level, start)
			} else if err = send(reading, room, struct{}{}); err == nil {
				next.leaf = &draft{maker: m, leafPlan: plan, start: start, ready: make(chan struct{})}
				if next.leaf.arrived, err = m.arrived(reading, start); err == nil {
					group.Go(func() error { return next.leaf.prepare(reading) })
				}
			}
			if err != nil {
				return err
			}
			return send(reading, steps, next)
		})
	})
	group.Go(func() error {
		var done int64
		for next := range steps {
			if next.leaf != nil {
				select {
				case <-next.leaf.ready:
				case <-reading.Done():
					return reading.Err()
				}
			}
			if err := b.add(uploading, next); err != nil {
				return err
			}
			if next.leaf != nil {
				<-room
				done = min(done+next.leaf.bytes(), total)
				m.progress.report(done, total)
			}
		}
		return nil
	})
	if err = group.Wait(); err == nil {
		root, err = b.finish(uploading)
	}
	err = cmp.Or(uploads.Wait(), err)
	m.info.Stored = b.data.stored + b.nodes.stored + b.resumedBytes
	return root, err
}

func send[T any](ctx context.Context, to chan<- T, value T) error {
	select {
	case to <- value:
	case <-ctx.Done():
	}
	return ctx.Err()
}

// builder packs chunks, and writes each node once all that is under it is known.
type builder struct {
	*maker
	data, nodes  packer
	recent       map[digest]chunk
	resumedBytes int64
	// open has the unfinished node of each level, and starts its first chunk.
	open   [rootLevel + 1]*node
	starts [rootLevel + 1]int64
	root   link
}

func (b *builder) add(ctx context.Context, s step) (err error) {
	if s.leaf != nil {
		b.pack(ctx, s.leaf)
		if s.link, err = b.write(ctx, 0, s.start, s.leaf.node); err != nil {
			return err
		}
	}
	for level := 1; level <= rootLevel && err == nil; level++ {
		if b.open[level] != nil && s.start >= b.starts[level]+chunksUnder(level) {
			err = b.close(ctx, level)
		}
	}
	b.attach(s.level, s.start, s.link)
	return err
}

func (b *builder) pack(ctx context.Context, d *draft) {
	defer d.buffer.Release()
	b.resumedBytes += d.resumedBytes
	for i, fresh := range d.fresh {
		c := &d.node.chunks[i]
		if fresh.holds == 0 {
			continue
		}
		if same, ok := b.recent[c.hash]; ok {
			*c = same
			continue
		}
		if fresh.content != nil {
			at := b.data.add(ctx, fresh.content, row{chunk: d.start + int64(i), holds: fresh.holds, hash: c.hash})
			c.pieces = append(c.pieces, piece{at, fresh.holds, fresh.holds})
		}
		if len(b.recent) == maxRecent {
			clear(b.recent)
		}
		b.recent[c.hash] = *c
	}
}

// attach enters a node in its parent.
func (b *builder) attach(level int, start int64, l link) {
	if level++; level > rootLevel {
		b.root = l
		return
	}
	if b.open[level] == nil {
		b.open[level], b.starts[level] = newNode(level), start&^(chunksUnder(level)-1)
	}
	b.open[level].links[childAt(level, start)] = l
}

func (b *builder) close(ctx context.Context, level int) error {
	l, err := b.write(ctx, level, b.starts[level], b.open[level])
	b.open[level] = nil
	b.attach(level, b.starts[level], l)
	return err
}

// write stores a node, unless it is empty or the previous backup has it.
func (b *builder) write(ctx context.Context, level int, start int64, n *node) (link, error) {
	l := n.summary(start)
	if l.empty() {
		return link{}, nil
	}
	if b.previous != nil {
		old, _, err := b.descend(ctx, b.previous.Root, level, start)
		if err != nil {
			return link{}, err
		}
		if old.blocks == l.blocks && old.hook == l.hook {
			if same, err := b.node(ctx, old.ref, level); err != nil || same.equal(n) {
				return old, err
			}
		}
	}
	l.ref = b.nodes.add(ctx, n.encode(), row{})
	return l, nil
}

func (b *builder) finish(ctx context.Context) (link, error) {
	for level := 1; level <= rootLevel; level++ {
		if b.open[level] != nil {
			if err := b.close(ctx, level); err != nil {
				return link{}, err
			}
		}
	}
	b.data.send(ctx)
	b.nodes.send(ctx)
	return b.root, nil
}
