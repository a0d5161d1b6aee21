package readlease

import (
	"time"

	"github.com/cardd/cardd/internal/leaf/sabotage"
)

// Held is what a node may serve of a volume that another node owns.
type Held struct {
	leases  map[int64]lease
	recalls uint64
}

type lease struct {
	term, version uint64
	until         time.Duration
}

// Request is noted before a read is forwarded. The lease counts from then, and
// is void if a recall overtakes the reply.
type Request struct {
	at      time.Duration
	recalls uint64
}

// Ask begins a forwarded read.
func (h *Held) Ask(now time.Duration) Request { return Request{now, h.recalls} }

// Accept takes the leases that came with a read of e. If keep is true, the caller
// drops what it has cached of the extents in stale, and then caches the data.
func (h *Held) Accept(now time.Duration, r Request, term uint64, e Extents, versions []uint64) (stale []int64, keep bool) {
	until := r.at + Time
	if r.recalls != h.recalls || until <= now || int64(len(versions)) != e.Last-e.First+1 {
		return nil, false
	}
	if h.leases == nil || len(h.leases) >= maxLeases {
		h.leases = map[int64]lease{}
	}
	for i, version := range versions {
		extent := e.First + int64(i)
		if old, known := h.leases[extent]; !known || (old.term != term || old.version != version) && !sabotage.NoVersionCheck {
			stale = append(stale, extent)
		}
		h.leases[extent] = lease{term, version, until}
	}
	return stale, true
}

// Recall ends the leases on e.
func (h *Held) Recall(e Extents) {
	h.recalls++
	eachIn(h.leases, e, func(extent int64, entry lease) {
		entry.until = 0
		h.leases[extent] = entry
	})
}

// Forget makes each extent start empty at its next lease.
func (h *Held) Forget() { h.leases = nil }

// Covers reports whether e lies wholly under running leases.
func (h *Held) Covers(now time.Duration, e Extents) bool {
	for extent := e.First; extent <= e.Last; extent++ {
		if h.leases[extent].until <= now {
			return false
		}
	}
	return true
}
