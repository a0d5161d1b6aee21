// Package tier keeps a node's evicted blocks on volunteers. All of it is clean
// data, so any failure is only a miss.
package tier

import (
	"container/list"
	"context"
	"crypto/cipher"
	"encoding/binary"
	"hash/maphash"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/cardd/cardd/internal/leaf/placement"
	"github.com/cardd/cardd/internal/leaf/wake"
	"github.com/cardd/cardd/replication/internal/records"
	"github.com/cardd/cardd/replication/internal/roster"
	"github.com/cardd/cardd/replication/internal/stripe"
)

const (
	// stripeBytes is the blocks in a full stripe, if that makes at most maxCells.
	stripeBytes = 512 << 10
	maxCells    = 128
	// maxStaged bounds the stripes that are filling or on their way.
	maxStaged  = 24
	maxStripes = 1 << 16
	paceTime   = 2 * time.Millisecond
	// maxForget bounds the work of one Forget. Versions keep the rest from matching.
	maxForget = 1 << 16

	// A cell, before it is encrypted. Its key never leaves this process, so the
	// layout needs no version.
	//
	//	| layer 16 | term 8 | block 8 | version 8 | data |
	cellHeader = 40
)

// Key is replication.Key.
type Key struct {
	Layer [16]byte
	Term  uint64
	Block int64
}

func (k Key) plus(blocks int) Key {
	k.Block += int64(blocks)
	return k
}

func putHeader(cell []byte, key Key, version uint64) {
	copy(cell, key.Layer[:])
	binary.BigEndian.PutUint64(cell[16:], key.Term)
	binary.BigEndian.PutUint64(cell[24:], uint64(key.Block))
	binary.BigEndian.PutUint64(cell[32:], version)
}

func header(cell []byte) (Key, uint64) {
	key := Key{[16]byte(cell), binary.BigEndian.Uint64(cell[16:]), int64(binary.BigEndian.Uint64(cell[24:]))}
	return key, binary.BigEndian.Uint64(cell[32:])
}

// Repair says when lost shards are rebuilt.
type Repair int

// The ways to repair. Only Immediate ignores the bandwidth.
const (
	Paced Repair = iota
	Immediate
	OnAccess
)

// Config sets up a Tier.
type Config struct {
	BlockSize  int
	Volunteers *roster.Roster
	Order      placement.Order
	Repair     Repair
	Bandwidth  *rate.Limiter
}

// bundle is a stripe of blocks. The tier's lock guards it.
type bundle struct {
	// Stripe is valid once staged is nil. Its Hosts are replaced, never edited.
	stripe.Stripe
	staged []byte
	level  placement.Level
	slot   uint16
	age    *list.Element
	// hashes has one per cell; live counts those that the index still points to.
	hashes []uint64
	live   int
	layers [][16]byte
	// scanned says, once it is filled, that its blocks lie in long runs.
	scanned bool
	// met says that it reached its level, and excused which gaps it can live with.
	met     bool
	excused stripe.Set
	// read gives it a second chance before eviction; limped says that a read
	// had to be rebuilt.
	read, everRead, limped, dropped bool
	failures                        int
}

// Tier is the volunteers' cache of one node.
type Tier struct {
	Stored, Dropped, Read, Rebuilt atomic.Uint64
	Repaired, Lost                 atomic.Uint64

	config      Config
	cell, cells int
	cipher      cipher.AEAD
	seed        maphash.Seed
	// stripes counts the bundles, so that an unused tier takes no lock.
	stripes atomic.Int64
	// unsettled says that some stripe needs a look from the repairer.
	unsettled atomic.Bool
	outbox    chan *bundle
	sent      wake.Signal

	mu    sync.Mutex
	index index
	// slots has the bundles by number; byAge has those that are placed.
	slots     []*bundle
	freeSlots []uint16
	byAge     list.List
	lastID    uint64
	filling   [placement.Levels]*bundle
	filledAt  [placement.Levels]time.Time
	staged    int
	buffers   [][]byte
	scanning  int
	refusals  *[maxRefusals]refusal
}

