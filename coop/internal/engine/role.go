package engine

import (
	"context"
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"github.com/cardd/cardd/coop/internal/policy"
	"github.com/cardd/cardd/internal/leaf/wake"
)

const (
	reviewInterval = 250 * time.Millisecond
	// epoch is the least time between changes of the load in an advert.
	epoch = 5 * time.Second
	// roleHold is how long a node stays a consumer after the cause has gone.
	roleHold = 10 * time.Second
	// handOverTime bounds the wait for peers when memory is short.
	handOverTime = 2 * time.Second
	// sparePromise outlasts a peer's belief in a spare copy, by its coarse clock, and its last notice.
	sparePromise = spareMemory + 2*reviewInterval
	// minMemory is kept whatever the pressure.
	minMemory = 8 << 20
)

// role is what this node offers to the others.
type role struct {
	// shedding is set while it is draining or short of memory.
	shedding atomic.Bool
	draining atomic.Bool
	text     atomic.Pointer[string]
	at       atomic.Int64 // of the last review
	sparedAt atomic.Int64 // when it last told a peer that it keeps a spare copy

	mu                            sync.Mutex
	limit                         int64 // bytes
	shortAt, activeAt, epochStart time.Duration
	requests                      uint64
	idle                          uint8
	load                          policy.Load
}

// reviewed is a coarse clock that costs nothing to read.
func (r *role) reviewed() time.Duration { return time.Duration(r.at.Load()) }

// advert is, as text: 1 ROLE BLOCK_SIZE MEMORY WEIGHT IDLE ROOM AGE NEWEST_VERSION.
// The first release leaves out the last field. Later fields are ignored.
type advert struct {
	provider       bool
	blockSize      int
	memory, weight int64
	idle, newest   uint8
	policy.Load
}

func (a advert) role() string {
	if a.provider {
		return "provider"
	}
	return "consumer"
}

func (a advert) String() string {
	return fmt.Sprintf("%d %s %d %d %d %d %d %d %d", wireVersion, a.role(), a.blockSize, a.memory, a.weight, a.idle, a.Room, a.AgeLog, a.newest)
}

func parseAdvert(text string) (a advert, ok bool) {
	var version int
	var role string
	n, _ := fmt.Sscan(text, &version, &role, &a.blockSize, &a.memory, &a.weight, &a.idle, &a.Room, &a.AgeLog, &a.newest)
	a.provider = role == "provider"
	return a, n >= 8 && version == wireVersion && role == a.role() && a.memory > 0 && a.memory < 1<<50 &&
		a.weight >= 0 && a.idle <= policy.Steps && a.Room <= policy.Steps
}

// ReadAdvert returns a node's role and the size of its RAM tier, or zero values.
func ReadAdvert(text string) (role string, memory int64) {
	if a, ok := parseAdvert(text); ok {
		return a.role(), a.memory
	}
	return "", 0
}

// Advert is what this node offers.
func (c *Cache) Advert() string { return *c.role.text.Load() }

// review fits the cache to the host's memory, and updates the role.
func (c *Cache) review() {
	r, now := &c.role, c.now()
	c.store.SetNow(storeTime(now))
	r.at.Store(int64(now))
	r.mu.Lock()
	defer r.mu.Unlock()
	limit, short := c.config.Memory, false
	if m, err := c.host.memory(); err == nil {
		// Growth stops well before memory is short, or the cache would cause what it then flees.
		reserve := min(max(m.Total/32, 16<<20), 512<<20)
		if short = m.Available < reserve; m.Available < limit+2*reserve {
			used := c.store.Offset(int64(c.store.Usage().Used))
			room := m.Available - 2*reserve
			if !short {
				room = max(room, 0)
			}
			limit = min(limit, max(used+room, minMemory))
		}
	}
	if short {
		if now-r.shortAt > roleHold {
			c.log.Warn("memory is short: handing over the blocks held for others, and shrinking the cache", zap.Int64("bytes", limit))
		}
		r.shortAt = now
	}
	changed := limit != r.limit
	r.limit = limit
	c.advertise(now)
	ctx, cancel := context.WithTimeout(c.ctx, handOverTime)
	defer cancel()
	pause := func() bool {
		c.awaitOutbox(ctx, outboxBusy)
		return c.ctx.Err() == nil
	}
	if short {
		c.store.EvictForeign(pause)
	}
	if changed {
		c.store.SetLimit(int(limit)/c.store.BlockSize(), pause)
	}
	if short {
		c.store.Release()
	}
}

// advertise needs role.mu.
func (c *Cache) advertise(now time.Duration) {
	r, load := &c.role, c.store.Load()
	if requests := c.counters.reads.Load() + c.counters.writes.Load(); requests != r.requests {
		r.requests, r.activeAt = requests, now
	}
	if now-r.epochStart >= epoch {
		r.idle = uint8(c.host.idleCPU()*2+0.5) * (policy.Steps / 2)
		r.load = policy.LoadOf(load)
		r.load.Room, r.load.AgeLog = (r.load.Room+7)&^7, (r.load.AgeLog+1)&^1
		r.epochStart = now
	}
	short, draining := now-r.shortAt < roleHold, r.draining.Load()
	busy := !policy.Provides(load.Own*float64(c.config.Memory)/float64(r.limit)) && now-r.activeAt < roleHold
	a := advert{
		provider: !short && !draining && !busy, blockSize: c.store.BlockSize(), memory: c.config.Memory,
		// A busy node stays a home: in a boot storm all are busy, and misses must still be merged.
		weight: max(c.config.Memory>>10/4*((4*r.limit-1)/c.config.Memory+1), 1), idle: r.idle, Load: r.load,
		newest: headSummed,
	}
	if draining {
		a.weight = 0
	} else if short {
		a.weight = 1
	}
	r.shedding.Store(short || draining)
	text := a.String()
	if old := r.text.Swap(&text); old == nil || *old != text {
		c.members.mu.Lock()
		me := c.members.peers[self]
		me.advert = a
		me.status.Store(0)
		c.publish()
		c.members.mu.Unlock()
	}
	c.refreshLoad()
}

// idleCPU is the share of the CPUs that the last minute's load left unused.
func idleCPU() float64 {
	var info unix.Sysinfo_t
	if unix.Sysinfo(&info) != nil {
		return 1
	}
	return max(0, 1-float64(info.Loads[0])/(1<<unix.SI_LOAD_SHIFT)/float64(runtime.NumCPU()))
}

// SetDraining with true hands this node's blocks to the others, and frees their memory.
func (c *Cache) SetDraining(ctx context.Context, draining bool) error {
	r := &c.role
	r.mu.Lock()
	r.draining.Store(draining)
	c.advertise(c.now())
	r.mu.Unlock()
	if !draining {
		return nil
	}
	// A spare copy is dropped, not handed over, yet may be the only one until its notice comes.
	if !wake.Pause(ctx, nil, time.Duration(r.sparedAt.Load())+sparePromise-c.now()) || !r.draining.Load() {
		return ctx.Err()
	}
	pause := func() bool { return c.awaitOutbox(ctx, outboxBusy) && r.draining.Load() }
	if c.view().providers > 0 {
		c.store.EvictAll(pause)
	} else {
		c.store.EvictForeign(pause)
	}
	c.store.Release()
	c.awaitOutbox(ctx, 0)
	return ctx.Err()
}
