package readlease

import (
	"cmp"
	"slices"
	"time"

	"github.com/cardd/cardd/internal/leaf/sabotage"
)

// State is what the owner knows of an extent.
type State uint8

const (
	// Free: no other node serves it.
	Free State = iota
	// Leased: other nodes may serve it.
	Leased
	// Recalling: a write waits for its holders, or runs. It gets no lease.
	Recalling
	// Quiet: it was leased and then written a moment ago, so it gets no lease either.
	Quiet
)

// Grants is the owner's record of the leases that other nodes hold in one term.
type Grants struct {
	granted  map[int64]*grant
	writing  []Extents
	versions uint64
	sweptAt  time.Duration
}

type grant struct {
	// version changes with each write, so a holder that renews a lease learns
	// whether what it cached still stands.
	version    uint64
	holders    []Recall
	quietUntil time.Duration
}

// Recall is an action: ask Node to give up its leases, or else wait until Until.
type Recall struct {
	Node  string
	Until time.Duration
}

func withHolder(holders []Recall, holder Recall) []Recall {
	i, found := slices.BinarySearchFunc(holders, holder.Node, func(r Recall, node string) int { return cmp.Compare(r.Node, node) })
	if !found {
		return slices.Insert(holders, i, holder)
	}
	holders[i].Until = max(holders[i].Until, holder.Until)
	return holders
}

func (entry *grant) dropExpired(now time.Duration) {
	entry.holders = slices.DeleteFunc(entry.holders, func(r Recall) bool { return r.Until <= now })
}

// State is that of an extent at the time now.
func (g *Grants) State(now time.Duration, extent int64) State {
	switch entry := g.granted[extent]; {
	case slices.ContainsFunc(g.writing, Extents{extent, extent}.overlaps):
		return Recalling
	case entry == nil:
		return Free
	case now < entry.quietUntil:
		return Quiet
	case slices.ContainsFunc(entry.holders, func(r Recall) bool { return now < r.Until }):
		return Leased
	}
	return Free
}

// Grant leases e to node and returns each extent's version, or nil if it cannot.
// It comes before the read, so that any write after it recalls the lease.
func (g *Grants) Grant(now time.Duration, node string, e Extents) (versions []uint64) {
	for extent := e.First; extent <= e.Last; extent++ {
		if g.State(now, extent) > Leased {
			return nil
		}
	}
	if !g.hasRoom(now) {
		return nil
	}
	for extent := e.First; extent <= e.Last; extent++ {
		entry := g.granted[extent]
		if entry == nil {
			g.versions++
			entry = &grant{version: g.versions}
			g.granted[extent] = entry
		}
		entry.holders = withHolder(entry.holders, Recall{node, now + TimeAtOwner})
		versions = append(versions, entry.version)
	}
	return versions
}

func (g *Grants) hasRoom(now time.Duration) bool {
	if g.granted == nil {
		g.granted = map[int64]*grant{}
	}
	if len(g.granted) >= maxLeases && now-g.sweptAt > Time {
		g.sweptAt = now
		for extent, entry := range g.granted {
			if entry.dropExpired(now); len(entry.holders) == 0 {
				delete(g.granted, extent)
			}
		}
	}
	return len(g.granted) < maxLeases
}

// BeginWrite keeps e from being leased until EndWrite. The write may go ahead
// once the recalls are done, which Recalled must then be told.
func (g *Grants) BeginWrite(now time.Duration, e Extents) (recalls []Recall) {
	g.writing = append(g.writing, e)
	g.versions++
	eachIn(g.granted, e, func(_ int64, entry *grant) {
		if e != All {
			entry.version, entry.quietUntil = g.versions, now+Time
		}
		// Holders stay listed until Recalled, so that a second write waits for them too.
		entry.dropExpired(now)
		for _, holder := range entry.holders {
			recalls = withHolder(recalls, holder)
		}
	})
	if sabotage.NoRecall {
		return nil
	}
	return recalls
}

// Recalled says that no other node serves e any more.
func (g *Grants) Recalled(e Extents) {
	eachIn(g.granted, e, func(_ int64, entry *grant) { entry.holders = entry.holders[:0] })
}

// EndWrite follows BeginWrite.
func (g *Grants) EndWrite(e Extents) {
	i := slices.Index(g.writing, e)
	g.writing = slices.Delete(g.writing, i, i+1)
}
