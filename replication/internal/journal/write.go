package journal

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/cardd/cardd/replication/internal/shelf"
)

const (
	// maxChange is where large writes are split, and where a batch is full.
	maxChange = 1 << 20
	// minCost makes the budgets bound the number of changes too.
	minCost = 4096
	// keptBuffer bounds the buffer that a log keeps between batches.
	keptBuffer = 128 << 10
)

// pending is a change that waits for its batch.
type pending struct {
	extent
	cost           int64
	settled, acked bool
}

// Write returns once p is on every holder, or else on the disk.
func (j *Journal) Write(p []byte, off int64) error {
	return j.change(extent{off, off + int64(len(p)), p})
}

// Trim is journaled like a write, so that the two stay in order.
func (j *Journal) Trim(off, length int64) error {
	return j.change(extent{off: off, end: off + length})
}

func (j *Journal) change(e extent) error {
	// A change that the disk can never take must not enter the log.
	if size := j.disk.Size(); e.off < 0 || e.end < e.off || e.end > size {
		return fmt.Errorf("bytes %d to %d lie outside the disk's %d", e.off, e.end, size)
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	for since := j.faults; e.off < e.end; {
		s := j.currentSession()
		if s == nil || s.phase == bypassed {
			err := j.onDisk(func() error { return e.apply(j.disk) })
			j.direct++
			return err
		}
		part := e
		if e.data != nil {
			part = e.clip(e.off, e.off+min(maxChange, j.share(s)/2&^(minCost-1)))
		}
		cost := max(minCost, int64(len(part.data)))
		if s.phase == logging && j.fault == nil && j.reserve(s, cost) {
			if j.submit(s, part, cost) {
				e = e.clip(part.end, e.end)
			}
		} else if err := j.wait(since); err != nil {
			return err
		}
	}
	return j.stopped
}

// currentSession begins a log if one is wanted and possible.
func (j *Journal) currentSession() *session {
	if j.stopped != nil {
		return nil
	}
	if j.session == nil && j.options.WriteBack && !time.Now().Before(j.retryAt) {
		if holders := j.keeper.choose(j.volume); len(holders) > 0 {
			j.begin(holders)
		}
	}
	return j.session
}

// share is how much dirty data the volume may have now, here and on its holders.
func (j *Journal) share(s *session) int64 {
	return min(s.room, shelf.Share(dirtyPool, j.keeper.Dirty.Load()-j.charged))
}

// reserve charges cost to the budgets, or sets in motion what will free them.
func (j *Journal) reserve(s *session, cost int64) bool {
	share := j.share(s)
	switch {
	case (j.charged == 0 || j.charged+cost <= share) && j.keeper.charge(cost):
		j.charged += cost
		return true
	case j.charged > 0:
		if j.charged+cost <= volumeBudget/2 {
			s.squeezedAt = time.Now()
		}
		s.hurry(s.acked + 1)
	default:
		j.end(s, "other volumes fill this node's memory for dirty data")
	}
	return false
}

// submit reports whether e was acknowledged; if not, the log is ending. The
// writers take turns to send whatever has queued up.
func (j *Journal) submit(s *session, e extent, cost int64) bool {
	e.data = bytes.Clone(e.data)
	p := &pending{extent: e, cost: cost}
	s.queue = append(s.queue, p)
	for !p.settled && j.stopped == nil {
		if s.sending {
			j.changed.Wait()
		} else {
			j.commit(s)
		}
	}
	return p.acked
}

// commit sends the next batch, which may be empty. It releases the lock meanwhile.
func (j *Journal) commit(s *session) {
	if len(j.fresh) == 0 && len(j.destaging) == 0 {
		s.flushed = s.acked
	}
	b := batch{number: s.acked + 1, flushed: s.flushed}
	for size := int64(0); size < maxChange && len(b.changes) < len(s.queue); {
		p := s.queue[len(b.changes)]
		b.changes = append(b.changes, p.extent)
		size += p.cost
	}
	sent := s.queue[:len(b.changes)]
	s.queue = append([]*pending(nil), s.queue[len(sent):]...)

	s.sending = true
	j.mu.Unlock()
	room, held, problem := j.send(s, b)
	j.mu.Lock()
	s.room = room
	s.sending = false
	j.changed.Broadcast()

	if errors.Is(problem, errSuperseded) {
		j.stop(problem)
	}
	if held && j.stopped == nil {
		j.acknowledge(s, b, sent)
	} else {
		j.reject(sent)
	}
	if problem != nil {
		j.end(s, problem.Error())
	}
	if s.phase == ending {
		s.wake()
	}
}

// send returns the least share that the holders give, whether they all have b,
// and why the log must end if it must.
func (j *Journal) send(s *session, b batch) (room int64, held bool, problem error) {
	request := b.request(s.buffer, s.Log, s.cipher)
	if cap(request) <= keptBuffer {
		s.buffer = request
	}
	room, held = volumeBudget, true
	for i, a := range j.keeper.ask(j.ctx, s.Holders, request) {
		h := s.Holders[i]
		switch {
		case j.ctx.Err() != nil:
			return room, false, j.ctx.Err()
		case errors.Is(a.err, shelf.ErrSealed) && !h.Volunteer:
			return room, false, errSuperseded
		case a.err != nil:
			held, problem = false, j.keeper.shun(h, a.err)
		case len(a.result) == 0 || a.result[0] != 0:
			problem = j.keeper.shun(h, shelf.ErrLeaving)
		case len(a.result) == 9:
			room = min(room, max(shelf.LeastShare, int64(binary.BigEndian.Uint64(a.result[1:]))))
		}
	}
	return room, held, problem
}

func (j *Journal) acknowledge(s *session, b batch, sent []*pending) {
	now := time.Now()
	s.acked, s.told, s.ackedAt = b.number, b.flushed, now
	if len(sent) == 0 {
		return
	}
	if len(j.fresh) == 0 {
		s.freshSince = now
		s.wake()
	}
	for _, p := range sent {
		j.fresh = j.fresh.with(p.extent)
		s.freshCost += p.cost
		p.settled, p.acked = true, true
		j.keeper.Journaled.Add(uint64(len(p.data)))
	}
	s.lastChange, s.changedAt = b.number, now
	j.overlaid.Store(true)
	if s.freshCost >= min(maxChange, j.share(s)/2) {
		s.hurry(b.number)
	}
}

// reject sends changes back to their writers, who try again once the log is gone.
func (j *Journal) reject(changes []*pending) {
	for _, p := range changes {
		p.settled = true
		j.refund(p.cost)
	}
}
