package coop

import (
	"context"
	"errors"
	"sync/atomic"

	"github.com/cardd/cardd/coop/internal/prefetch"
	"github.com/cardd/cardd/internal/leaf/clock"
)

// prefetchInFlight bounds the bytes on one node, beyond one load for each volume.
const prefetchInFlight = 16 << 20

// errNotCached is what Warm returns for a volume whose policy is "none".
var errNotCached = errors.New(`the volume's policy is "none", so nothing of it is cached: set another policy first`)

// PrefetchStats counts the bytes that this node's prefetchers have moved.
type PrefetchStats struct {
	DiskToLocal uint64
	PeerToLocal uint64 // includes the other tiers: this node's SSD, and volunteers
	DiskToPeer  uint64
}

// PrefetchStats returns the counts since the start.
func (c *Cache) PrefetchStats() PrefetchStats {
	moved := &c.prefetch.moved
	return PrefetchStats{moved[prefetch.DiskToLocal].Load(), moved[prefetch.PeerToLocal].Load(), moved[prefetch.DiskToPeer].Load()}
}

// prefetchers is what the prefetchers of one node share.
type prefetchers struct {
	ids      atomic.Uint64
	inFlight atomic.Int64
	moved    [3]atomic.Uint64
}

func (s *prefetchers) admits(running int) bool {
	return running == 0 || s.inFlight.Load() < prefetchInFlight
}

// eachLayer visits the parts of a range that some layer holds.
func (p *Prefetcher) eachLayer(r prefetch.Range, visit func(d *Disk, off, length int64) error) error {
	for off, end := r.Off, min(r.End(), p.size()); off < end; {
		d, run, err := p.resolve(off, end-off)
		if err != nil {
			return err
		}
		if run = min(run, end-off); run <= 0 {
			return errors.New("the resolver returned an empty run")
		}
		if d != nil && off < d.Size() {
			if err := visit(d, off, min(run, d.Size()-off)); err != nil {
				return err
			}
		}
		off += run
	}
	return nil
}

// fetch does one job. Its time is that of its slowest disk read, so that a
// range spread over layers does not look like a slow disk.
func (p *Prefetcher) fetch(ctx context.Context, job prefetch.Job) (o prefetch.Outcome, err error) {
	moved := &p.cache.prefetch.moved
	err = p.eachLayer(job.Range, func(d *Disk, off, length int64) error {
		if !d.engine.Caches() {
			return errNotCached
		}
		if job.Guessed() && d.engine.SkipsGuesses() {
			o.Declined = true
			return nil
		}
		if d.engine.Resident(off, length) {
			if job.Hinted() {
				// This only tells the cache to keep the blocks until they are due.
				_, _ = d.engine.Load(ctx, off, length, job.Due)
			}
			return nil
		}
		load, remote := d.engine.Load, job.Move == prefetch.DiskToPeer
		if remote {
			load = d.engine.LoadRemote
		}
		begin := clock.Now()
		fromDisk, err := load(ctx, off, length, job.Due)
		if err != nil {
			return err
		}
		if fromDisk > 0 || o.FromDisk == 0 {
			o.Took = max(o.Took, clock.Now()-begin)
		}
		o.Fetched += length
		o.FromDisk += fromDisk
		if remote && !d.engine.Resident(off, length) {
			o.Pooled = true
			moved[prefetch.DiskToPeer].Add(uint64(fromDisk))
		} else if fromDisk > 0 {
			moved[prefetch.DiskToLocal].Add(uint64(fromDisk))
		} else {
			moved[prefetch.PeerToLocal].Add(uint64(length))
		}
		return nil
	})
	return o, err
}
