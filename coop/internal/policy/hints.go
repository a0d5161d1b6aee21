package policy

import (
	"sync"

	"github.com/cardd/cardd/coop/internal/offheap"
	"github.com/cardd/cardd/coop/internal/store"
)

// Hints remembers where blocks went, or that they were dropped. It is bounded
// and may be wrong: a lost or false hint costs time and nothing else.
//
//	cell: | 12 bits of the key's hash, never 0 | 12 bits node | 8 bits epoch |
type Hints struct {
	mu    sync.Mutex
	arena offheap.Arena
	cells []uint32 // nil once closed
	// An epoch passes each time a 16th of the pool's size in hints is set.
	epoch            uint8
	count, epochSize int
}

const (
	hintNodeBits = 12
	hintWays     = 8
	hintsPerSlot = 6
	minHints     = 1 << 19
	poolEpochs   = 16
	// hintGroup neighbouring blocks have neighbouring buckets.
	hintGroup = 16
)

// NewHints sizes a table for a node that has this many slots.
func NewHints(slots int) (*Hints, error) {
	h := &Hints{epochSize: slots/poolEpochs + 1}
	h.cells = offheap.Make[uint32](&h.arena, max(minHints, slots*hintsPerSlot))
	return h, h.arena.Err()
}

// Close frees the table, which is then empty for good.
func (h *Hints) Close() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.cells = nil
	h.arena.Free()
}

// Clear forgets every hint.
func (h *Hints) Clear() {
	h.mu.Lock()
	defer h.mu.Unlock()
	clear(h.cells)
}

// SetPool gives the number of blocks that the cluster can hold.
func (h *Hints) SetPool(blocks int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.epochSize = blocks/poolEpochs + 1
}

// find returns the key's bucket, its cell there or -1, and its tag.
func (h *Hints) find(key store.Key) (bucket []uint32, at int, tag uint32) {
	if h.cells == nil {
		return nil, -1, 0
	}
	hash := key.Hash(hintGroup)
	first := (hash >> 32) * uint64(len(h.cells)/hintWays-hintGroup) >> 32
	bucket = h.cells[(first+uint64(key.Block%hintGroup))*hintWays:][:hintWays]
	tag = max(uint32(hash)>>20, 1)
	for i, cell := range bucket {
		if cell>>20 == tag {
			return bucket, i, tag
		}
	}
	return bucket, -1, tag
}

// Set notes that a block is on a node, or with Nobody that it has just been dropped.
func (h *Hints) Set(key store.Key, node ID) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.set(key, node, 1)
}

// Miss reports whether a block is on a node or was dropped recently. If not,
// it notes a run of blocks from there on as dropped, by the first of them.
func (h *Hints) Miss(key store.Key, blocks int) (known bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if node, recent := h.get(key, false); node != Nobody || recent {
		return true
	}
	h.set(key, Nobody, blocks)
	return false
}

func (h *Hints) set(key store.Key, node ID, blocks int) {
	bucket, at, tag := h.find(key)
	if bucket == nil {
		return
	}
	if h.count += blocks; h.count >= h.epochSize {
		h.count = 0
		h.epoch++
	}
	if at < 0 {
		at = 0
		for i, cell := range bucket {
			if cell == 0 {
				at = i
				break
			}
			if h.epoch-uint8(cell) > h.epoch-uint8(bucket[at]) {
				at = i
			}
		}
	}
	bucket[at] = tag<<20 | uint32(node)<<8 | uint32(h.epoch)
}

// Get returns a block's node, and whether it left so recently that the pool
// could have kept it. With take, the hint is then forgotten.
func (h *Hints) Get(key store.Key, take bool) (node ID, recent bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.get(key, take)
}

func (h *Hints) get(key store.Key, take bool) (node ID, recent bool) {
	bucket, at, _ := h.find(key)
	if at < 0 {
		return Nobody, false
	}
	cell := bucket[at]
	if take {
		bucket[at] = 0
	}
	return ID(cell>>8) & MaxID, h.epoch-uint8(cell) <= poolEpochs
}
