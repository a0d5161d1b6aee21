package route

import (
	"sync"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/coop"
	"github.com/cardd/cardd/internal/core/readlease"
	"github.com/cardd/cardd/internal/leaf/clock"
)

// leasedDisk lets a SCSI unit at any node describe the volume, and serve the
// reads that lie under this node's read leases. All else is for the owner.
type leasedDisk struct {
	size  func() int64
	cache *coop.Copy

	mu      sync.RWMutex
	held    readlease.Held
	deleted bool
}

func (d *leasedDisk) ask() readlease.Request {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return d.held.Ask(clock.Now())
}

// accept keeps the data of a forwarded read, and the leases that came with it.
func (d *leasedDisk) accept(request readlease.Request, term uint64, versions []uint64, p []byte, off int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.deleted {
		return
	}
	stale, keep := d.held.Accept(clock.Now(), request, term, readlease.Of(off, int64(len(p))), versions)
	for _, extent := range stale {
		d.cache.Invalidate(extent*readlease.ExtentSize, readlease.ExtentSize)
	}
	if keep {
		d.cache.Fill(p, off)
	}
}

func (d *leasedDisk) recall(e readlease.Extents) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.held.Recall(e)
}

func (d *leasedDisk) forget(forGood bool) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.held.Forget(); forGood {
		d.deleted = true
		d.cache.Close()
	}
}

func (d *leasedDisk) ReadCached(p []byte, off int64) bool {
	now := clock.Now()
	d.mu.RLock()
	defer d.mu.RUnlock()
	return d.held.Covers(now, readlease.Of(off, int64(len(p)))) && d.cache.ReadCached(p, off)
}

func (d *leasedDisk) Size() int64             { return d.size() }
func (*leasedDisk) Read([]byte, int64) error  { return backend.ErrUnavailable }
func (*leasedDisk) Write([]byte, int64) error { return backend.ErrUnavailable }
func (*leasedDisk) Trim(int64, int64) error   { return backend.ErrUnavailable }
func (*leasedDisk) Flush() error              { return backend.ErrUnavailable }
func (*leasedDisk) Close() error              { return nil }
