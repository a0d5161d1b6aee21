// Package engine does the I/O of the cooperative cache. Package store decides
// what a node keeps, and package policy where blocks live in the cluster.
package engine

import (
	"context"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/backend"
)

// Network carries a request to another node's Serve, and lends the answer until
// release is called. It returns when ctx ends, and is then done with request.
type Network interface {
	Borrow(ctx context.Context, node string, request []byte) (answer []byte, release func(), err error)
}

// Key names one block of one layer. Term is its lineage: 0 if the layer is
// sealed, and otherwise the same from one cold start to the next.
type Key struct {
	Layer [16]byte
	Term  uint64
	Block int64
}

// Spill is a tier beyond the cluster's own memory. A copy matches a lookup if
// its version is at least the one asked for.
type Spill interface {
	// Put copies a whole clean block. It never blocks, and may drop the block.
	Put(key Key, version uint64, block []byte, reliability string)
	// Has answers from memory.
	Has(key Key, minVersion uint64) bool
	// Get reads consecutive blocks into p.
	Get(ctx context.Context, first Key, minVersions []uint64, p []byte) (found []bool)
	// Forget says that these blocks are stale. It never blocks.
	Forget(first Key, blocks int64)
}

// SizedSpill is a Spill that a scan of a quick disk should fill too.
type SizedSpill interface {
	Spill
	// Capacity is the most bytes that it could keep now. It never blocks.
	Capacity() int64
	// Pace waits briefly if Put is close to dropping blocks.
	Pace()
}

// Config sizes a Cache and connects it to its peers. A zero field means the default.
type Config struct {
	// Node is this node's name among its peers.
	Node string
	// Memory is the size of the RAM tier in bytes.
	Memory int64
	// BlockSize is the unit of caching: a power of two from 512 bytes to 1 MiB.
	// Nodes cooperate only with those that have the same.
	BlockSize int
	// Associativity is the number of blocks in a set.
	Associativity int
	// Consecutive is the number of neighbouring blocks that share a set.
	Consecutive int
	// Replacement is "lru", "s3fifo" or "pattern".
	Replacement string
	// DiskPath and DiskSize give the disk tier, if there is one.
	DiskPath string
	DiskSize int64
	// Network is nil for a node alone.
	Network Network
	// Authenticated says that Network delivers no byte that was changed on its
	// way. Blocks then cross it with no checksum of their own.
	Authenticated bool
	// Spill may be nil.
	Spill Spill
	// Source opens a layer, uncached and only to read, for a miss that a peer
	// sends here. If it is nil or fails, the peer reads the disk itself.
	Source func(layer [16]byte) (d backend.Disk, release func(), err error)
	Logger *zap.Logger
}

// Options are the settings of one layer.
type Options struct {
	// Policy is "none", "local", "hdc", "hscc" or "gms". Anything else means the default.
	Policy string
	// Reliability is passed on to the Spill.
	Reliability string
}

// Stats are a node's counters since it started, and its present state.
type Stats struct {
	// Bytes that this node's demand reads took from each source. The first read
	// of what was prefetched from volunteers counts as theirs.
	RAMBytes, SSDBytes, PeerBytes, VolunteerBytes, DiskBytes uint64
	// PrefetchedBytes is the part of RAMBytes that prefetch had brought there, in time or late.
	PrefetchedBytes uint64
	// Blocks that demand reads found in some cache, and that they did not.
	BlockHits, BlockMisses uint64
	// Reads counts demand reads, ReadMisses those that went to the disk, and
	// ReadWaits the others that waited for a prefetch or another read in flight.
	Reads, ReadMisses, ReadWaits uint64
	// The recent time of one read from each source; zero if there was none.
	SSDLatency, PeerLatency, VolunteerLatency, DiskLatency time.Duration
	// Sizes in bytes. MemoryGuests is the part of MemoryUsed that is held for others.
	Memory, MemoryUsed, MemoryGuests, Disk, DiskUsed int64
	// Role is "provider" or "consumer".
	Role string
	// Blocks that were prefetched into RAM; of those, read afterwards, read
	// while they were still on their way, and evicted unread.
	Prefetched, PrefetchUsed, PrefetchLate, PrefetchWasted uint64
	// PrefetchDiskBytes is what this node's prefetches took from the disk, through any node.
	PrefetchDiskBytes uint64
	// ServedBytes went to peers that asked for them.
	ServedBytes uint64
	// Evicted blocks that peers took, and those that should have gone to one and did not.
	Forwarded, ForwardsDropped uint64
	// PeerErrors counts failed calls and bad replies, and Races the late reads that were raced against the disk.
	PeerErrors, Races uint64
	// The layers that now keep only second misses, keep no long writes, and leave
	// peers out, because that work costs more than it was measured to save.
	SkippingFirstMisses, SkippingBulkWrites, SkippingPeers int
	// Bytes of reads and writes that were not kept for that reason.
	BypassedReadBytes, BypassedWriteBytes uint64
}

// Conditions are what a prefetcher plans with.
type Conditions struct {
	BlockSize int
	// Memory is this node's RAM tier, and PeerMemory what the other providers offer, in bytes.
	Memory, PeerMemory int64
	// Providers counts the other nodes that hold blocks for this one.
	Providers int
}
