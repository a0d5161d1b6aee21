package engine

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cardd/cardd/coop/internal/disktier"
	"github.com/cardd/cardd/coop/internal/policy"
	"github.com/cardd/cardd/coop/internal/store"
	"github.com/cardd/cardd/coop/internal/tuning"
	"github.com/cardd/cardd/internal/leaf/pagebuf"
)

const (
	// Above outboxBusy bytes, whoever would evict more waits for up to
	// throttleTime. Above outboxLimit, evicted blocks are dropped.
	outboxBusy, outboxLimit = 2 << 20, 8 << 20
	throttleTime            = 20 * time.Millisecond
	batchBytes              = 256 << 10
	// A batch that is not full waits this long for more. Blocks cannot be
	// found while they wait; notices can take their time.
	blockLinger, noticeLinger = 3 * time.Millisecond, 20 * time.Millisecond
	batchTimeout              = 2 * time.Second
	maxHops                   = 6
)

// outbox holds what is on its way to peers, in batches.
type outbox struct {
	bytes atomic.Int64 // queued or being sent

	mu   sync.Mutex    // also guards each peer's queue
	sent chan struct{} // closed when a batch is done; made by the first to wait
}

// queue is one peer's batches. It has a goroutine while it is not empty.
type queue struct {
	batches []batch
	sending bool
	full    chan struct{} // ends the linger
	urgent  chan struct{} // shortens it, as a block has joined notices
}

type batch struct {
	buffer *pagebuf.Buffer
	blocks int
}

// evicted finds a new place for a block that leaves RAM. It runs under a set's lock.
func (c *Cache) evicted(e *store.Entry, data []byte) {
	if e.Flags&store.Duplicate != 0 {
		return
	}
	onSSD := c.ssd.Has(disktier.Key{Layer: e.Layer, Lineage: e.Lineage, Block: e.Block}, e.Version)
	StampLeaving(e, c.versions)
	if !onSSD {
		c.keepOnSSD(e, data)
	}
	c.passOn(e, data)
}

// passOn sends a block's main copy to a peer, or else to the volunteers.
func (c *Cache) passOn(e *store.Entry, data []byte) {
	v := c.view()
	if !v.hasPeers && c.config.Spill == nil {
		return
	}
	var l *layer
	if e.Flags&store.Foreign == 0 {
		if l = c.findLayer(layerKey{e.Layer, e.Lineage}); l != nil && e.Lineage != 0 {
			e.Tag = uint8(l.tag.Load())
		}
	}
	t := tag(e.Tag)
	if t.reach() != policy.Everywhere {
		return
	}
	if v.hasPeers {
		target, kind, payload := c.spareOf(v, e), byte(recordBack), []byte(nil)
		if target == policy.Nobody {
			target, kind, payload = c.chooseTarget(v, l, e), recordBlock, data
		}
		if target != policy.Nobody {
			e.Hops++
			if !c.post(v.peers[target], kind, e, payload) {
				c.counters.forwardsDropped.Add(1)
				target = policy.Nobody
			}
		}
		c.site(v).Left(e, target)
		if target != policy.Nobody {
			return
		}
	}
	if c.config.Spill != nil && e.Valid == c.store.Full() {
		c.config.Spill.Put(Key{e.Layer, e.Lineage, e.Block}, e.Version, data, t.reliability())
	}
}

// spareOf names the peer that should still have what it sent of a block, or Nobody.
// That copy keeps its own stamp, so a wrong belief costs only a miss.
func (c *Cache) spareOf(v *view, e *store.Entry) policy.ID {
	id := policy.ID(e.Spare)
	if e.Flags&store.Current == 0 || !v.Peer(id) || !v.Nodes[id].Provider || time.Duration(v.peers[id].sparesUntil.Load()) < c.role.reviewed() {
		return policy.Nobody
	}
	return id
}

// chooseTarget takes the block's layer if it is this node's own block, and the layer is in use.
func (c *Cache) chooseTarget(v *view, l *layer, e *store.Entry) policy.ID {
	victim := policy.VictimOf(c.store.Geometry, e, c.store.Now())
	if c.role.shedding.Load() {
		if e.Hops >= maxHops { // nodes that all shed must not pass it round for ever
			return policy.Nobody
		}
		return v.Keeper(victim.Block, victim.Origin)
	}
	promising := l != nil && e.Flags&(store.Written|store.Reused) != 0 && l.benefit.Promising(v.pool)
	if l != nil && !promising && c.skips(l, tuning.Peers) {
		return policy.Nobody
	}
	target := tag(e.Tag).policy().Evict(&v.Cluster, victim)
	if target != policy.Nobody && l != nil && !v.peers[target].keepsUp(&l.benefit.Reads, tuning.SharedMargin) {
		return policy.Nobody
	}
	return target
}

