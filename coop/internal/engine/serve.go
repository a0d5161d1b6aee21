package engine

import (
	"context"
	"sync"
	"time"

	"github.com/cardd/cardd/coop/internal/policy"
	"github.com/cardd/cardd/coop/internal/store"
	"github.com/cardd/cardd/coop/internal/tuning"
)

// Serve answers any request from a peer.
func (c *Cache) Serve(ctx context.Context, from string, message, reply []byte) ([]byte, error) {
	reply, _, err := c.serve(ctx, from, message, reply, true)
	return reply, err
}

// TryServe answers a request if that takes no waiting.
func (c *Cache) TryServe(from string, message, reply []byte) ([]byte, bool) {
	answer, ok, err := c.serve(context.Background(), from, message, reply, false)
	if !ok || err != nil { // Serve will report the error
		return reply, false
	}
	return answer, true
}

func (c *Cache) serve(ctx context.Context, from string, message, reply []byte, wait bool) ([]byte, bool, error) {
	kind, body, err := openMessage(message, c.store.Geometry)
	if err != nil {
		return nil, false, err
	}
	v := c.view()
	switch kind {
	case kindGet:
		var q request
		if err := q.parse(body, c.store.Geometry); err != nil {
			return nil, false, err
		}
		return c.serveGet(ctx, v.ids[from], &q, message, reply, wait)
	case kindBatch:
		shared, err := c.receive(v, v.ids[from], body)
		if err != nil {
			return nil, false, err
		}
		return appendReceipt(reply, message, c.status(), shared), true, nil
	default:
		return nil, false, errMalformed
	}
}

func (c *Cache) serveGet(ctx context.Context, asker policy.ID, q *request, message, reply []byte, wait bool) ([]byte, bool, error) {
	start := c.now()
	// Only a sealed layer's misses are merged here. Those of an open one are
	// merged by its owner, and a relayed request must wait for nobody.
	var l *layer
	if wait && q.sealed() && q.flags&relayed == 0 {
		l = c.acquire(q.layerKey)
		defer c.release(l)
	} else {
		l = c.newLayer(q.layerKey)
	}
	f := c.newFetch(ctx, l, forPeer, q.tag, q.first, q.count)
	defer f.free()
	f.request, f.asker, f.version = q.flags, asker, q.stamp
	if q.flags&noData != 0 {
		f.due = q.due
	}
	for i := range f.blocks {
		f.blocks[i].want, f.blocks[i].minVersion = q.want[i], q.minVersion[i]
	}
	if wait && q.flags&relayed == 0 {
		limit := c.served
		if q.flags&ahead != 0 {
			limit = c.servedAhead
		}
		bytes := c.store.Offset(int64(q.count))
		if err := limit.Acquire(ctx, bytes); err != nil {
			return nil, false, err
		}
		defer limit.Release(bytes)
	}
	if f.data = answerSpace(reply, q, c.store.Geometry); f.data == nil {
		f.borrowData()
	}
	if wait {
		if err := f.run(); err != nil {
			return nil, false, err
		}
		c.refreshLoad()
	} else if f.useRAM() && f.hasLeads() {
		return nil, false, nil
	}
	a := answer{status: c.status(), diskTime: f.diskTime, contended: c.contention.layers.Beside(layerNumber(q.id), start)}
	if q.sealed() && q.flags&relayed == 0 {
		a.shared = c.readers.note(q.id, asker, start)
	}
	f.lend(&a)
	if wait {
		a.waited = c.now() - start
	}
	return a.append(reply, message, q, f.data, c.store.Geometry), true, nil
}

// hasLeads reports whether a block that RAM lacks might be found by waiting.
func (f *fetch) hasLeads() bool {
	if f.request&mayLoad != 0 {
		return true
	}
	for i := range f.blocks {
		if f.blocks[i].done() {
			continue
		}
		lead, _ := f.c.leads.Get(f.from.lead(f.first+int64(i)), false)
		if f.onSSD(i) || f.spilled(i) || f.request&relayed == 0 && f.view.Peer(lead) && lead != f.asker {
			return true
		}
	}
	return false
}

// lend describes the blocks found, and passes on their main copies where the policy says so.
func (f *fetch) lend(a *answer) {
	c, place := f.c, f.place(0)
	spares := !f.layer.sealed() && !c.role.shedding.Load() && c.store.HasRoomFor(f.layer.id, f.first, f.end())
	if spares {
		c.role.sparedAt.Store(int64(c.now()))
	}
	var served uint64
	for i := range f.blocks {
		b := &f.blocks[i]
		if b.want == 0 {
			continue
		}
		if a.valid[i] = b.have; b.source == fromDisk {
			a.valid[i] &= f.lasting(i)
			a.how[i] |= wasRead
		} else if b.flags&store.Reused != 0 {
			a.how[i] |= wasReused
		}
		if b.source == fromSpill {
			a.how[i] |= wasLent
		}
		if a.valid[i] == 0 || f.request&noData != 0 {
			continue
		}
		served += uint64(c.store.BlockSize())
		if c.site(f.view).Lend(f.tag.policy(), place, f.key(i), f.layer.lineage, f.asker, b.source.found(), f.request&relayed != 0) {
			a.how[i] |= yielded
			if spares {
				a.how[i] |= spared
			}
		}
	}
	c.counters.servedBytes.Add(served)
}

// receive applies a batch, and returns the layers in it that others read too.
func (c *Cache) receive(v *view, sender policy.ID, body []byte) (shared [][16]byte, err error) {
	now, refusing := c.now(), c.role.shedding.Load()
	for len(body) > 0 {
		var r record
		if body, err = r.parse(body, c.store.Geometry); err != nil {
			return nil, err
		}
		e := &r.Entry
		switch r.kind {
		case recordStale:
			c.store.Discard(e.Key, e.Lineage, e.Version)
		case recordHeld:
			if c.noteHeld(e, sender, now) && len(shared) < maxShared && (len(shared) == 0 || shared[len(shared)-1] != e.Layer) {
				shared = append(shared, e.Layer)
			}
		case recordBack:
			c.site(v).Arrived(e, sender)
			c.store.Retake(e)
		case recordBlock:
			home := c.site(v).Arrived(e, sender)
			if refusing {
				c.passOn(e, r.data)
				continue
			}
			c.store.Put(e, 0, r.data, 0)
			if home != policy.Nobody {
				c.post(v.peers[home], recordHeld, &store.Entry{Key: e.Key, Valid: 1, Hops: 1}, nil)
			}
		}
	}
	c.refreshLoad()
	return shared, nil
}

// noteHeld records that a peer has some sealed blocks. If it read them itself,
// noteHeld reports whether other nodes want the layer too.
func (c *Cache) noteHeld(e *store.Entry, holder policy.ID, now time.Duration) (shared bool) {
	key := e.Key
	for range e.Valid {
		c.leads.Set(key, holder)
		key.Block++
	}
	return e.Hops == 0 && c.readers.note(key.Layer, holder, now)
}

// readers remembers who has lately missed on which sealed layer. Layers that collide forget each other.
type readers struct {
	mu    sync.Mutex
	cells [1024]struct {
		layer [16]byte
		tuning.Contention
	}
}

// note reports whether another node has been reading the layer.
func (r *readers) note(id [16]byte, reader policy.ID, now time.Duration) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	cell := &r.cells[store.Key{Layer: id}.Hash(1)%uint64(len(r.cells))]
	if cell.layer != id {
		cell.layer, cell.Contention = id, tuning.Contention{}
	}
	cell.Note(uint64(reader), now+tuning.SharedMemory)
	return cell.Beside(uint64(reader), now)
}
