package tier

import (
	"context"
	"slices"
	"time"

	"github.com/cardd/cardd/internal/leaf/pagebuf"
	"github.com/cardd/cardd/internal/leaf/wake"
	"github.com/cardd/cardd/replication/internal/stripe"
)

// maxFailures is how often in a row a stripe's repair may fail.
const maxFailures = 8

func (t *Tier) runRepairer(ctx context.Context) {
	for seen := uint64(0); wake.Pause(ctx, nil, tick); {
		epoch := t.config.Volunteers.Epoch()
		if !t.unsettled.Swap(false) && epoch == seen {
			continue
		}
		seen = epoch
		for _, b := range t.ailing() {
			if ctx.Err() != nil || t.config.Volunteers.Epoch() != seen {
				break // something else may be more urgent now
			}
			if err := t.treat(ctx, b); err != nil {
				t.unsettled.Store(true)
			}
		}
	}
}

// ailing drops the stripes that are lost or wholly stale, and lists those that
// may need work: the ones to migrate first, and the newest before the oldest.
func (t *Tier) ailing() []*bundle {
	t.mu.Lock()
	defer t.mu.Unlock()
	var urgent, others []*bundle
	for e := t.byAge.Back(); e != nil; {
		b := e.Value.(*bundle)
		e = e.Prev()
		switch {
		case b.live == 0:
			t.drop(b)
		case !b.Readable():
			t.Lost.Add(1)
			t.drop(b)
		case b.Leaving():
			urgent = append(urgent, b)
		case b.sparse() || (b.Gaps() != 0 || !b.met) && (b.limped || t.config.Repair != OnAccess):
			others = append(others, b)
		}
	}
	return append(urgent, others...)
}

// treat gives a stripe new hosts for its gaps or, where that is not enough or
// most of it is stale, stores its blocks anew.
func (t *Tier) treat(ctx context.Context, b *bundle) error {
	t.mu.Lock()
	s, dropped, sparse, urgent := b.Stripe, b.dropped, b.sparse(), b.Leaving()
	t.mu.Unlock()
	if dropped {
		return nil
	}
	gaps := s.Gaps()
	remedy, spares := s.Diagnose(t.config.Volunteers, t.request(b))
	recode, copies := remedy.Recode || sparse, len(remedy.Spares)
	// A host that is leaving will not wait for the limiter.
	if (recode || copies > 0) && !urgent && t.config.Repair != Immediate {
		if err := t.config.Bandwidth.WaitN(ctx, s.K*s.ShardSize()); err != nil {
			return err
		}
	}
	if recode {
		return t.recode(ctx, b, s)
	}
	var err error
	occupy(s, spares)
	if copies > 0 {
		err = s.Copy(ctx, spares)
	}

	t.mu.Lock()
	defer t.mu.Unlock()
	if err != nil || b.dropped {
		vacate(s, spares)
		return t.failed(b, err)
	}
	t.Repaired.Add(uint64(copies * s.ShardSize()))
	b.Hosts, b.excused = slices.Clone(b.Hosts), 0
	for i, spare := range spares {
		if gaps.Has(i) || spare != nil {
			vacate(s, b.Hosts[i:i+1])
			b.Hosts[i] = spare
		}
		if gaps.Has(i) && spare == nil && remedy.Met {
			b.excused |= 1 << i
		}
	}
	b.met, b.limped, b.failures = remedy.Met && len(spares) > s.K, false, 0
	return nil
}

// failed gives up on a stripe whose repair keeps failing.
func (t *Tier) failed(b *bundle, err error) error {
	if b.failures++; b.failures >= maxFailures && !b.dropped {
		t.Lost.Add(1)
		t.drop(b)
	}
	return err
}

// recode puts a stripe's live blocks into new stripes.
func (t *Tier) recode(ctx context.Context, b *bundle, s stripe.Stripe) error {
	buffer := pagebuf.Empty(s.K * s.ShardSize())
	defer buffer.Release()
	data := buffer.Bytes[:s.K*s.ShardSize()]
	err := s.ReadAll(ctx, data)

	t.mu.Lock()
	defer t.mu.Unlock()
	if err != nil {
		return t.failed(b, err)
	}
	for n := range b.hashes {
		cell := data[n*t.cell:][:t.cell]
		key, version := header(cell)
		for t.holds(b, n) && !t.stage(key, version, cell[cellHeader:], b.level) {
			t.mu.Unlock()
			running := wake.Pause(ctx, nil, time.Millisecond)
			t.mu.Lock()
			if !running {
				return ctx.Err()
			}
		}
	}
	t.Repaired.Add(uint64(len(data)))
	t.drop(b)
	return nil
}