// New returns an empty tier. Run does its background work.
func New(c Config) (*Tier, error) {
	key, err := records.Cipher(records.NewKey())
	if err != nil {
		return nil, err
	}
	return &Tier{
		config: c, cipher: key, seed: maphash.MakeSeed(), outbox: make(chan *bundle, maxStaged),
		cell: cellHeader + c.BlockSize, cells: max(placement.MaxData, min(maxCells, stripeBytes/c.BlockSize)),
	}, nil
}

func (t *Tier) hash(key Key) uint64 { return max(1, maphash.Comparable(t.seed, key)>>(64-hashBits)) }

// Capacity is the memory that volunteers lend, up to what the index can name.
func (t *Tier) Capacity() (bytes int64) {
	limit := maxBlocks * int64(t.config.BlockSize)
	for _, v := range t.config.Volunteers.Present() {
		if bytes += v.Report().Limit; bytes >= limit {
			return limit
		}
	}
	return bytes
}

// Put copies a block into the stripe that is filling, if there is room.
func (t *Tier) Put(key Key, version uint64, block []byte, level placement.Level) {
	if len(t.config.Volunteers.Present()) == 0 || len(block) != t.config.BlockSize {
		return
	}
	hash := t.hash(key)
	t.mu.Lock()
	defer t.mu.Unlock()
	if e := t.index.get(hash); !e.empty() && e.version >= version {
		return
	}
	if t.stage(key, version, block, level) {
		t.Stored.Add(1)
	} else {
		t.Dropped.Add(1)
	}
}

// Pace gives the senders a moment if Put is close to dropping blocks. That is
// enough where they only lack CPU, and slow volunteers cannot hold a reader up.
func (t *Tier) Pace() {
	if len(t.outbox) >= maxStaged/2 {
		wake.Pause(context.Background(), t.sent.Next(), paceTime)
	}
}

// stage adds a block in place of any copy of it.
func (t *Tier) stage(key Key, version uint64, block []byte, level placement.Level) bool {
	if t.index.count >= maxBlocks && !t.evict(nil) {
		return false
	}
	if t.filling[level] == nil && !t.open(level) {
		return false
	}
	hash := t.hash(key)
	t.forget(hash)
	b, n := t.filling[level], len(t.filling[level].hashes)
	putHeader(b.staged[n*t.cell:], key, version)
	copy(b.staged[n*t.cell+cellHeader:], block)
	b.hashes = append(b.hashes, hash)
	b.live++
	if !slices.Contains(b.layers, key.Layer) {
		b.layers = append(b.layers, key.Layer)
	}
	t.index.add(newEntry(hash, b.slot, n, version))
	if n+1 == t.cells {
		t.dispatch(level)
	}
	return true
}

// open begins a stripe.
func (t *Tier) open(level placement.Level) bool {
	if t.staged == maxStaged || len(t.slots) == maxStripes && len(t.freeSlots) == 0 && !t.evict(nil) {
		return false
	}
	b := &bundle{level: level, hashes: make([]uint64, 0, t.cells)}
	if last := len(t.buffers) - 1; last >= 0 {
		b.staged, t.buffers = t.buffers[last], t.buffers[:last]
	} else {
		b.staged = make([]byte, (t.cells+placement.MaxData)*t.cell) // with room to even out the shards
	}
	if last := len(t.freeSlots) - 1; last >= 0 {
		b.slot, t.freeSlots = t.freeSlots[last], t.freeSlots[:last]
		t.slots[b.slot] = b
	} else {
		b.slot, t.slots = uint16(len(t.slots)), append(t.slots, b)
	}
	t.staged++
	t.stripes.Add(1)
	t.filling[level], t.filledAt[level] = b, time.Now()
	return true
}

// dispatch hands the filling stripe to the senders. The outbox has room for all that are staged.
func (t *Tier) dispatch(level placement.Level) {
	t.noteScan(t.filling[level])
	t.outbox <- t.filling[level]
	t.filling[level] = nil
}

