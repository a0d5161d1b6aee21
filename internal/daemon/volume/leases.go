package volume

import (
	"sync"
	"time"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/leaf/sabotage"
)

// sectorCache holds sectors that its user keeps coherent, as coop.Copy does.
type sectorCache interface {
	backend.CachedReader
	Fill(p []byte, off int64)
	Invalidate(off, length int64)
	Close()
}

// leases is what a node may serve of a volume that another node owns.
type leases struct {
	now   func() time.Duration
	cache sectorCache

	mu      sync.RWMutex
	held    map[int64]lease
	recalls uint64
	closed  bool
}

type lease struct {
	term, version uint64
	until         time.Duration
}

// leaseRequest is noted before a read is forwarded. The lease counts from then,
// and is void if a recall overtakes the reply.
type leaseRequest struct {
	at      time.Duration
	recalls uint64
}

func (l *leases) request() leaseRequest {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return leaseRequest{at: l.now(), recalls: l.recalls}
}

// accept keeps the data of a forwarded read, and the leases that came with it.
func (l *leases) accept(request leaseRequest, term uint64, versions []uint64, p []byte, off int64) {
	e, until := extentsOf(off, int64(len(p))), request.at+readLease
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed || request.recalls != l.recalls || until <= l.now() || int64(len(versions)) != e.last-e.first+1 {
		return
	}
	if l.held == nil || len(l.held) >= maxLeases {
		l.held = map[int64]lease{}
	}
	for i, version := range versions {
		extent := e.first + int64(i)
		old, known := l.held[extent]
		if !known || (old.term != term || old.version != version) && !sabotage.NoVersionCheck {
			l.cache.Invalidate(extent*extentSize, extentSize)
		}
		l.held[extent] = lease{term: term, version: version, until: until}
	}
	l.cache.Fill(p, off)
}

func (l *leases) recall(e extents) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.recalls++
	eachIn(l.held, e, func(extent int64, entry lease) {
		entry.until = 0
		l.held[extent] = entry
	})
}

// forget makes each extent start empty at its next lease.
func (l *leases) forget() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.held = nil
}

func (l *leases) close() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.held, l.closed = nil, true
	l.cache.Close()
}

// ReadCached serves a read that lies wholly under running leases.
func (l *leases) ReadCached(p []byte, off int64) bool {
	e, now := extentsOf(off, int64(len(p))), l.now()
	l.mu.RLock()
	defer l.mu.RUnlock()
	for extent := e.first; extent <= e.last; extent++ {
		if l.held[extent].until <= now {
			return false
		}
	}
	return l.cache.ReadCached(p, off)
}

// leasedDisk lets a SCSI unit at any node describe the volume and decode reads
// under leases. All else is for the owner.
type leasedDisk struct {
	*leases
	size func() int64
}

func (d leasedDisk) Size() int64             { return d.size() }
func (leasedDisk) Read([]byte, int64) error  { return backend.ErrUnavailable }
func (leasedDisk) Write([]byte, int64) error { return backend.ErrUnavailable }
func (leasedDisk) Trim(int64, int64) error   { return backend.ErrUnavailable }
func (leasedDisk) Flush() error              { return backend.ErrUnavailable }
func (leasedDisk) Close() error              { return nil }
