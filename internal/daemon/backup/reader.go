package backup

import (
	"bytes"
	"cmp"
	"context"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/cardd/cardd/internal/daemon/backup/objects"
	"github.com/cardd/cardd/internal/leaf/pagebuf"
)

const (
	// One request reads slots that are at most maxGap apart, and at most maxRange in all.
	maxGap, maxRange = 2 * maxSlotSize, leafSize + pagebuf.Slack
	rangesAtOnce     = 8
)

// reader reads trees and chunks, and keeps up to 20 MiB of what leads to them.
type reader struct {
	*vault
	nodePacks *memo[packID, []byte]
	nodes     *memo[ref, *node]
	tables    *memo[packID, table]
}

func (v *vault) reader() *reader {
	return &reader{
		vault:     v,
		nodePacks: newMemo[packID](12<<20, func(pack []byte) int { return len(pack) + 256 }),
		nodes:     newMemo[ref](1024, one[*node]),
		tables:    newMemo[packID](64<<10, func(t table) int { return len(t) + 8 }),
	}
}

func (r *reader) node(ctx context.Context, at ref, level int) (*node, error) {
	return r.nodes.get(at, func() (*node, error) {
		pack, err := r.nodePacks.get(at.pack, func() ([]byte, error) { return r.small(ctx, at.pack.String(), 0, nodePackSize) })
		if err != nil {
			return nil, err
		}
		cipher := r.keys.slotsOf(at.pack)
		plain, err := cipher.open(nil, at.slot, within(pack, at.offset, at.length))
		if err != nil {
			rows, _ := parseTable(r.keys, at.pack, pack) // with none, the slot fails again
			plain, err = cipher.open(nil, at.slot, within(pack, rows.offsetOf(at), at.length))
		}
		if n, ok := decodeNode(plain, level); err == nil && ok {
			return n, nil
		}
		r.nodePacks.forget(at.pack)
		return nil, damaged(at.pack.String())
	})
}

// descend returns the link to the node at this level that spans a chunk. If
// that is in a hole, it returns the empty link and the level of the whole hole.
func (r *reader) descend(ctx context.Context, root link, level int, number int64) (l link, reached int, err error) {
	for l, reached = root, rootLevel; reached > level && !l.empty(); reached-- {
		n, err := r.node(ctx, l.ref, reached)
		if err != nil {
			return link{}, 0, err
		}
		l = n.links[childAt(reached, number)]
	}
	return l, reached, nil
}

var emptyLeaf = newNode(0)

// leaf returns the leaf that lists a chunk.
func (r *reader) leaf(ctx context.Context, root link, number int64) (*node, error) {
	l, _, err := r.descend(ctx, root, 0, number)
	if err != nil || l.empty() {
		return emptyLeaf, err
	}
	return r.node(ctx, l.ref, 0)
}

func (r *reader) table(ctx context.Context, pack packID) (table, error) {
	return r.tables.get(pack, func() (table, error) {
		tail, err := r.small(ctx, pack.String(), objects.Tail, maxTrailer)
		if err != nil {
			return nil, err
		}
		return parseTable(r.keys, pack, tail)
	})
}

// small is get with a result that takes only the memory that it needs.
func (v *vault) small(ctx context.Context, name string, off int64, limit int) ([]byte, error) {
	buffer := pagebuf.Get(limit)
	data, err := v.get(ctx, name, off, buffer.Bytes)
	if isAbsence(err) {
		buffer.Release()
	}
	if err != nil {
		return nil, err
	}
	defer buffer.Release()
	return bytes.Clone(data), nil
}

// wanted is a chunk to be read into data. Each fails by itself.
type wanted struct {
	chunk *chunk
	data  []byte
	err   error
}

// part is a piece of a wanted chunk, and where it is believed to be.
type part struct {
	piece
	of *wanted
	at uint32
}

// read fills chunks, with few requests and several at once.
func (r *reader) read(ctx context.Context, chunks []*wanted) {
	var parts []part
	for _, w := range chunks {
		for _, i := range (^w.chunk.filled()).each() {
			clear(block(w.data, i))
		}
		for _, p := range w.chunk.pieces {
			parts = append(parts, part{p, w, r.tables.peek(p.ref.pack).offsetOf(p.ref)})
		}
	}
	slices.SortFunc(parts, func(a, b part) int {
		return cmp.Or(bytes.Compare(a.ref.pack.run[:], b.ref.pack.run[:]), cmp.Compare(a.ref.pack.number, b.ref.pack.number), cmp.Compare(a.at, b.at))
	})
	var group errgroup.Group
	var mu sync.Mutex
	group.SetLimit(rangesAtOnce)
	for len(parts) > 0 {
		near := parts[:neighbours(parts)]
		parts = parts[len(near):]
		group.Go(func() error {
			failed, err := r.readMoving(ctx, near)
			mu.Lock()
			defer mu.Unlock()
			for _, p := range failed {
				p.of.err = err
			}
			return nil
		})
	}
	_ = group.Wait() // errors are with their chunks
}

// neighbours counts the first parts that one request reads.
func neighbours(parts []part) (n int) {
	first, end := parts[0], parts[0].at
	for _, p := range parts {
		if p.ref.pack != first.ref.pack || p.at < first.at || p.at > end+maxGap || p.at+p.ref.length-first.at > maxRange {
			break
		}
		n, end = n+1, p.at+p.ref.length
	}
	return n
}

// readMoving follows the slots of one pack for as long as compaction moves them.
func (r *reader) readMoving(ctx context.Context, parts []part) (failed []part, err error) {
	pack := parts[0].ref.pack
	for {
		failed = nil
		for rest := parts; len(rest) > 0; {
			n := neighbours(rest)
			unopened, err := r.readRange(ctx, rest[:n])
			if err != nil {
				return parts, err
			}
			failed, rest = append(failed, unopened...), rest[n:]
		}
		if len(failed) == 0 {
			return nil, nil
		}
		// A load that is on its way may have begun before the move, so ask twice.
		moved := false
		for try := 0; try < 2 && !moved; try++ {
			r.tables.forget(pack)
			rows, err := r.table(ctx, pack)
			if err != nil {
				return failed, err
			}
			for i, p := range failed {
				failed[i].at = rows.offsetOf(p.ref)
				moved = moved || failed[i].at != p.at
			}
		}
		if parts = failed; !moved {
			return failed, damaged(pack.String())
		}
	}
}

func (r *reader) readRange(ctx context.Context, parts []part) (unopened []part, err error) {
	pack, start, end := parts[0].ref.pack, parts[0].at, parts[0].at+1
	for _, p := range parts {
		end = max(end, p.at+p.ref.length)
	}
	buffer := pagebuf.Get(int(end - start))
	data, err := r.get(ctx, pack.String(), int64(start), buffer.Bytes)
	if err != nil {
		return nil, err
	}
	defer buffer.Release()
	cipher, scratch := r.keys.slotsOf(pack), pagebuf.Get(2*chunkSize)
	defer scratch.Release()
	for _, p := range parts {
		sealed := within(data, p.at-start, p.ref.length)
		var content []byte
		if p.uses == allBlocks && p.ref.length == maxSlotSize {
			_, err = cipher.open(p.of.data[:0], p.ref.slot, sealed)
		} else if content, err = cipher.open(scratch.Bytes[:0], p.ref.slot, sealed); err == nil {
			err = p.spread(p.of.data, content, scratch.Bytes[chunkSize:])
		}
		if err != nil {
			unopened = append(unopened, p)
		}
	}
	return unopened, nil
}
