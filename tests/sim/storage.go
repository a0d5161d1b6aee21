package main

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/leaf/fault"
	"github.com/cardd/cardd/internal/leaf/sabotage"
)

var (
	errLockLost = fault.Errorf(fault.ErrUnreachable, "the lock was lost")
	errMedium   = errors.New("input/output error")
)

// layer is a file on a server whose locks fence, as those of NFSv4 do. On a
// device it is what a file must read as.
type layer struct {
	id    string
	cells [fileBlocks]cell
	// unsynced has what each block may still fall back to.
	unsynced [fileBlocks][]cell
	lock     *stack
	removed  bool
	// modified stands for the file's modification time.
	modified int
	// merges is the count in its header on a device.
	merges int
	// openedIn is the last term that has opened it on a device.
	openedIn uint64
}

type cell struct {
	held  bool
	value value
	// term is that of the owner that wrote it.
	term uint64
}

func (w *world) newLayer(volume, parent string) catalog.Layer {
	l := &layer{id: fmt.Sprintf("%s.%d", volume, len(w.layers))}
	w.layers[l.id], w.allLayers = l, append(w.allLayers, l)
	record := catalog.Layer{ID: l.id, Backend: l.id, Parent: parent, Created: true}
	if place := w.places[volume]; place != "" {
		record.Backend, record.Stamp.Object = place+"/"+l.id, "inode:"+l.id
	}
	return record
}

// resolve reads a block through a chain.
func resolve(chain []*layer, block int) value {
	for _, l := range chain {
		if l.cells[block].held {
			return l.cells[block].value
		}
	}
	return unreadable
}

func (w *world) open(records []catalog.Layer) (chain []*layer) {
	for _, record := range records {
		chain = append(chain, w.layers[record.ID])
	}
	return chain
}

// land is the moment at which a write of s reaches chain[0].
func (s *stack) land(chain []*layer, block int, v value) error {
	w, l := s.p.w, chain[0]
	// A server that has forgotten a lock takes its writes. Only the catalog then keeps others off, while the writer's lease lasts.
	node := w.raft.latest().Nodes[s.p.name]
	forgiven := s.forgotten && !s.p.dead && node.Live && node.Epoch == s.epoch
	switch {
	case l.lock != s && !forgiven && !sabotage.NoFence:
		return errLockLost
	case s.p.path.failing > 0:
		return errMedium
	}
	s.checkLanding(l, block, v)
	l.put(block, cell{true, v, s.term})
	if neighbour := block ^ 1; w.clusters && !l.cells[neighbour].held {
		l.put(neighbour, cell{true, resolve(chain, neighbour), s.term})
	}
	return nil
}

func (s *stack) checkLanding(l *layer, block int, v value) {
	w, state := s.p.w, s.p.w.raft.latest()
	switch {
	case state.Layers[l.id].Sealed:
		w.broken(s.name, "rule 7: a write of term %d has changed %s, which is sealed", s.term, l.id)
	case l.cells[block].term > s.term:
		w.broken(s.name, "rule 7: a write of term %d has landed on block %d of %s, over one of term %d", s.term, block, l.id, l.cells[block].term)
	}
	if state.Volumes[s.name].Term > s.term {
		w.tally[lateWrites]++
		for _, above := range w.allLayers {
			if record := state.Layers[above.id]; record.Sealed && record.Parent == l.id {
				w.broken(s.name, "rule 7: a write of term %d has changed %s, beneath the sealed %s", s.term, l.id, above.id)
			}
		}
		w.say("storage", s.name, "%v of term %d lands late, on block %d of %s", v, s.term, block, l.id)
	}
}

func (l *layer) put(block int, c cell) {
	l.unsynced[block] = append(l.unsynced[block], l.cells[block])
	l.cells[block] = c
	l.modified++
}

func (l *layer) sync() {
	for b := range l.unsynced {
		l.unsynced[b] = l.unsynced[b][:0]
	}
}

func (w *world) freeLocks(h *host) {
	maps.DeleteFunc(w.lifelines, func(_ catalog.Lifeline, p *process) bool { return p.host == h })
	for _, l := range w.allLayers {
		if l.lock != nil && l.lock.p.host == h {
			w.say("storage", l.lock.name, "frees the lock of %s on %s", h.name, l.id)
			l.lock = nil
		}
	}
}

// cutStoragePower leaves each block at any of the values that it has had since its last sync.
func (w *world) cutStoragePower() {
	if w.device != nil {
		w.device.cutPower()
		return
	}
	clear(w.lifelines)
	for _, l := range w.allLayers {
		for b := range blocks {
			l.cells[b] = pick(w, append(l.unsynced[b], l.cells[b]))
		}
		l.sync()
		l.lock = nil
		l.modified++
	}
}

// path is a host's way to the storage.
type path struct {
	// hung and failing count the faults that stop all calls, or fail writes.
	hung, failing int
	hungAt        time.Duration
	// lateWrites is how many of the next writes are held up on their way.
	lateWrites int
	calls      []*ioCall
}

// ioCall is in the kernel or the network, so it outlives its process.
type ioCall struct {
	parked bool
	arrive func()
}

func (h *host) submit(writes bool, arrive func()) {
	w, c := h.w, &ioCall{arrive: arrive}
	delay := w.between(200*µs, 2*ms)
	if writes && h.path.lateWrites > 0 {
		h.path.lateWrites--
		delay = 2 * w.lateness()
	}
	h.path.calls = append(h.path.calls, c)
	w.after(delay, func() { h.deliver(c) })
}

func (h *host) deliver(c *ioCall) {
	i := slices.Index(h.path.calls, c)
	if c.parked = h.path.hung > 0; i >= 0 && !c.parked {
		h.path.calls = slices.Delete(h.path.calls, i, i+1)
		c.arrive()
	}
}

func (h *host) hang() {
	if h.path.hung++; h.path.hung == 1 {
		h.path.hungAt = h.w.now
		h.w.say(h.name, "", "loses its path to the storage")
	}
}

func (h *host) unhang() {
	if h.path.hung--; h.path.hung > 0 {
		return
	}
	h.w.say(h.name, "", "has its path to the storage back")
	for _, c := range h.path.calls {
		if c.parked {
			c.parked = false
			h.w.after(h.w.between(0, 2*ms), func() { h.deliver(c) })
		}
	}
}

// dropSome loses the calls that had not left the host.
func (p *path) dropSome(w *world) {
	p.calls = slices.DeleteFunc(p.calls, func(*ioCall) bool { return w.chance(50) })
}

// look makes a call that changes nothing, and gives up on it after limit.
func (p *process) look(limit time.Duration, then func(error)) {
	if p.path.hung > 0 {
		p.after(limit, func() { then(fault.ErrStalled) })
	} else {
		p.after(p.w.between(200*µs, 2*ms), func() { then(nil) })
	}
}
