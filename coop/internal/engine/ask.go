package engine

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/cardd/cardd/coop/internal/policy"
	"github.com/cardd/cardd/coop/internal/store"
	"github.com/cardd/cardd/coop/internal/tuning"
	"github.com/cardd/cardd/internal/leaf/pagebuf"
)

const (
	// A home that answers pings may be waiting in a long queue at the disk,
	// where a second read would only make it longer. It gets this much time,
	// and is then not asked to read the disk for loadPause.
	minLoadTimeout, maxLoadTimeout = 8 * time.Second, 20 * time.Second
	loadPause                      = 30 * time.Second
	// previousCredit is the blocks in a row for which the last owner may be asked in vain.
	previousCredit = 8192
	// spareMemory is how long a peer that had room for spare copies is taken to have it still.
	spareMemory = time.Second
)

// chooseHome decides whether a miss on a sealed layer goes through another node.
func (f *fetch) chooseHome() {
	if f.purpose == forPeer || !f.layer.sealed() || !f.cooperative() {
		return
	}
	now, place := f.c.now(), f.place(0)
	if f.c.readers.note(f.layer.id, self, now) {
		f.layer.benefit.Share(now)
	}
	if place == f.place(len(f.blocks)-1) && (f.purpose == forRemote || !f.c.skips(f.layer, tuning.Peers)) {
		if home := f.tag.policy().Lookup(&f.view.Cluster, place, policy.Nobody); f.usable(home) {
			f.home = home
		}
	}
}

// usable reports whether a peer is worth asking.
func (f *fetch) usable(id policy.ID) bool {
	if !f.view.Peer(id) || id == f.asker {
		return false
	}
	margin := tuning.TierMargin
	if f.layer.sealed() && f.layer.benefit.Shared(f.c.now()) {
		margin = tuning.SharedMargin
	}
	return f.view.peers[id].keepsUp(&f.layer.benefit.Reads, margin)
}

// followLeads asks the nodes that are thought to have the blocks.
func (f *fetch) followLeads() {
	if !f.cooperative() || f.request&relayed != 0 {
		return
	}
	site := f.c.site(f.view)
	f.ask(0, func(i int) policy.ID {
		b := &f.blocks[i]
		var flags store.Flags
		b.lead, flags = site.Missed(f.key(i), f.from.lineage)
		b.flags |= flags
		return site.Follow(f.tag.policy(), f.place(i), b.lead, f.home)
	})
}

// askDefaults asks where blocks would be if there is no lead.
func (f *fetch) askDefaults() {
	l := f.layer
	if f.purpose == forPeer || !f.cooperative() {
		return
	}
	if l.sealed() {
		if f.home != policy.Nobody {
			f.ask(mayLoad, func(int) policy.ID { return f.home })
		}
		return
	}
	// Only the owner moves an open layer's blocks, so a lead is the whole truth.
	unknown := func(i int) bool { return f.blocks[i].lead == policy.Nobody || !f.view.Peer(f.blocks[i].lead) }
	if previous := f.view.ids[l.ledger.Previous()]; l.previousCredit.Load() > 0 && f.view.Peer(previous) {
		asked, found := f.ask(0, func(i int) policy.ID {
			if !unknown(i) {
				return policy.Nobody
			}
			return previous
		})
		if l.previousCredit.Add(-int64(asked)); found > 0 {
			l.previousCredit.Store(previousCredit)
		}
	}
	// Leads get lost. On a fast disk that is too rare to pay for a round trip.
	if f.c.skips(l, tuning.Peers) || l.ledger.Previous() == "" && l.benefit.RivalsPeers(f.c.scene()) {
		return
	}
	var last policy.Block
	var keeper policy.ID
	f.ask(0, func(i int) policy.ID {
		if place := f.place(i); place != last {
			last, keeper = place, f.tag.policy().Lookup(&f.view.Cluster, place, policy.Nobody)
		}
		if !unknown(i) || f.blocks[i].asked == keeper {
			return policy.Nobody
		}
		return keeper
	})
}

// call is one request: some blocks of one extent, from one peer.
type call struct {
	peer policy.ID
	run
	chosen uint64 // bit n is block from+n
}

func (c *call) has(i int) bool { return c.chosen>>(i-c.from)&1 != 0 }

// ask sends each pending block's request to the peer that target names.
func (f *fetch) ask(flags requestFlags, target func(i int) policy.ID) (asked, found int) {
	extent := policy.ExtentBlocks(f.c.store.Geometry)
	var calls []call
	start := 0 // of this extent's calls
	for i := range f.blocks {
		if (f.first+int64(i))%extent == 0 {
			start = len(calls)
		}
		if !f.blocks[i].cacheable() {
			continue
		}
		id, n := target(i), start
		for n < len(calls) && calls[n].peer != id {
			n++
		}
		if n == len(calls) {
			if !f.usable(id) {
				continue
			}
			calls = append(calls, call{peer: id, run: run{from: i}})
		}
		calls[n].to = i + 1
		calls[n].chosen |= 1 << (i - calls[n].from)
		f.blocks[i].asked = id
		asked++
	}
	if asked == 0 {
		return 0, 0
	}
	_ = together(len(calls), func(n int) error {
		f.call(&calls[n], flags)
		return nil
	})
	for _, c := range calls {
		for i := c.from; i < c.to; i++ {
			if c.has(i) && f.blocks[i].done() {
				found++
			}
		}
	}
	return asked, found
}

