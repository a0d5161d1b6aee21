package tier

import (
	"context"
	"slices"
	"time"

	"github.com/cardd/cardd/internal/leaf/placement"
	"github.com/cardd/cardd/replication/internal/roster"
	"github.com/cardd/cardd/replication/internal/shelf"
	"github.com/cardd/cardd/replication/internal/stripe"
)

const (
	senders = 4
	// tick is how often the background work looks up. A stripe is sent, full
	// or not, after a tick with no new block or after maxFillTime.
	tick        = 100 * time.Millisecond
	maxFillTime = 2 * time.Second
	// maxEvictions bounds what one new stripe may displace.
	maxEvictions = 2 * maxCells
)

func (t *Tier) request(b *bundle) placement.Request {
	return placement.Request{
		Level: b.level, Order: t.config.Order, Now: time.Now(),
		Units: len(b.hashes), Bytes: int64(len(b.hashes) * (t.cell + stripe.Overhead)),
	}
}

func (t *Tier) runSender(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case b := <-t.outbox:
			t.send(ctx, b)
			t.sent.Fire()
		}
	}
}

func (t *Tier) send(ctx context.Context, b *bundle) {
	s, placed := t.place(b)
	var failed stripe.Set
	if placed {
		var err error
		data := b.staged[:s.K*s.ShardSize()]
		clear(data[len(b.hashes)*t.cell:])
		failed, err = s.Write(ctx, data)
		placed = err == nil
	}

	t.mu.Lock()
	defer t.mu.Unlock()
	t.buffers, b.staged = append(t.buffers, b.staged), nil
	t.staged--
	if !placed || b.dropped {
		if !b.dropped {
			t.Dropped.Add(uint64(b.live))
		}
		vacate(s, s.Hosts)
		t.drop(b)
		return
	}
	b.Stripe, b.age = s, t.byAge.PushBack(b)
	t.lose(b, s, failed)
	if !b.met || b.Gaps() != 0 || b.sparse() {
		t.unsettled.Store(true)
	}
}

// place chooses a code and hosts. It evicts until there is room for one as
// safe as an empty bank would give.
func (t *Tier) place(b *bundle) (stripe.Stripe, bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if b.dropped || b.live == 0 {
		return stripe.Stripe{}, false
	}
	// Here, unlike in stage, a full index can still turn a scan away.
	for t.index.count > maxBlocks-maxStaged*maxCells {
		if !t.evict(b) {
			return stripe.Stripe{}, false
		}
	}
	r := t.request(b)
	volunteers, hosts := t.hosts()
	code := placement.Plan(hosts, r)
	if !code.Met || code.Parity() == 0 {
		ideal := placement.Ideal(hosts, r)
		for n := 0; ideal.K > 0 && !code.Rivals(ideal) && n < maxEvictions && t.byAge.Len() > 0; n++ {
			if !t.evict(b) {
				return stripe.Stripe{}, false
			}
			volunteers, hosts = t.hosts()
			code = placement.Plan(hosts, r)
		}
	}
	if code.K == 0 {
		return stripe.Stripe{}, false
	}
	t.lastID++
	s := stripe.Stripe{ID: t.lastID, Cipher: t.cipher, K: code.K, Rows: (r.Units + code.K - 1) / code.K, Cell: t.cell}
	for _, i := range code.Hosts {
		s.Hosts = append(s.Hosts, volunteers[i])
	}
	occupy(s, s.Hosts)
	b.met = code.Met && code.Parity() > 0
	return s, true
}

// hosts leaves each volunteer the page that a shard may be rounded up by.
func (t *Tier) hosts() ([]*roster.Volunteer, []placement.Host) {
	volunteers, hosts := t.config.Volunteers.Hosts(false)
	for i := range hosts {
		hosts[i].Free -= shelf.Footprint(1)
	}
	return volunteers, hosts
}

// lose records that some shards of b are not on the hosts that seen names.
func (t *Tier) lose(b *bundle, seen stripe.Stripe, shards stripe.Set) {
	if shards == 0 || b.dropped {
		return
	}
	hosts := slices.Clone(b.Hosts)
	for i, v := range hosts {
		if shards.Has(i) && v != nil && v == seen.Hosts[i] {
			v.Placed.Add(-b.Footprint())
			hosts[i] = nil
		}
	}
	b.Hosts = hosts
	t.unsettled.Store(true)
}

func (t *Tier) runHousekeeper(ctx context.Context) {
	var before [placement.Levels]int
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		t.mu.Lock()
		for level, b := range t.filling {
			switch {
			case b == nil:
				before[level] = 0
			case len(b.hashes) == before[level] || time.Since(t.filledAt[level]) > maxFillTime:
				t.dispatch(b.level)
				before[level] = 0
			default:
				before[level] = len(b.hashes)
			}
		}
		if t.staged == 0 {
			t.buffers = nil
		}
		for _, v := range t.config.Volunteers.Present() {
			t.shed(v)
		}
		t.mu.Unlock()
	}
}

// shed gives up the oldest shards on a volunteer that has lowered this node's
// share, as it drops those too. Repair then moves or evicts their stripes.
func (t *Tier) shed(v *roster.Volunteer) {
	for e := t.byAge.Front(); e != nil && v.Placed.Load() > v.Report().Share; e = e.Next() {
		b := e.Value.(*bundle)
		if i := slices.Index(b.Hosts, v); i >= 0 {
			b.Free(v, 1)
			t.lose(b, b.Stripe, 1<<i)
		}
	}
}
