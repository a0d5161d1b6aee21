package sim

import (
	"container/heap"
	"context"
	"fmt"
	"slices"

	"github.com/cardd/cardd/coop/internal/store"
)

// maxAccesses bounds the memory of the optimum, which needs 5 bytes for each.
const maxAccesses = 1 << 29

type idealKey struct {
	geometry store.Geometry
	capacity int64
}

// misses are of blocks read. In an ideal cache writes allocate, and a block is whole or absent.
type misses struct{ lru, s3fifo, optimum int64 }

func (w *Workload) ideal(ctx context.Context, g store.Geometry, capacity int64) (m misses, err error) {
	if known, ok := w.ideals[idealKey{g, capacity}]; ok {
		return known, nil
	}
	var accesses int64
	for _, r := range w.Requests {
		first, end := g.Blocks(r.Offset, int64(r.Length))
		accesses += end - first
	}
	if accesses > maxAccesses {
		return m, fmt.Errorf("the trace touches %d blocks, and the limit is %d: use fewer requests or larger blocks", accesses, maxAccesses)
	}
	blocks := int(min(capacity, accesses+1))
	if m.lru, err = w.single(ctx, g, blocks, "lru"); err != nil {
		return m, err
	}
	if m.s3fifo, err = w.single(ctx, g, blocks, "s3fifo"); err != nil {
		return m, err
	}
	m.optimum = w.optimum(ctx, g, blocks, int(accesses))
	if ctx.Err() != nil {
		return m, ctx.Err()
	}
	if w.ideals == nil {
		w.ideals = map[idealKey]misses{}
	}
	w.ideals[idealKey{g, capacity}] = m
	return m, nil
}

// each visits every block access in order. counted is set for a read after the warm-up.
func (w *Workload) each(ctx context.Context, g store.Geometry, visit func(block int64, write, counted bool)) {
	for i, r := range w.Requests {
		if i%1024 == 0 && ctx.Err() != nil {
			return
		}
		for block, end := g.Blocks(r.Offset, int64(r.Length)); block < end; block++ {
			visit(block, r.Write, !r.Write && i >= w.WarmUp)
		}
	}
}

// single is a store with one set.
func (w *Workload) single(ctx context.Context, g store.Geometry, blocks int, replacement string) (misses int64, err error) {
	s, err := store.New(store.Config{Memory: int64(blocks) * store.DefaultBlockSize, Associativity: blocks, Replacement: replacement, NoData: true})
	if err != nil {
		return 0, err
	}
	defer s.Close()
	w.each(ctx, g, func(block int64, _, counted bool) {
		key := store.Key{Block: block}
		if !s.Use(key, 0, s.Full(), nil, nil) {
			s.Put(&store.Entry{Key: key, Valid: s.Full()}, s.Full(), nil, 0)
			if counted {
				misses++
			}
		}
	})
	return misses, nil
}

// optimum is Belady's rule: evict the block whose next read is furthest away.
// A block that is next written is worth nothing. The cache is kept as the set
// of future accesses that will hit.
func (w *Workload) optimum(ctx context.Context, g store.Geometry, capacity, accesses int) (misses int64) {
	nextRead := make([]int32, accesses) // 0 if there is none
	last := map[int64]int32{}
	var now int32
	w.each(ctx, g, func(block int64, write, _ bool) {
		if before, ok := last[block]; ok && !write {
			nextRead[before] = now
		}
		last[block] = now
		now++
	})
	hits, held := make([]bool, accesses), 0
	var future furthestFirst
	now = 0
	w.each(ctx, g, func(_ int64, _, counted bool) {
		if hits[now] {
			held--
		} else if counted {
			misses++
		}
		if next := nextRead[now]; next != 0 {
			hits[next] = true
			heap.Push(&future, next)
			if held++; held > capacity {
				hits[heap.Pop(&future).(int32)] = false
				held--
			}
		}
		if len(future) > 2*capacity {
			future = slices.DeleteFunc(future, func(at int32) bool { return at <= now })
			heap.Init(&future)
		}
		now++
	})
	return misses
}

type furthestFirst []int32

func (h furthestFirst) Len() int           { return len(h) }
func (h furthestFirst) Less(i, j int) bool { return h[i] > h[j] }
func (h furthestFirst) Swap(i, j int)      { h[i], h[j] = h[j], h[i] }
func (h *furthestFirst) Push(x any)        { *h = append(*h, x.(int32)) }

func (h *furthestFirst) Pop() any {
	x := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return x
}
