package policy

import (
	"sync"

	"github.com/cardd/cardd/coop/internal/offheap"
	"github.com/cardd/cardd/coop/internal/store"
)

// Leads remembers where blocks went, or that they were dropped. It is bounded
// and may be wrong: a lost or false lead costs time and nothing else.
//
//	cell: | 12 bits of the key's hash, never 0 | 12 bits node | 8 bits epoch |
type Leads struct {
	mu    sync.Mutex
	arena offheap.Arena
	cells []uint32 // nil once closed
	// An epoch passes each time a 16th of the pool's size in leads is set.
	epoch            uint8
	count, epochSize int
}

const (
	leadNodeBits = 12
	leadWays     = 8
	leadsPerSlot = 6
	minLeads     = 1 << 19
	poolEpochs   = 16
	// leadGroup neighbouring blocks have neighbouring buckets.
	leadGroup = 16
)

// NewLeads sizes a table for a node that has this many slots.
func NewLeads(slots int) (*Leads, error) {
	h := &Leads{epochSize: slots/poolEpochs + 1}
	h.cells = offheap.Make[uint32](&h.arena, max(minLeads, slots*leadsPerSlot))
	return h, h.arena.Err()
}

// Close frees the table, which is then empty for good.
func (h *Leads) Close() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.cells = nil
	h.arena.Free()
}

// Clear forgets every lead.
func (h *Leads) Clear() {
	h.mu.Lock()
	defer h.mu.Unlock()
	clear(h.cells)
}

// SetPool gives the number of blocks that the cluster can hold.
func (h *Leads) SetPool(blocks int) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.epochSize = blocks/poolEpochs + 1
}

// find returns the key's bucket, its cell there or -1, and its tag.
func (h *Leads) find(key store.Key) (bucket []uint32, at int, tag uint32) {
	if h.cells == nil {
		return nil, -1, 0
	}
	hash := key.Hash(leadGroup)
	first := (hash >> 32) * uint64(len(h.cells)/leadWays-leadGroup) >> 32
	bucket = h.cells[(first+uint64(key.Block%leadGroup))*leadWays:][:leadWays]
	tag = max(uint32(hash)>>20, 1)
	for i, cell := range bucket {
		if cell>>20 == tag {
			return bucket, i, tag
		}
	}
	return bucket, -1, tag
}

// Set notes that a block is on a node, or with Nobody that it has just been dropped.
func (h *Leads) Set(key store.Key, node ID) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.set(key, node, 1)
}

// Miss reports whether a block is on a node or was dropped recently. If not,
// it notes a run of blocks from there on as dropped, by the first of them.
func (h *Leads) Miss(key store.Key, blocks int) (known bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if node, recent := h.get(key, false); node != Nobody || recent {
		return true
	}
	h.set(key, Nobody, blocks)
	return false
}

func (h *Leads) set(key store.Key, node ID, blocks int) {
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
// could have kept it. With take, the lead is then forgotten.
func (h *Leads) Get(key store.Key, take bool) (node ID, recent bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.get(key, take)
}

func (h *Leads) get(key store.Key, take bool) (node ID, recent bool) {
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