// call makes one request. Whatever goes wrong leaves its blocks pending.
func (f *fetch) call(c *call, flags requestFlags) {
	p := f.view.peers[c.peer]
	if f.purpose == forPeer {
		flags |= relayed
	}
	if f.c.now() < time.Duration(p.noLoadsUntil.Load()) {
		flags &^= mayLoad
	}
	if flags&mayLoad == 0 {
		if f.race(p.context(), &p.latency, c.run, c.has, func(ctx context.Context) { f.exchange(ctx, p, c, flags) }) {
			f.c.check(p)
		}
		return
	}
	ctx, cancel := context.WithTimeout(p.context(), min(max(4*f.layer.benefit.Reads.Mean(), minLoadTimeout), maxLoadTimeout))
	defer cancel()
	if f.ctx.Done() != nil {
		defer context.AfterFunc(f.ctx, cancel)()
	}
	f.exchange(ctx, p, c, flags)
	if errors.Is(ctx.Err(), context.DeadlineExceeded) {
		p.noLoadsUntil.Store(int64(f.c.now() + loadPause))
	}
}

func (f *fetch) exchange(ctx context.Context, p *peer, c *call, flags requestFlags) {
	g, count := f.c.store.Geometry, c.to-c.from
	if f.purpose == forLoad || f.purpose == forRemote {
		flags |= ahead
	}
	q := request{flags: flags, tag: f.tag, layerKey: f.from, first: f.first + int64(c.from), stamp: f.version, due: f.due, count: count}
	for i := c.from; i < c.to; i++ {
		if b := &f.blocks[i]; c.has(i) {
			q.want[i-c.from], q.minVersion[i-c.from] = b.want&^b.have, b.minVersion
		}
	}
	size := int(g.Offset(int64(count)))
	room := size
	if flags&noData != 0 {
		room = 0
	}
	buffer := pagebuf.Empty(maxHeader)
	defer buffer.Release()
	message := q.append(buffer.Bytes, p.version(), g)
	start := f.c.now()
	raw, release, err := f.c.callPeer(ctx, p, message)
	took := f.c.now() - start
	var a answer
	if err == nil {
		defer func() { release() }()
		if err = a.parse(raw, message, &q, g); err != nil {
			f.c.suspect(p, err)
		}
	}
	if err != nil {
		if flags&mayLoad == 0 && f.ctx.Err() == nil {
			p.latency.Add(took, tuning.ShortWindow) // it would have taken at least this
		}
		return
	}
	f.c.heard(p, a.status)
	p.latency.Add(tuning.PerUnit(took-min(a.waited, took), room), tuning.ShortWindow)
	f.c.trip.Add(tuning.PerUnit(took-min(a.waited, took), room), tuning.LongWindow)
	f.c.latency[fromPeer].Add(took-min(a.waited, took), tuning.ShortWindow)
	if a.diskTime > 0 {
		f.c.noteDiskRead(f.layer, a.diskTime, size)
	}
	if a.shared {
		f.layer.benefit.Share(start + took)
	}
	if a.contended {
		f.c.contention.peers.Note(1, start+took+contentionMemory)
	}
	if f.purpose == forLoad && f.isAllIn(&a) {
		f.data, f.release, release = a.data, release, f.release // so take has nothing to copy
	}
	f.take(c, &a, flags)
}

// isAllIn reports whether an answer has the whole of every block. No other
// lookup is then running, and none will follow.
func (f *fetch) isAllIn(a *answer) bool {
	return len(a.data) == len(f.data) &&
		!slices.ContainsFunc(a.valid[:len(f.blocks)], func(valid store.Mask) bool { return valid != f.c.store.Full() })
}

// take merges an answer into the fetch.
func (f *fetch) take(c *call, a *answer, flags requestFlags) {
	g, data := f.c.store.Geometry, a.data
	var lent, kept int
	for i := c.from; i < c.to; i++ {
		valid, how := a.valid[i-c.from], a.how[i-c.from]
		if valid == 0 {
			continue
		}
		b := &f.blocks[i]
		if flags&noData == 0 {
			g.Copy(f.span(i, i+1), data, 0, valid&^b.have)
			data = data[g.BlockSize():]
		}
		b.have |= valid
		b.source = fromPeer
		if how&wasRead != 0 {
			b.source = fromDisk
		} else if how&wasLent != 0 {
			b.source = fromSpill
		}
		lent, kept = lent+int(bit(how&yielded != 0)), kept+int(bit(how&spared != 0))
		if how&spared != 0 && valid == g.Full() {
			b.spare = c.peer
		}
		if how&wasReused != 0 {
			b.flags |= store.Reused
		}
		b.flags |= f.c.site(f.view).Borrowed(f.key(i), f.from.lineage, c.peer, b.lead, how&yielded != 0)
		if flags&noData != 0 {
			f.c.leads.Set(f.from.lead(f.first+int64(i)), c.peer)
		}
	}
	if p := f.view.peers[c.peer]; kept < lent {
		p.sparesUntil.Store(0)
	} else if kept > 0 {
		p.sparesUntil.Store(int64(f.c.now() + spareMemory))
	}
}

// tellHomes lets the homes of sealed blocks that came some other way know
// where they are, so that the next node to want them need not read the disk.
func (f *fetch) tellHomes() {
	if !f.layer.sealed() || f.home != policy.Nobody {
		return
	}
	var space [4]run
	extent := policy.ExtentBlocks(f.c.store.Geometry)
	for _, r := range f.runs(space[:0], func(i int) bool { return f.blocks[i].claimed && f.blocks[i].source != fromRAM }) {
		for i := r.from; i < r.to; {
			n := min(r.to-i, int(extent-(f.first+int64(i))%extent))
			if home := f.view.Home(f.place(i)); f.view.Peer(home) {
				f.c.post(f.view.peers[home], recordHeld, &store.Entry{Key: f.key(i), Valid: store.Mask(n)}, nil)
			}
			i += n
		}
	}
}
