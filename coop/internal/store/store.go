// Package store is the RAM tier: a set-associative cache of blocks, outside
// the Go heap, that knows which sectors of each are valid. It does no I/O and
// reads no clock, and it can run without data, as it does in the simulator.
package store

import (
	"cmp"
	"fmt"
	"math/bits"
	"os"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/cardd/cardd/coop/internal/offheap"
)

// The defaults. docs/cache.md has the simulations behind them.
const (
	DefaultBlockSize     = 4096
	DefaultAssociativity = 4096
	DefaultConsecutive   = 32
	DefaultReplacement   = "s3fifo"
)

const (
	maxBlockSize = 1 << 20
	maxMemory    = 16 << 40
	// stripe is the number of a set's slots that lie together in memory.
	stripe = 32
	// slotOverhead is what a node's tables cost for each slot, in bytes. With
	// small blocks there are fewer slots, to keep the total within 4%.
	slotOverhead = 140
)

// Config describes a store. A zero field means the default.
type Config struct {
	Memory                                int64
	BlockSize, Associativity, Consecutive int
	Replacement                           string
	// NoData keeps only the bookkeeping. All data arguments are then nil.
	NoData bool
	// Evicted sees each block that loses its place. It runs under the set's
	// lock, so it must not wait, use the store, or keep its arguments.
	Evicted func(e *Entry, data []byte)
}

// Store is safe for concurrent use. After Close it is empty and stays so.
type Store struct {
	Geometry
	consecutive int64
	ways        int
	sets        []set
	data        []byte
	prepared    atomic.Int64 // bytes of data
	arena       offheap.Arena
	evicted     func(*Entry, []byte)
	holds       atomic.Int64 // the pins that outlast Close, and one while it runs

	now                          atomic.Uint32
	prefetchUsed, prefetchWasted atomic.Uint64
}

// Check reports what New would refuse.
func (c Config) Check() error {
	blockSize := cmp.Or(c.BlockSize, DefaultBlockSize)
	switch r := cmp.Or(c.Replacement, DefaultReplacement); {
	case blockSize < 512 || blockSize > maxBlockSize || blockSize&(blockSize-1) != 0:
		return fmt.Errorf("the block size is %d bytes: use a power of two from 512 bytes to 1 MiB", blockSize)
	case c.Memory < int64(blockSize) || c.Memory > maxMemory:
		return fmt.Errorf("%d bytes of cache memory: use from one block to 16 TiB", c.Memory)
	case c.Associativity < 0 || c.Consecutive < 0:
		return fmt.Errorf("associativity %d and consecutive %d: neither may be negative", c.Associativity, c.Consecutive)
	case r != "lru" && r != "s3fifo" && r != "pattern":
		return fmt.Errorf("unknown replacement %q: use lru, s3fifo or pattern", r)
	}
	return nil
}

// New reserves the memory, which is touched only as it fills, or by Prepare.
func New(c Config) (*Store, error) {
	if err := c.Check(); err != nil {
		return nil, err
	}
	blockSize := cmp.Or(c.BlockSize, DefaultBlockSize)
	blocks := int(max(1, min(c.Memory/int64(blockSize), (c.Memory+c.Memory/25)/int64(blockSize+slotOverhead))))
	sets := max(1, blocks/max(stripe, cmp.Or(c.Associativity, DefaultAssociativity)))
	ways := blocks / sets
	s := &Store{
		Geometry:    NewGeometry(blockSize),
		consecutive: int64(min(cmp.Or(c.Consecutive, DefaultConsecutive), ways)),
		ways:        ways,
		evicted:     c.Evicted,
	}
	if !c.NoData {
		s.data = offheap.Make[byte](&s.arena, (ways+stripe-1)/stripe*stripe*sets*blockSize)
		_ = unix.Madvise(s.data, unix.MADV_HUGEPAGE) // only faster; the kernel may refuse
	}
	if err := s.makeSets(sets, cmp.Or(c.Replacement, DefaultReplacement)); err != nil {
		s.arena.Free()
		return nil, err
	}
	return s, nil
}

func (s *Store) makeSets(count int, replacement string) error {
	bucketCount := 1 << bits.Len(uint(s.ways-1))
	slots := offheap.Make[slot](&s.arena, count*s.ways)
	buckets := offheap.Make[way](&s.arena, count*bucketCount)
	cells := offheap.Make[uint32](&s.arena, count*ghostCells(s.ways))
	var rhythms []rhythm
	var regions []region
	if replacement == "pattern" {
		rhythms = offheap.Make[rhythm](&s.arena, count*s.ways)
		regions = offheap.Make[region](&s.arena, count*regionCount(s.ways))
	}
	if err := s.arena.Err(); err != nil {
		return err
	}
	s.sets = make([]set, count)
	for i := range s.sets {
		s.sets[i] = set{
			store: s, index: i, limit: s.ways,
			slots: share(slots, i, count), buckets: share(buckets, i, count), ghosts: ghosts{cells: share(cells, i, count)},
			own: s3fifo{}, foreign: segmented{},
		}
		switch replacement {
		case "lru":
			s.sets[i].own, s.sets[i].foreign = lru{ownMain}, lru{foreignMain}
		case "pattern":
			s.sets[i].own = &pattern{rhythms: share(rhythms, i, count), regions: share(regions, i, count)}
		}
	}
	return nil
}

