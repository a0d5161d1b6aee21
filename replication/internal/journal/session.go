package journal

import (
	"crypto/cipher"
	"errors"
	"fmt"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/replication/internal/records"
)

// phase says what happens to a write.
type phase int

const (
	// starting: it waits, briefly, for the catalog to name the log.
	starting phase = iota
	// bypassed: it goes to the disk, which is safe as the log has no change yet.
	bypassed
	// logging: it is journaled.
	logging
	// ending: it waits until the disk has everything and the record is gone.
	ending
)

// session is the life of one log. The journal's lock guards it.
type session struct {
	record
	cipher cipher.AEAD
	kick   chan struct{}
	// others is the holders without this node.
	others []Holder
	// room is the least share that a holder gives the log, and squeezedAt is
	// when a write last waited because others leave it little.
	room       int64
	squeezedAt time.Time

	phase phase
	// over says that the log must end, and reason why if something went wrong.
	over   bool
	reason string

	queue   []*pending
	sending bool
	buffer  []byte

	// Batch numbers: the last that all holders have, the last with a change,
	// the last durable on the disk, what the holders know of that, and the
	// last that somebody is waiting to see there.
	acked, lastChange, flushed, told, wanted uint64
	ackedAt, changedAt, freshSince           time.Time
	freshCost                                int64
}

func (s *session) wake() {
	select {
	case s.kick <- struct{}{}:
	default:
	}
}

// hurry asks for the batches up to number to be destaged without delay.
func (s *session) hurry(number uint64) {
	s.wanted = max(s.wanted, number)
	s.wake()
}

// present returns the holders that are still among the candidates.
func (s *session) present(candidates []Holder) []Holder {
	return slices.DeleteFunc(slices.Clone(s.others), func(h Holder) bool { return !slices.Contains(candidates, h) })
}

func (j *Journal) begin(holders []Holder) {
	s := &session{
		record: record{Term: j.term, Log: records.NewID(), Key: records.NewKey(), Holders: j.keeper.withSelf(holders), Owner: j.keeper.self.Name},
		kick:   make(chan struct{}, 1), others: holders, room: volumeBudget,
	}
	s.cipher, _ = records.Cipher(s.Key) // the key's length is right
	t := j.keeper.timing
	if time.Since(j.idledAt) < t.maxIdle {
		j.idle = min(2*j.idle, t.maxIdle)
	} else {
		j.idle = t.minIdle
	}
	j.session = s
	j.worker.Go(func() { j.run(s) })
}

// end stops the log taking changes. The worker does the rest.
func (j *Journal) end(s *session, reason string) {
	s.over = true
	if s.reason == "" {
		s.reason = reason
	}
	if s.phase == logging {
		s.phase = ending
	}
	j.reject(s.queue)
	s.queue = nil
	s.wake()
	j.changed.Broadcast()
}

// run is the worker. It holds the lock except while it waits.
func (j *Journal) run(s *session) {
	j.mu.Lock()
	defer j.mu.Unlock()
	mayBeRecorded := j.start(s)
	if s.phase == logging {
		j.work(s)
	}
	if dirty := j.stranded; len(dirty) > 0 {
		j.stranded = nil
		r := s.record
		j.unlocked(func() { j.keeper.keepRemains(j.volume, &r, dirty) })
	} else if mayBeRecorded {
		j.erase(s)
	}
	if j.stopped != nil {
		return
	}
	if s.reason != "" {
		j.keeper.log.Warn("the journal ended; writes go to the disk until it has holders again",
			zap.String("volume", j.volume), zap.String("reason", s.reason))
		j.reason, j.retryAt = s.reason, time.Now().Add(j.keeper.timing.retry)
	}
	// Writes may go on while the holders are told, but Drain must outlast it,
	// or a Close would cut it short.
	s.phase = bypassed
	j.changed.Broadcast()
	j.unlocked(func() { j.keeper.release(j.ctx, &s.record) })
	j.session = nil
	j.changed.Broadcast()
}

func (j *Journal) unlocked(call func()) {
	j.mu.Unlock()
	defer j.mu.Lock()
	call()
}

