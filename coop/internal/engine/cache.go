package engine

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sync/semaphore"

	"github.com/cardd/cardd/coop/internal/disktier"
	"github.com/cardd/cardd/coop/internal/policy"
	"github.com/cardd/cardd/coop/internal/store"
	"github.com/cardd/cardd/coop/internal/tuning"
	"github.com/cardd/cardd/internal/core/coherence"
	"github.com/cardd/cardd/internal/leaf/clock"
	"github.com/cardd/cardd/internal/leaf/hostmem"
	"github.com/cardd/cardd/internal/leaf/meter"
)

const (
	defaultMemory = 1 << 30
	// Bounds on the bytes in flight for peers' misses, for their prefetches, and for this node's.
	servedLimit, servedAheadLimit, aheadLimit = 8 << 20, 4 << 20, 8 << 20
	// racingLimit bounds the disk reads that race a lookup, as those that lose go on with nobody waiting.
	racingLimit = 8 << 20
)

// Cache is one node's part of the cooperative cache.
//
// Locks are taken in this order: a layer's, a set's in the store, then any
// one of the others.
type Cache struct {
	config     Config
	log        *zap.Logger
	host       host
	store      *store.Store
	unpin      func(piece []byte) // store.Unpin, bound once so that a loan does not allocate
	leads      *policy.Leads
	ssd        *disktier.Bay // may be nil
	sizedSpill SizedSpill    // may be nil
	versions   *coherence.Node

	layers struct {
		sync.RWMutex
		byKey map[layerKey]*layer
		// sealed has the layers that this node sealed, oldest first. They no longer change.
		sealed []*layer
	}
	members    members
	outbox     outbox
	readers    readers
	contention contention
	role       role
	alarms     alarms

	served, servedAhead, ahead, racing *semaphore.Weighted

	counters counters
	latency  [sourceCount]tuning.Gauge
	trip     tuning.Gauge // of any call to a peer
	// Tests change these, to bypass the cache on any disk.
	alwaysSkips atomic.Uint32
	bulkWrite   int64

	ctx       context.Context // ends on Close
	stop      context.CancelFunc
	spawning  sync.RWMutex
	running   sync.WaitGroup
	closeOnce sync.Once
}

type counters struct {
	bytes                                       meter.Sources
	blockHits, blockMisses, reads, readMisses   atomic.Uint64
	readWaits                                   atomic.Uint64
	prefetched, prefetchLate, prefetchDiskBytes atomic.Uint64
	servedBytes, forwarded, forwardsDropped     atomic.Uint64
	bypassedReads, bypassedWrites               atomic.Uint64
	peerErrors, races, writes                   atomic.Uint64
}

// source is where a block came from.
type source uint8

const (
	fromRAM     = source(meter.RAM)
	fromSSD     = source(meter.SSD)
	fromPeer    = source(meter.Peer)
	fromSpill   = source(meter.Volunteer)
	fromDisk    = source(meter.Disk)
	sourceCount = fromDisk + 1
)

func (s source) found() policy.Found {
	switch s {
	case fromRAM:
		return policy.InRAM
	case fromDisk:
		return policy.OnDisk
	default:
		return policy.InOtherCache
	}
}

// host is what the cache reads of its machine.
type host struct {
	memory  func() (hostmem.Memory, error)
	idleCPU func() float64
	now     func() time.Duration
}

// New reserves the memory and opens the disk tier.
func New(config Config) (*Cache, error) {
	return newCache(config, host{memory: hostmem.Read, idleCPU: idleCPU, now: clock.Now})
}

func newCache(config Config, h host) (*Cache, error) {
	config.Memory = cmp.Or(config.Memory, defaultMemory)
	c := &Cache{
		config:      config,
		log:         cmp.Or(config.Logger, zap.NewNop()),
		host:        h,
		bulkWrite:   bulkWrite,
		served:      semaphore.NewWeighted(servedLimit),
		servedAhead: semaphore.NewWeighted(servedAheadLimit),
		ahead:       semaphore.NewWeighted(aheadLimit),
		racing:      semaphore.NewWeighted(racingLimit),
	}
	c.sizedSpill, _ = config.Spill.(SizedSpill)
	c.alarms.now = c.now
	c.layers.byKey = map[layerKey]*layer{}
	if err := c.openTiers(); err != nil {
		return nil, err
	}
	c.versions = coherence.NewNode(config.Node, c.store.BlockSize(), VersionBytes(config.Memory, config.DiskSize))
	c.unpin = c.store.Unpin
	c.ctx, c.stop = context.WithCancel(context.Background())
	c.initMembers()
	c.review()
	c.every(reviewInterval, c.review)
	c.every(reviewInterval, c.preparer())
	if c.ssd != nil {
		c.every(disktier.CheckInterval, c.ssd.Check)
	}
	if config.Network != nil {
		c.every(watchInterval, c.watchPeers)
	}
	return c, nil
}

// VersionBytes bounds the versions of written blocks on a node with tiers of these sizes.
func VersionBytes(memory, disk int64) int64 { return 6<<20 + memory/256 + disk/8192 }