// Has reports whether Get is likely to find the block.
func (t *Tier) Has(key Key, minVersion uint64) bool {
	if t.stripes.Load() == 0 {
		return false
	}
	hash := t.hash(key)
	t.mu.Lock()
	defer t.mu.Unlock()
	_, b := t.locate(hash, minVersion)
	return b != nil
}

func (t *Tier) locate(hash, minVersion uint64) (entry, *bundle) {
	e := t.index.get(hash)
	if e.empty() || e.version < minVersion {
		return e, nil
	}
	if b := t.slots[e.slot()]; b.staged != nil || b.Readable() {
		return e, b
	}
	return e, nil
}

// Forget drops blocks from the index. The repairer reclaims their room.
func (t *Tier) Forget(first Key, blocks int64) {
	if t.stripes.Load() == 0 {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	for n := range int(min(blocks, maxForget)) {
		t.forget(t.hash(first.plus(n)))
	}
}

func (t *Tier) forget(hash uint64) {
	e := t.index.get(hash)
	if e.empty() {
		return
	}
	t.index.remove(hash)
	b := t.slots[e.slot()]
	b.live--
	if b.age != nil && b.sparse() {
		t.unsettled.Store(true)
	}
}

// sparse reports whether so much of it is stale that the rest should move.
func (b *bundle) sparse() bool { return 4*b.live < len(b.hashes) }

// holds reports whether the index points to a cell of b.
func (t *Tier) holds(b *bundle, cell int) bool {
	e := t.index.get(b.hashes[cell])
	return !b.dropped && !e.empty() && e.slot() == b.slot && e.cell() == cell
}

// Drop forgets the stripes with a block of a layer that matches.
func (t *Tier) Drop(match func(layer [16]byte) bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, b := range t.slots {
		if b != nil && slices.ContainsFunc(b.layers, match) {
			if t.filling[b.level] == b {
				t.dispatch(b.level)
			}
			t.drop(b)
		}
	}
}

// drop forgets a stripe that is not filling, and frees its shards.
func (t *Tier) drop(b *bundle) {
	if b.dropped {
		return
	}
	for cell, hash := range b.hashes {
		if t.holds(b, cell) {
			t.index.remove(hash)
		}
	}
	b.dropped = true
	t.slots[b.slot] = nil
	t.freeSlots = append(t.freeSlots, b.slot)
	t.stripes.Add(-1)
	if b.age != nil {
		t.byAge.Remove(b.age)
		vacate(b.Stripe, b.Hosts)
	}
}

// occupy and vacate keep the count of what each host has of this node's.
func occupy(s stripe.Stripe, hosts []*roster.Volunteer) {
	for _, v := range hosts {
		if v != nil {
			v.Placed.Add(s.Footprint())
		}
	}
}

func vacate(s stripe.Stripe, hosts []*roster.Volunteer) {
	for _, v := range hosts {
		if v != nil {
			v.Placed.Add(-s.Footprint())
			s.Free(v, 1)
		}
	}
}

// evict drops the oldest stripe that was not read since it last had its turn.
// It reports false if there is none, or if that does not yield to newcomer, which may be nil.
func (t *Tier) evict(newcomer *bundle) bool {
	for t.byAge.Len() > 0 {
		b := t.byAge.Front().Value.(*bundle)
		if !b.read {
			if !t.yields(b, newcomer) {
				t.refuse(newcomer)
				return false
			}
			t.drop(b)
			return true
		}
		b.read = false
		t.byAge.MoveToBack(b.age)
	}
	return false
}

// Health counts the stripes, and those that have lost shards they need.
func (t *Tier) Health() (stripes, degraded int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for e := t.byAge.Front(); e != nil; e = e.Next() {
		if b := e.Value.(*bundle); b.Gaps()&^b.excused != 0 {
			degraded++
		}
	}
	return t.byAge.Len(), degraded
}

// Run sends and repairs stripes until ctx ends.
func (t *Tier) Run(ctx context.Context) {
	var workers sync.WaitGroup
	for range senders {
		workers.Go(func() { t.runSender(ctx) })
	}
	workers.Go(func() { t.runRepairer(ctx) })
	t.runHousekeeper(ctx)
	workers.Wait()
}
