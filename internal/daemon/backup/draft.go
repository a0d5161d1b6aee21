package backup

import (
	"bytes"
	"context"

	"github.com/cardd/cardd/internal/leaf/pagebuf"
)

// draft is a leaf whose new blocks are not yet in a pack.
type draft struct {
	maker *maker
	*leafPlan
	start int64
	// arrived has what earlier runs stored for this leaf.
	arrived []arrival

	// ready is closed once the rest is set.
	ready  chan struct{}
	buffer *pagebuf.Buffer
	node   *node
	// fresh has the blocks that no backup had. If they arrived earlier there is no content.
	fresh [fanOut]struct {
		holds   blocks
		content []byte
	}
	resumedBytes int64
}

// change is a chunk that no backup has, and a chunk that may have some of its blocks.
type change struct {
	index        int
	like         *chunk
	filled, same blocks
	// unsure are blocks that only like's bytes can tell apart.
	unsure blocks
}

func (d *draft) data(i int) []byte { return d.buffer.Bytes[i*chunkSize:][:chunkSize] }

func (d *draft) prepare(ctx context.Context) (err error) {
	m, old := d.maker, emptyLeaf
	d.node, d.buffer = newNode(0), pagebuf.Get(d.reach())
	if m.previous != nil {
		if old, err = m.leaf(ctx, m.previous.Root, d.start); err != nil {
			return err
		}
	}
	if err := d.read(); err != nil {
		return err
	}
	hasher := m.keys.hasher()
	var changes []change
	for i := range fanOut {
		if d.changed[i] == 0 && (d.start+int64(i))*chunkSize < m.info.Size {
			d.node.chunks[i] = old.chunks[i]
		} else if d.reads(i) {
			c, err := d.identify(ctx, i, &old.chunks[i], hasher)
			if err != nil {
				return err
			}
			if c.filled != 0 {
				changes = append(changes, c)
			}
		}
	}
	if err := d.compare(ctx, changes); err != nil {
		return err
	}
	scratch := pagebuf.Get(chunkSize + pagebuf.Slack)
	defer scratch.Release()
	for _, c := range changes {
		d.settle(c, scratch.Bytes)
	}
	close(d.ready)
	return nil
}

func (d *draft) read() error {
	for i := 0; i < fanOut; i++ {
		first := i
		for i < fanOut && d.reads(i) {
			i++
		}
		if i == first {
			continue
		}
		off, p := (d.start+int64(first))*chunkSize, d.buffer.Bytes[first*chunkSize:i*chunkSize]
		n := min(int64(len(p)), d.maker.info.Size-off)
		clear(p[n:])
		if err := d.maker.source.Read(p[:n], off); err != nil {
			return err
		}
	}
	return nil
}

// identify enters a chunk that is zeros or in some backup. For any other it returns a change.
func (d *draft) identify(ctx context.Context, i int, old *chunk, hasher hasher) (change, error) {
	data, c := d.data(i), &d.node.chunks[i]
	filled := nonZero(data)
	if filled == 0 {
		return change{}, nil
	}
	if c.hash = hasher.sum(data); c.hash == old.hash {
		*c = *old
		return change{}, nil
	}
	like, err := d.maker.others.find(ctx, c.hash, d.start+int64(i))
	if err != nil {
		return change{}, err
	}
	if like.hash == c.hash {
		*c = *like
		return change{}, nil
	}
	if d.maker.previous != nil {
		like = old
	}
	c.sketch = sketchOf(data)
	alike := (filled & like.filled()).where(func(b int) bool { return c.sketch[b] == like.sketch[b] })
	if !worthKeeping(alike, filled) {
		alike = 0
	}
	return change{i, like, filled, alike &^ d.changed[i], alike & d.changed[i]}, nil
}

// worthKeeping is false where storing a chunk whole takes under twice what changed in it.
func worthKeeping(same, filled blocks) bool { return 2*same.count() >= filled.count() }

// compare fetches the old bytes of blocks that may not have changed.
func (d *draft) compare(ctx context.Context, changes []change) error {
	var unsure []*change
	var wants []*wanted
	for i := range changes {
		if c := &changes[i]; c.unsure != 0 {
			buffer := pagebuf.Get(chunkSize)
			defer buffer.Release()
			unsure, wants = append(unsure, c), append(wants, &wanted{chunk: c.like, data: buffer.Bytes})
		}
	}
	if err := d.maker.repository.Pace(ctx, len(wants)*chunkSize); err != nil {
		return err
	}
	d.maker.read(ctx, wants)
	for i, c := range unsure {
		switch err := wants[i].err; {
		case isDamage(err):
			c.same = 0
		case err != nil:
			return err
		default:
			c.same |= c.unsure.where(func(b int) bool { return bytes.Equal(block(wants[i].data, b), block(d.data(c.index), b)) })
		}
	}
	return nil
}

// settle decides which blocks of a chunk are stored anew.
func (d *draft) settle(c change, scratch []byte) {
	chunk, fresh := &d.node.chunks[c.index], &d.fresh[c.index]
	if !worthKeeping(c.same, c.filled) {
		c.same = 0
	}
	if chunk.pieces, fresh.holds = c.like.keeping(c.same), c.filled&^c.same; fresh.holds == 0 {
		return
	}
	for _, a := range d.arrived {
		if a.hash == chunk.hash && fresh.holds&^a.holds == 0 {
			chunk.pieces = append(chunk.pieces, piece{ref{a.pack, a.slot, a.offset, a.length}, a.holds, fresh.holds})
			d.resumedBytes += int64(a.length)
			return
		}
	}
	fresh.content = squeeze(d.data(c.index), fresh.holds, scratch)
}
