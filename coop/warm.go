package coop

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/cardd/cardd/coop/internal/prefetch"
	"github.com/cardd/cardd/internal/leaf/clock"
)

// Times to next use, for blocks that were asked for without one.
const (
	dueSoon    = time.Second
	dueSomeday = time.Hour
)

var errPrefetcherClosed = errors.New("the volume stopped being served here")

// Wait loads a range into this node's RAM, and reports whether it is all
// there. What exceeds a quarter of the RAM is queued as a hint.
func (p *Prefetcher) Wait(ctx context.Context, off, length int64) (cached bool) {
	if !p.within(off, length) {
		return false
	}
	now := min(length, p.measure(clock.Now()).LocalRoom())
	err := p.task(ctx, func(ctx context.Context) error {
		one := func(yield func(off, length int64) bool) { yield(off, now) }
		if err := p.loadAll(ctx, one, prefetch.Job{Due: dueSoon}, nil); err != nil {
			return err
		}
		cached = now == length
		return p.eachLayer(prefetch.Range{Off: off, Length: now}, func(d *Disk, off, length int64) error {
			cached = cached && d.engine.Resident(off, length)
			return nil
		})
	})
	if err == nil && now < length {
		p.Hint(off+now, length-now)
	}
	return err == nil && cached
}

// Warm loads ranges (offset, length) into the cluster's cache. Each part is
// read by the node that will hold it. Progress, if not nil, is called on the
// caller's goroutine with the bytes done so far. Warm stops at the first error.
func (p *Prefetcher) Warm(ctx context.Context, ranges iter.Seq2[int64, int64], progress func(bytes int64)) error {
	return p.task(ctx, func(ctx context.Context) error {
		return p.loadAll(ctx, ranges, prefetch.Job{Move: prefetch.DiskToPeer, Due: dueSomeday}, progress)
	})
}

// task runs work that Close cancels and waits for.
func (p *Prefetcher) task(ctx context.Context, work func(context.Context) error) error {
	p.mu.Lock()
	if p.closed {
		p.mu.Unlock()
		return errPrefetcherClosed
	}
	p.tasks.Add(1)
	p.mu.Unlock()
	defer p.tasks.Done()
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(p.ctx, func() { cancel(errPrefetcherClosed) })()
	return work(ctx)
}

// batch is the loads of one Wait or Warm. One goroutine owns it.
type batch struct {
	*Prefetcher
	depth    prefetch.Depth
	results  chan func()
	inFlight int
	bytes    int64
	progress func(int64)
	err      error
}

// loadAll loads the ranges in pieces, as many at once as the disk takes.
func (p *Prefetcher) loadAll(ctx context.Context, ranges iter.Seq2[int64, int64], job prefetch.Job, progress func(int64)) error {
	b := &batch{Prefetcher: p, results: make(chan func()), progress: progress}
	for off, length := range ranges {
		// A profile's last range may end in the middle of the volume's last block.
		if size := p.size(); off < 0 || length < 0 || off >= size && length > 0 {
			b.err = fmt.Errorf("the range of %d bytes at %d is outside the volume of %d bytes", length, off, size)
		} else {
			length = min(length, size-off)
		}
		for length > 0 && b.err == nil {
			c := p.measure(clock.Now())
			if b.err = context.Cause(ctx); b.err != nil {
				break
			}
			if !b.depth.Admits(true, c) || !p.cache.prefetch.admits(b.inFlight) {
				(<-b.results)()
				continue
			}
			job.Range = prefetch.Range{Off: off, Length: length}.Head(c.Piece())
			off, length = job.End(), length-job.Length
			b.start(ctx, job, c)
		}
		if b.err != nil {
			break
		}
	}
	for b.inFlight > 0 {
		(<-b.results)()
	}
	if b.err != nil {
		return cmp.Or(context.Cause(ctx), b.err)
	}
	return nil
}

func (b *batch) start(ctx context.Context, job prefetch.Job, c prefetch.Conditions) {
	timed := b.depth.Begin()
	b.inFlight++
	b.cache.prefetch.inFlight.Add(job.Length)
	go func() {
		outcome, err := b.fetch(ctx, job)
		b.cache.prefetch.inFlight.Add(-job.Length)
		b.results <- func() {
			b.inFlight--
			b.depth.End(timed, outcome, c)
			b.bytes += job.Length
			if b.err = cmp.Or(b.err, err); b.err == nil && b.progress != nil {
				b.progress(b.bytes)
			}
		}
	}()
}
