package volume

import (
	"math"
	"slices"
	"sync"
	"time"
)

const (
	extentSize = 1 << 20
	readLease  = time.Second
	// The owner counts a lease as longer than its holder does, for clocks that drift.
	readLeaseAtOwner = readLease + readLease/20
	maxLeases        = 16384 // for each volume
)

// extents is a run of extents; both ends are included.
type extents struct{ first, last int64 }

var allExtents = extents{0, math.MaxInt64}

func extentsOf(off, length int64) extents {
	return extents{off / extentSize, (off + max(length, 1) - 1) / extentSize}
}

func (e extents) overlaps(other extents) bool { return e.first <= other.last && other.first <= e.last }

// eachIn visits the entries of table that lie in e, by the shorter way.
func eachIn[T any](table map[int64]T, e extents, visit func(extent int64, entry T)) {
	if e.last-e.first < int64(len(table)) {
		for extent := e.first; extent <= e.last; extent++ {
			if entry, ok := table[extent]; ok {
				visit(extent, entry)
			}
		}
		return
	}
	for extent, entry := range table {
		if e.first <= extent && extent <= e.last {
			visit(extent, entry)
		}
	}
}

// grants is the owner's record of the read leases that other nodes hold.
type grants struct {
	now func() time.Duration
	// revoke returns once node has given up e, or at until, when its leases end anyway.
	revoke func(node string, e extents, until time.Duration)

	mu      sync.Mutex
	granted map[int64]*grant
	writing []extents
	clock   uint64
	sweptAt time.Duration
}

type grant struct {
	// version changes with each write, so a holder that renews a lease learns
	// whether what it cached still stands.
	version    uint64
	holders    map[string]time.Duration
	quietUntil time.Duration
}

// grant leases e to node and appends each extent's version, or appends nothing
// if any of it is being written.
func (g *grants) grant(node string, e extents, versions []uint64) []uint64 {
	now := g.now()
	g.mu.Lock()
	defer g.mu.Unlock()
	refused := slices.ContainsFunc(g.writing, e.overlaps) || !g.hasRoom(now)
	eachIn(g.granted, e, func(_ int64, entry *grant) { refused = refused || now < entry.quietUntil })
	if refused {
		return versions
	}
	if g.granted == nil {
		g.granted = map[int64]*grant{}
	}
	for extent := e.first; extent <= e.last; extent++ {
		entry := g.granted[extent]
		if entry == nil {
			g.clock++
			entry = &grant{version: g.clock, holders: map[string]time.Duration{}}
			g.granted[extent] = entry
		}
		entry.holders[node] = max(entry.holders[node], now+readLeaseAtOwner)
		versions = append(versions, entry.version)
	}
	return versions
}

func (g *grants) hasRoom(now time.Duration) bool {
	if len(g.granted) >= maxLeases && now-g.sweptAt > readLease {
		g.sweptAt = now
		for extent, entry := range g.granted {
			if entry.dropExpired(now); len(entry.holders) == 0 {
				delete(g.granted, extent)
			}
		}
	}
	return len(g.granted) < maxLeases
}

func (entry *grant) dropExpired(now time.Duration) {
	for node, until := range entry.holders {
		if until <= now {
			delete(entry.holders, node)
		}
	}
}

// beginWrite returns once no other node serves e from its cache, and keeps it
// so until endWrite.
func (g *grants) beginWrite(e extents) {
	holders := g.announce(e)
	if len(holders) == 0 {
		return
	}
	var revocations sync.WaitGroup
	for node, until := range holders {
		revocations.Go(func() { g.revoke(node, e, until) })
	}
	revocations.Wait()
	// Holders stay listed until here, so that a second write waits for them too.
	g.mu.Lock()
	defer g.mu.Unlock()
	eachIn(g.granted, e, func(_ int64, entry *grant) { clear(entry.holders) })
}

func (g *grants) announce(e extents) (holders map[string]time.Duration) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.writing = append(g.writing, e)
	eachIn(g.granted, e, func(_ int64, entry *grant) {
		now := g.now()
		if e != allExtents { // that is a change of the unit's state, not of data
			g.clock++
			entry.version, entry.quietUntil = g.clock, now+readLease
		}
		entry.dropExpired(now)
		for node, until := range entry.holders {
			if holders == nil {
				holders = map[string]time.Duration{}
			}
			holders[node] = max(holders[node], until)
		}
	})
	return holders
}

func (g *grants) endWrite(e extents) {
	g.mu.Lock()
	defer g.mu.Unlock()
	i := slices.Index(g.writing, e)
	g.writing = slices.Delete(g.writing, i, i+1)
}