func share[T any](all []T, i, count int) []T {
	n := len(all) / count
	return all[i*n : (i+1)*n]
}

// Close gives the memory back, once none is pinned. Call it once.
func (s *Store) Close() {
	s.holds.Add(1)
	s.eachSet(func(set *set) {
		s.holds.Add(int64(set.pins))
		set.slots, set.queues, set.touched, set.limit = nil, [queueCount]queue{}, 0, 0
	})
	s.freeAfter(1)
}

// Capacity is in blocks.
func (s *Store) Capacity() int { return s.ways * len(s.sets) }

// Now is the time last given to SetNow.
func (s *Store) Now() Time { return Time(s.now.Load()) }

// SetNow sets the clock that dates each use.
func (s *Store) SetNow(t Time) { s.now.Store(uint32(t)) }

// lock returns the key's set, locked, and the hash of the key's group.
func (s *Store) lock(key Key) (*set, uint64) {
	hash := key.Hash(s.consecutive)
	set := &s.sets[(hash>>32)*uint64(len(s.sets))>>32]
	set.mu.Lock()
	return set, hash
}

func (s *Store) eachSet(do func(*set)) {
	for i := range s.sets {
		set := &s.sets[i]
		set.mu.Lock()
		do(set)
		set.mu.Unlock()
	}
}

// Usage counts blocks.
type Usage struct {
	Used, Foreign int
	// Prefetched blocks that were read, and that left unread.
	PrefetchUsed, PrefetchWasted uint64
}

// Usage visits every set.
func (s *Store) Usage() Usage {
	u := Usage{PrefetchUsed: s.prefetchUsed.Load(), PrefetchWasted: s.prefetchWasted.Load()}
	s.eachSet(func(set *set) {
		u.Used += set.used()
		u.Foreign += set.foreignCount() + set.queues[redundant].length
	})
	return u
}

// Load is how a store looks to a node that has a block to place.
type Load struct {
	// Room is the share that could be filled at no loss, and Own the share
	// that this node's volumes use.
	Room, Own float64
	// Age is the time since the foreign blocks next in line for eviction were used.
	Age Time
}

// Load is estimated from a few sets.
func (s *Store) Load() Load {
	var room, own, age int
	n := min(len(s.sets), 8)
	for i := range n {
		set := &s.sets[i]
		set.mu.Lock()
		room += max(0, set.limit-set.used()) + set.queues[redundant].length +
			max(0, set.queues[copies].length-set.limit/reserveDivisor)
		own += set.ownCount()
		age += int(max(set.age(foreignSmall), set.age(foreignMain)))
		set.mu.Unlock()
	}
	total := float64(n * s.ways)
	return Load{Room: float64(room) / total, Own: float64(own) / total, Age: Time(age / n)}
}

// SetLimit bounds the blocks in use and evicts what is over. Between small
// batches of evictions it calls pause, which may wait, or report false to stop.
func (s *Store) SetLimit(blocks int, pause func() bool) {
	limit := min(max(blocks/len(s.sets), 1), s.ways)
	s.inBatches(pause, func(set *set) way {
		// The limit falls with the evictions, or the next Put would do them all.
		if set.limit = max(limit, set.used()-1); set.used() <= limit {
			return 0
		}
		return set.victim(false)
	})
}

// EvictAll evicts every block. pause is as for SetLimit.
func (s *Store) EvictAll(pause func() bool) {
	s.inBatches(pause, func(set *set) way {
		if set.used() == 0 {
			return 0
		}
		return set.victim(false)
	})
}

// EvictForeign evicts every foreign block. pause is as for SetLimit.
func (s *Store) EvictForeign(pause func() bool) {
	s.inBatches(pause, func(set *set) way {
		return cmp.Or(set.queues[redundant].oldest, set.queues[foreignSmall].oldest, set.queues[foreignMain].oldest)
	})
}

func (s *Store) inBatches(pause func() bool, next func(*set) way) {
	for i := range s.sets {
		set := &s.sets[i]
		for more := true; more; {
			set.mu.Lock()
			for n := 0; more && n < stripe; n++ {
				var w way
				if set.slots != nil {
					w = next(set)
				}
				if more = w != 0; more {
					set.evict(w)
				}
			}
			set.mu.Unlock()
			if !pause() {
				return
			}
		}
	}
}

// Release gives the memory of free slots back to the system.
func (s *Store) Release() {
	page := os.Getpagesize()
	s.eachSet(func(set *set) {
		if s.data == nil || set.slots == nil || set.used() == s.ways {
			return
		}
		// Otherwise the kernel would fill the holes again to make huge pages.
		_ = unix.Madvise(s.data, unix.MADV_NOHUGEPAGE)
		// Prepare may have been ahead of the slots that were touched.
		last := min(max(set.touched, (int(s.prepared.Load())/s.BlockSize()/len(s.sets)/stripe+1)*stripe), s.ways)
		free := func(w way) bool { return int(w) > set.touched || set.slot(w).queue == unused }
		for w := way(1); int(w) <= last; w++ {
			if !free(w) {
				continue
			}
			from := (set.offset(w) + page - 1) / page * page
			for w%stripe != 0 && int(w) < last && free(w+1) {
				w++
			}
			if to := (set.offset(w) + s.BlockSize()) / page * page; from < to {
				_ = unix.Madvise(s.data[from:to], unix.MADV_DONTNEED)
			}
		}
	})
}
