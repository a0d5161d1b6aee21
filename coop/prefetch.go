package coop

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cardd/cardd/coop/internal/prefetch"
	"github.com/cardd/cardd/internal/leaf/clock"
)

// attentionSpan is the number of hits after which Observe stops looking, if
// none followed a hint and nothing had to be fetched meanwhile.
const attentionSpan = 4096

// Resolver says which layer serves the first run bytes of a volume's range,
// with 0 < run <= length. A nil Disk means zeros, which need no loading.
type Resolver func(off, length int64) (d *Disk, run int64, err error)

// Prefetcher loads one volume's blocks ahead of its reads. It is safe for
// concurrent use, and runs no goroutine while it has nothing to load.
type Prefetcher struct {
	cache   *Cache
	size    func() int64
	resolve Resolver
	id      uint64
	ctx     context.Context
	cancel  context.CancelFunc
	tasks   sync.WaitGroup

	attentive atomic.Bool // hits matter now
	manual    atomic.Bool

	mu           sync.Mutex
	closed       bool
	planner      *prefetch.Planner // made on first use
	attention    int
	running      int
	surroundings prefetch.Conditions
	profile      []prefetch.Range // to play from the next read
	recording    *recording
}

// NewPrefetcher returns a Prefetcher for a volume, with detection on. Close it
// before the layers that r returns.
func (c *Cache) NewPrefetcher(size func() int64, r Resolver) *Prefetcher {
	p := &Prefetcher{cache: c, size: size, resolve: r, id: c.prefetch.ids.Add(1)}
	p.ctx, p.cancel = context.WithCancel(context.Background())
	return p
}

// SetAuto turns the detection of patterns on or off. Hints and profiles work either way.
func (p *Prefetcher) SetAuto(on bool) { p.manual.Store(!on) }

// Observe takes every demand read, once; a miss before it is issued. It never waits for I/O.
func (p *Prefetcher) Observe(off, length int64, hit bool) {
	if !hit || p.attentive.Load() {
		p.observe(prefetch.Range{Off: off, Length: length}, hit)
	}
}

func (p *Prefetcher) observe(r prefetch.Range, hit bool) {
	now := clock.Now()
	if !hit {
		p.cache.engine.NoteMiss(p.id)
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed || r.Off < 0 || r.Length <= 0 {
		return
	}
	c := p.conditions(now)
	if p.profile != nil {
		p.plan().Play(p.profile, now)
		p.profile = nil
		p.pump(c)
	}
	if p.recording != nil {
		p.record(r, now)
	}
	if p.plan().Observe(r, hit, !p.manual.Load(), c) || !hit || p.recording != nil {
		p.attend()
	} else if p.attention--; p.attention <= 0 {
		p.attentive.Store(false)
	}
	p.pump(c)
}

// Hint says that a range will be read, after those hinted before. It never
// waits, and refuses a range outside the volume or beyond 262,144 waiting ones.
func (p *Prefetcher) Hint(off, length int64) (accepted bool) {
	if !p.within(off, length) {
		return false
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	now := clock.Now()
	if p.closed || !p.plan().Hint(prefetch.Range{Off: off, Length: length}, now) {
		return false
	}
	p.attend()
	p.pump(p.conditions(now))
	return true
}

// Unread returns the offset and length of up to limit hints that no read has
// reached. It works after Close, so that the volume's next Prefetcher can take them.
func (p *Prefetcher) Unread(limit int) (ranges [][2]int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, r := range p.plan().Unread(limit, clock.Now()) {
		ranges = append(ranges, [2]int64{r.Off, r.Length})
	}
	return ranges
}

// Close cancels the loads in flight and waits for them, and for Wait and Warm.
func (p *Prefetcher) Close() {
	p.mu.Lock()
	p.closed = true
	p.attentive.Store(false)
	if p.recording != nil {
		p.endRecording()
	}
	p.mu.Unlock()
	p.cancel()
	p.tasks.Wait()
}

func (p *Prefetcher) within(off, length int64) bool {
	return off >= 0 && length > 0 && length <= p.size()-off
}

func (p *Prefetcher) plan() *prefetch.Planner {
	if p.planner == nil {
		p.planner = new(prefetch.Planner)
	}
	return p.planner
}

func (p *Prefetcher) attend() {
	p.attention = attentionSpan
	if !p.attentive.Load() {
		p.attentive.Store(true)
	}
}

// conditions are measured at most once a millisecond.
func (p *Prefetcher) conditions(now time.Duration) prefetch.Conditions {
	if p.surroundings.Now == 0 || now-p.surroundings.Now > time.Millisecond {
		p.surroundings = p.measure(now)
	}
	c := p.surroundings
	c.Now = now
	return c
}

func (p *Prefetcher) measure(now time.Duration) prefetch.Conditions {
	e := p.cache.engine.Conditions()
	return prefetch.Conditions{
		Now: now, Size: p.size(), BlockSize: int64(e.BlockSize), Memory: e.Memory,
		PeerMemory: e.PeerMemory, Providers: e.Providers, Contended: p.cache.engine.Contended(p.id),
	}
}

// pump starts the loads that are due. Every load ends by calling it again, so
// no timer is needed.
func (p *Prefetcher) pump(c prefetch.Conditions) {
	for {
		job, ok := p.next(c)
		if !ok {
			return
		}
		p.tasks.Go(func() {
			// Going on with the next load spares a new goroutine, and the growing of its stack.
			for next, ok := job, true; ok; {
				next, ok = p.run(next)
			}
		})
	}
}

func (p *Prefetcher) next(c prefetch.Conditions) (job prefetch.Job, ok bool) {
	if p.closed || !p.cache.prefetch.admits(p.running) {
		return job, false
	}
	if job, ok = p.planner.Next(c); ok {
		p.running++
		p.cache.prefetch.inFlight.Add(job.Length)
	}
	return job, ok
}

func (p *Prefetcher) run(job prefetch.Job) (next prefetch.Job, ok bool) {
	outcome, err := p.fetch(p.ctx, job)
	outcome.Failed = err != nil
	p.cache.prefetch.inFlight.Add(-job.Length)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.running--
	c := p.conditions(clock.Now())
	p.planner.Done(job, outcome, c)
	if outcome.Fetched > 0 && !p.closed {
		p.attend()
	}
	if next, ok = p.next(c); ok {
		p.pump(c)
	}
	return next, ok
}