// post queues a record, or reports false if there is no room. It never waits.
func (c *Cache) post(p *peer, kind byte, e *store.Entry, data []byte) bool {
	size := recordSize + len(data)
	o, q, g := &c.outbox, &p.queue, c.store.Geometry
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.bytes.Load()+int64(size) > outboxLimit {
		return false
	}
	o.bytes.Add(int64(size))
	if n := len(q.batches); n == 0 || len(q.batches[n-1].buffer.Bytes)+size > batchBytes+pagebuf.Slack/2 {
		buffer := pagebuf.Empty(size + maxHeader)
		buffer.Bytes = beginMessage(buffer.Bytes, p.version(), kindBatch, g)
		q.batches = append(q.batches, batch{buffer: buffer})
		if n > 0 {
			nudge(q.full)
		}
	}
	b := &q.batches[len(q.batches)-1]
	if need := len(b.buffer.Bytes) + size + 4; need > cap(b.buffer.Bytes) {
		// Buffers start small, as a large cluster has many that stay so.
		larger := pagebuf.Empty(max(need, min(8*need, batchBytes+pagebuf.Slack)))
		larger.Bytes = append(larger.Bytes, b.buffer.Bytes...)
		b.buffer.Release()
		b.buffer = larger
	}
	b.buffer.Bytes = appendRecord(b.buffer.Bytes, kind, e, data, g)
	if kind == recordBlock {
		if b.blocks++; b.blocks == 1 && q.sending {
			nudge(q.urgent)
		}
	}
	if !q.sending {
		q.sending = true
		linger := blockLinger
		if kind == recordHeld || kind == recordBack {
			linger = noticeLinger
		}
		c.spawn(func() { c.sendQueue(p, linger) })
	}
	return true
}

func nudge(signal chan<- struct{}) {
	select {
	case signal <- struct{}{}:
	default:
	}
}

// linger waits for a batch to fill.
func (q *queue) linger(ctx context.Context, limit time.Duration) {
	timer := time.NewTimer(limit)
	defer timer.Stop()
	for {
		select {
		case <-q.urgent:
			if limit > blockLinger {
				limit = blockLinger
				timer.Reset(limit)
			}
			continue
		case <-timer.C:
		case <-q.full:
		case <-ctx.Done():
		}
		return
	}
}

func (c *Cache) sendQueue(p *peer, linger time.Duration) {
	o, q := &c.outbox, &p.queue
	for waiting := 1; waiting > 0; {
		if waiting == 1 {
			q.linger(c.ctx, linger)
		}
		o.mu.Lock()
		b := q.batches[0]
		q.batches = slices.Delete(q.batches, 0, 1)
		o.mu.Unlock()

		size := len(b.buffer.Bytes) - 3
		if c.sendBatch(p.context(), p, endMessage(b.buffer.Bytes), batchTimeout) == nil {
			c.counters.forwarded.Add(uint64(b.blocks))
		} else {
			c.counters.forwardsDropped.Add(uint64(b.blocks))
		}
		b.buffer.Release()

		o.mu.Lock()
		o.bytes.Add(-int64(size))
		if o.sent != nil {
			close(o.sent)
			o.sent = nil
		}
		waiting = len(q.batches)
		q.sending = waiting > 0
		if linger = noticeLinger; waiting > 0 && q.batches[0].blocks > 0 {
			linger = blockLinger
		}
		o.mu.Unlock()
	}
}

func (c *Cache) sendBatch(ctx context.Context, p *peer, message []byte, timeout time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	start := c.now()
	reply, release, err := c.callPeer(ctx, p, message)
	if err != nil {
		return err
	}
	defer release()
	status, shared, err := parseReceipt(reply, message)
	if err != nil {
		c.suspect(p, err)
		return err
	}
	c.heard(p, status)
	c.trip.Add(tuning.PerUnit(c.now()-start, len(message)), tuning.LongWindow)
	for _, id := range shared {
		if l := c.findLayer(layerKey{id: id}); l != nil {
			l.benefit.Share(c.now())
		}
	}
	return nil
}

// throttle briefly holds back those who evict faster than peers or volunteers take.
func (c *Cache) throttle() {
	if c.sizedSpill != nil {
		c.sizedSpill.Pace()
	}
	if c.outbox.bytes.Load() > outboxBusy {
		ctx, cancel := context.WithTimeout(c.ctx, throttleTime)
		defer cancel()
		c.awaitOutbox(ctx, outboxBusy)
	}
}

// awaitOutbox waits until at most limit bytes are left, and reports false if ctx ends first.
func (c *Cache) awaitOutbox(ctx context.Context, limit int64) bool {
	o := &c.outbox
	for ctx.Err() == nil {
		o.mu.Lock()
		if o.bytes.Load() <= limit {
			o.mu.Unlock()
			return true
		}
		if o.sent == nil {
			o.sent = make(chan struct{})
		}
		sent := o.sent
		o.mu.Unlock()
		select {
		case <-sent:
		case <-ctx.Done():
		case <-c.ctx.Done():
			return false
		}
	}
	return false
}