// start creates the log on its holders and then in the catalog. It reports
// whether it came as far as the catalog, whatever the outcome there.
func (j *Journal) start(s *session) bool {
	patience := time.AfterFunc(j.keeper.timing.start, func() {
		j.mu.Lock()
		defer j.mu.Unlock()
		if s.phase == starting {
			s.phase = bypassed
			j.changed.Broadcast()
		}
	})
	defer patience.Stop()
	defer j.changed.Broadcast()

	if j.commit(s); s.over || j.stopped != nil {
		return false
	}
	var err error
	j.unlocked(func() {
		err = j.keeper.update(j.ctx, j.volume, func(old *record) (*record, error) {
			if old != nil && old.Term > j.term {
				return nil, errSuperseded
			}
			return &s.record, nil
		})
	})
	s.phase, s.changedAt = bypassed, time.Now()
	switch {
	case errors.Is(err, errSuperseded):
		j.stop(err)
	case err != nil:
		j.end(s, "the catalog cannot record the journal's holders: "+err.Error())
	case !s.over:
		s.phase = logging
	}
	return true
}

// work destages and watches the holders, until the log is ending and clean.
func (j *Journal) work(s *session) {
	t := j.keeper.timing
	for j.stopped == nil {
		if s.phase == logging {
			j.review(s)
		}
		dirty := len(j.fresh) > 0
		switch {
		case s.phase == logging && !s.sending && (time.Since(s.ackedAt) >= t.beat || !dirty && s.told < s.lastChange):
			j.commit(s)
		case dirty && (s.phase == ending || s.wanted > s.flushed || time.Since(s.freshSince) >= t.gather):
			j.destage(s)
		case s.phase == ending && !s.sending:
			return
		default:
			j.pause(t.gather, s.kick)
		}
	}
}

// review ends a log that is unused, or that could have better holders.
func (j *Journal) review(s *session) {
	switch {
	case len(s.present(j.keeper.hosts.Candidates())) < len(s.others):
		j.end(s, "a holder of the journal has gone")
	case j.charged == 0 && time.Since(s.changedAt) >= j.idle:
		j.idledAt = time.Now()
		j.end(s, "")
	case len(s.others) < copies && len(j.keeper.choose(j.volume)) > len(s.others):
		j.end(s, "")
	}
}

// destage moves all dirty data to the disk, however long that takes. One round
// is flushed before the next begins, which keeps overlapping writes in order.
// A failed round is written again in full: a failed flush may have lost any of it.
func (j *Journal) destage(s *session) {
	round, cost, through, direct := j.fresh, s.freshCost, s.acked, j.direct
	j.destaging, j.fresh, s.freshCost = round, nil, 0
	if !j.persist("writing dirty data to the disk", func() error { return round.destage(j.ctx, j.disk) }) {
		return
	}
	for _, e := range round {
		j.keeper.Destaged.Add(uint64(len(e.data)))
	}
	j.destaging, s.flushed, j.directFlushed = nil, through, max(j.directFlushed, direct)
	j.refund(cost)
	j.overlaid.Store(len(j.fresh) > 0)
}

// erase takes a finished log out of the catalog, or leaves that to the keeper.
func (j *Journal) erase(s *session) {
	j.unlocked(func() { j.keeper.noteFinished(s.Log) })
	// Before the first attempt, only a later owner can have removed the record.
	mustExist, superseded := s.lastChange > 0, false
	erased := j.persist("ending the journal in the catalog", func() error {
		err := j.keeper.update(j.ctx, j.volume, func(r *record) (*record, error) {
			if r != nil && r.Log == s.Log {
				mustExist = false
				return nil, nil
			}
			superseded = mustExist || r != nil && r.Term > j.term
			return r, nil
		})
		if err != nil {
			return fmt.Errorf("%w: %w", err, backend.ErrUnavailable)
		}
		return nil
	})
	if superseded {
		j.stop(errSuperseded)
	}
	if erased {
		j.unlocked(func() { j.keeper.forgetFinished(s.Log) })
	} else {
		j.keeper.bequeath(s.Log)
	}
}

// persist repeats attempt, without the lock, until it succeeds or the journal
// stops. Each failure also fails the callers that were waiting for it.
func (j *Journal) persist(doing string, attempt func() error) bool {
	for j.stopped == nil {
		var err error
		j.unlocked(func() { err = attempt() })
		j.changed.Broadcast()
		if j.stopped != nil {
			break
		}
		if err == nil {
			j.fault = nil
			return true
		}
		if j.fault == nil {
			j.keeper.log.Error("the journal is held up", zap.String("volume", j.volume), zap.String("while", doing), zap.Error(err))
		}
		j.fault = fmt.Errorf("%s: %w", doing, err)
		j.faults++
		j.pause(j.keeper.timing.retry, nil)
	}
	return false
}

func (j *Journal) pause(d time.Duration, kick <-chan struct{}) {
	j.unlocked(func() {
		select {
		case <-time.After(d):
		case <-kick:
		case <-j.ctx.Done():
		}
	})
}
