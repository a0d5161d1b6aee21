package reshape

import (
	"cmp"
	"context"
	"sync"
	"time"

	"github.com/cardd/cardd/internal/daemon/layer"
	"github.com/cardd/cardd/internal/leaf/wake"
)

const (
	defaultBandwidth = 256 << 20
	// quietDepth is how many calls a copy has on their way while no guest needs the storage.
	quietDepth = 4
	fetchDepth = 8
	// While one does, a copy rests for so many times as long as it worked, up to maxRest.
	restFactor, maxRest = 3, time.Second
)

// pacer keeps all copies of a node within one bandwidth.
type pacer struct {
	mu        sync.Mutex
	bandwidth int64
	free      time.Time
}

// SetMergeBandwidth limits the bytes a second that merges and flattens copy; 0 is the default.
func (r *Reshaper) SetMergeBandwidth(bandwidth int64) {
	r.pacer.mu.Lock()
	defer r.pacer.mu.Unlock()
	r.pacer.bandwidth = bandwidth
}

// spend books bytes whose copy began at start, and returns when the next may begin.
func (p *pacer) spend(start time.Time, bytes int64) time.Time {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.free.Before(start) {
		p.free = start
	}
	p.free = p.free.Add(time.Duration(bytes * int64(time.Second) / cmp.Or(p.bandwidth, defaultBandwidth)))
	return p.free
}

// copying says how to run a pass.
type copying struct {
	layer.Pass
	from int64
	// within runs each step, and may refuse to.
	within func(step func() error) error
	// after hears how far each step came.
	after func(off int64) error
	// unlimited takes no part in the node's bandwidth, and urgent does not rest either.
	unlimited, urgent bool
	// fetches reads a backup. It waits mostly for the store, and keeps to that one's bandwidth.
	fetches bool
}

// copy runs a pass behind the I/O of this node's guests.
func (r *Reshaper) copy(ctx context.Context, c copying) error {
	demand, depth := r.k.Layers.Demand(), quietDepth
	for off := c.from; off < c.Size(); {
		start, moved := time.Now(), int64(0)
		if c.fetches {
			depth = fetchDepth
		}
		err := c.within(func() (err error) {
			off, moved, err = c.Step(off, depth)
			return err
		})
		if err == nil {
			err = c.after(off)
		}
		if err != nil {
			return err
		}
		var rest time.Duration
		if depth = quietDepth; !c.urgent && demand != r.k.Layers.Demand() {
			demand, depth, rest = r.k.Layers.Demand(), 1, min(restFactor*time.Since(start), maxRest)
		}
		if moved > 0 && !c.unlimited && !c.urgent {
			rest = max(rest, time.Until(r.pacer.spend(start, moved)))
		}
		if c.fetches {
			rest = min(rest, time.Since(start))
			if err := r.k.Layers.Backups().Pace(ctx, int(moved)); err != nil {
				return err
			}
		}
		if rest > 0 && off < c.Size() {
			wake.Pause(ctx, nil, rest)
		}
		if err := ctx.Err(); err != nil {
			return err
		}
	}
	return nil
}
