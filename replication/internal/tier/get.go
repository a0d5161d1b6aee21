package tier

import (
	"context"

	"golang.org/x/sync/errgroup"

	"github.com/cardd/cardd/internal/leaf/pagebuf"
	"github.com/cardd/cardd/replication/internal/stripe"
)

// parallelRuns bounds the requests of one Get at a time.
const parallelRuns = 16

// run is blocks that follow each other both in a Get and in one shard.
type run struct {
	bundle             *bundle
	stripe             stripe.Stripe
	first, cell, count int
}

// lookup is one Get.
type lookup struct {
	first       Key
	minVersions []uint64
	p           []byte
	found       []bool
}

// Get reads consecutive blocks into p, and reports which it found.
func (t *Tier) Get(ctx context.Context, first Key, minVersions []uint64, p []byte) []bool {
	l := lookup{first, minVersions, p, make([]bool, len(minVersions))}
	if t.stripes.Load() == 0 {
		return l.found
	}
	runs := t.plan(l)
	if len(runs) == 1 {
		t.fetch(ctx, l, runs[0])
		return l.found
	}
	var fetches errgroup.Group
	fetches.SetLimit(parallelRuns)
	for _, r := range runs {
		fetches.Go(func() error {
			t.fetch(ctx, l, r)
			return nil
		})
	}
	_ = fetches.Wait() // none fails
	return l.found
}

// plan answers from the stripes that are still here, and lists what to fetch.
func (t *Tier) plan(l lookup) (runs []run) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for i, minVersion := range l.minVersions {
		e, b := t.locate(t.hash(l.first.plus(i)), minVersion)
		if b == nil {
			continue
		}
		if b.staged != nil {
			t.accept(l, i, b.staged[e.cell()*t.cell:])
			continue
		}
		b.read, b.everRead = true, true
		if n := len(runs) - 1; n >= 0 {
			if r := &runs[n]; r.bundle == b && r.first+r.count == i && r.cell+r.count == e.cell() && e.cell()%b.Rows != 0 {
				r.count++
				continue
			}
		}
		runs = append(runs, run{b, b.Stripe, i, e.cell(), 1})
	}
	return runs
}

// accept takes block i from a cell, if that is what the cell says it is.
func (t *Tier) accept(l lookup, i int, cell []byte) {
	if key, version := header(cell); key == l.first.plus(i) && version >= l.minVersions[i] {
		copy(l.p[i*t.config.BlockSize:], cell[cellHeader:t.cell])
		l.found[i] = true
		t.Read.Add(1)
	}
}

func (t *Tier) fetch(ctx context.Context, l lookup, r run) {
	buffer := pagebuf.Empty(r.count * t.cell)
	defer buffer.Release()
	cells := buffer.Bytes[:r.count*t.cell]
	outcome, err := r.stripe.Read(ctx, r.cell/r.stripe.Rows, r.cell%r.stripe.Rows, cells)
	if err == nil {
		for n := range r.count {
			t.accept(l, r.first+n, cells[n*t.cell:])
		}
		if outcome.Rebuilt {
			t.Rebuilt.Add(uint64(r.count))
		}
	}
	if outcome.Missing != 0 || outcome.Rebuilt && r.stripe.Gaps() != 0 {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.lose(r.bundle, r.stripe, outcome.Missing)
		if !r.bundle.limped {
			r.bundle.limped = true
			t.unsettled.Store(true)
		}
	}
}