func (c *Cache) openTiers() (err error) {
	config := &c.config
	c.store, err = store.New(store.Config{
		Memory: config.Memory, BlockSize: config.BlockSize, Associativity: config.Associativity,
		Consecutive: config.Consecutive, Replacement: config.Replacement, Evicted: c.evicted,
	})
	if err != nil {
		return err
	}
	c.leads, err = policy.NewLeads(c.store.Capacity())
	if err == nil && config.DiskPath != "" {
		c.ssd, err = disktier.OpenBay(disktier.Config{
			Path: config.DiskPath, Size: config.DiskSize, BlockSize: c.store.BlockSize(),
			Associativity: config.Associativity, Consecutive: config.Consecutive, Logger: c.log,
		})
	}
	if err != nil {
		c.leads.Close()
		c.store.Close()
	}
	return err
}

// Close stops the background work and frees the tiers.
func (c *Cache) Close() (err error) {
	c.closeOnce.Do(func() {
		c.spawning.Lock()
		c.stop()
		c.spawning.Unlock()
		c.running.Wait()
		c.store.Close()
		c.leads.Close()
		if ssd := c.ssd.Tier(); ssd != nil {
			err = ssd.Close()
		}
	})
	return err
}

// spawn runs work in the background, unless the cache is closed.
func (c *Cache) spawn(work func()) {
	c.spawning.RLock()
	defer c.spawning.RUnlock()
	if c.ctx.Err() == nil {
		c.running.Go(work)
	}
}

func (c *Cache) every(interval time.Duration, work func()) {
	c.spawn(func() {
		ticker := time.NewTicker(interval)
		defer ticker.Stop()
		for {
			select {
			case <-ticker.C:
				work()
			case <-c.ctx.Done():
				return
			}
		}
	})
}

// now is far enough from zero that zero means long ago.
func (c *Cache) now() time.Duration { return c.host.now() + time.Hour }

func storeTime(t time.Duration) store.Time { return store.Time(t.Milliseconds()) }

// Drop removes a layer from this node's tiers.
func (c *Cache) Drop(id [16]byte) {
	c.drop(func(other [16]byte) bool { return other == id })
	if ssd := c.ssd.Tier(); ssd != nil {
		ssd.Drop(id)
	}
}

// DropAll empties this node's tiers.
func (c *Cache) DropAll() {
	c.drop(func([16]byte) bool { return true })
	c.leads.Clear()
	if ssd := c.ssd.Tier(); ssd != nil {
		ssd.DropAll()
	}
}

func (c *Cache) drop(match func([16]byte) bool) {
	c.layers.Lock()
	c.layers.sealed = slices.DeleteFunc(c.layers.sealed, func(l *layer) bool {
		if match(l.id) {
			l.ledger.Release()
			return true
		}
		return false
	})
	var live []*layer
	for _, l := range c.layers.byKey {
		if match(l.id) {
			live = append(live, l)
		}
	}
	c.layers.Unlock()
	for _, l := range live {
		l.mu.Lock()
		l.ledger.DiscardFills()
		l.mu.Unlock()
		l.benefit.Forgive()
	}
	c.store.Revise(func(e *store.Entry) bool { return !match(e.Layer) })
	c.refreshLoad()
}

// Faults lists what is wrong with the disk tier.
func (c *Cache) Faults() []error {
	if c.ssd == nil {
		return nil
	}
	if err := c.ssd.Fault(); err != nil {
		return []error{err}
	}
	return nil
}

// Stats returns the present figures.
func (c *Cache) Stats() Stats {
	n, usage, bytes := &c.counters, c.store.Usage(), c.counters.bytes.Read()
	s := Stats{
		RAMBytes: bytes[meter.RAM] + bytes[meter.Prefetch], SSDBytes: bytes[meter.SSD], PeerBytes: bytes[meter.Peer],
		VolunteerBytes: bytes[meter.Volunteer], DiskBytes: bytes[meter.Disk], PrefetchedBytes: bytes[meter.Prefetch],
		BlockHits: n.blockHits.Load(), BlockMisses: n.blockMisses.Load(),
		Reads: n.reads.Load(), ReadMisses: n.readMisses.Load(), ReadWaits: n.readWaits.Load(),
		SSDLatency: c.latency[fromSSD].Mean(), PeerLatency: c.latency[fromPeer].Mean(),
		VolunteerLatency: c.latency[fromSpill].Mean(), DiskLatency: c.latency[fromDisk].Mean(),
		Memory: c.config.Memory, MemoryUsed: c.store.Offset(int64(usage.Used)), MemoryGuests: c.store.Offset(int64(usage.Foreign)),
		Prefetched: n.prefetched.Load(), PrefetchUsed: usage.PrefetchUsed, PrefetchLate: n.prefetchLate.Load(),
		PrefetchWasted: usage.PrefetchWasted, PrefetchDiskBytes: n.prefetchDiskBytes.Load(),
		ServedBytes: n.servedBytes.Load(), Forwarded: n.forwarded.Load(), ForwardsDropped: n.forwardsDropped.Load(),
		PeerErrors: n.peerErrors.Load(), Races: n.races.Load(),
		BypassedReadBytes: n.bypassedReads.Load(), BypassedWriteBytes: n.bypassedWrites.Load(),
	}
	c.countSkips(&s)
	s.Role, _ = ReadAdvert(c.Advert())
	if ssd := c.ssd.Tier(); ssd != nil {
		tier := ssd.Stats()
		s.Disk, s.DiskUsed = tier.Capacity, tier.Used
	}
	return s
}

// Conditions returns what a prefetcher plans with.
func (c *Cache) Conditions() Conditions {
	v := c.view()
	return Conditions{
		BlockSize: c.store.BlockSize(), Memory: c.config.Memory, PeerMemory: v.peerMemory, Providers: v.providers,
	}
}
