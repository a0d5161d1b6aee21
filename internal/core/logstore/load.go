package logstore

import (
	"encoding/binary"
	"errors"
	"io"
	"slices"

	"github.com/cardd/cardd/internal/core/journal"
)

// readAhead is how much of a stream is read at once.
const readAhead = 1 << 20

const maxMisreads = 10

// reader walks the records of a log.
type reader struct {
	stream
	id uint64
	// buffer has the bytes from next on, and stop is the end of what may be read.
	next   mark
	stop   int64
	buffer []byte
	memory []byte
}

func (r *reader) fill(n int) error {
	if len(r.buffer) >= n {
		return nil
	}
	if r.next.pos+int64(n) > r.stop {
		return ErrUnfit
	}
	have, want := len(r.buffer), int(min(int64(max(n, readAhead)), r.stop-r.next.pos))
	r.memory = slices.Grow(append(r.memory[:0], r.buffer...), want-have)[:want]
	r.buffer = r.memory
	return r.read(r.buffer[have:], r.next.pos+int64(have))
}

// record returns the next one, which is good until the next call.
func (r *reader) record() (a Addition, err error) {
	if err := r.fill(headerSize); err != nil {
		return a, err
	}
	size := headerSize + int(min(binary.BigEndian.Uint32(r.buffer), MaxBatch+1))
	if size == headerSize || size > headerSize+MaxBatch {
		return a, ErrUnfit
	}
	if err := r.fill(size); err != nil {
		return a, err
	}
	p := r.buffer[:size]
	a = Addition{Number: r.next.number, Flushed: binary.BigEndian.Uint64(p[8:]), Time: int64(binary.BigEndian.Uint64(p[16:])), Batch: p[headerSize:]}
	if r.s.recordSum(r.id, a.Number, p, a.Batch) != binary.BigEndian.Uint32(p[4:]) || a.Flushed >= a.Number {
		return a, ErrUnfit
	}
	r.buffer, r.next.pos, r.next.number = r.buffer[size:], r.next.pos+int64(size), a.Number+1
	return a, nil
}

// Doubt ends a log, and has it wait for another Load.
func (s *Store) Doubt(id uint64) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	l, err := s.find(id)
	if err == nil {
		l.loading, l.index, l.pending = true, index{}, nil
	}
	return err
}

// Load reads a log that an earlier process wrote, checks it and indexes it. It
// keeps the batches up to the first flaw, and says how far they can be trusted.
// It gives up once stop reports true. After a MediumError nothing has changed: call it
// again once the medium works. The tenth at one place counts as a flaw.
func (s *Store) Load(id uint64, stop func() bool) (journal.Condition, error) {
	s.mu.Lock()
	l := s.logs[id]
	if l == nil || !l.loading {
		s.mu.Unlock()
		return journal.Whole, nil
	}
	found := l.slot
	r := reader{stream: s.stream(l), id: id, next: found.head, stop: s.stream(l).end()}
	s.mu.Unlock()

	read := &log{tail: found.head.pos}
	for !stop() {
		a, err := r.record()
		var pieces []piece
		if err == nil && found.indexed {
			pieces, err = parseBatch(a.Batch)
		}
		if _, unreadable := errors.AsType[MediumError](err); unreadable && s.mayPass(l, read.tail) {
			return journal.Whole, err
		}
		if err != nil || a.Number >= 1<<32 {
			return s.loaded(l, read, err)
		}
		first := max(read.copy.First, found.head.number, min(max(a.Flushed, found.flushed)+1, a.Number))
		read.took(journal.Copy{State: journal.Restored, First: first, Last: a.Number}, len(a.Batch), pieces, a.Time)
	}
	return journal.Whole, io.ErrClosedPipe
}

// mayPass counts a failed read at pos, and reports whether it is too soon to take it for damage.
func (s *Store) mayPass(l *log, pos int64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if l.misreadAt != pos {
		l.misreads, l.misreadAt = 0, pos
	}
	l.misreads++
	return l.misreads < maxMisreads
}

// loaded puts what was read in the place of l. Flaw is what ended the reading.
func (s *Store) loaded(l, read *log, flaw error) (journal.Condition, error) {
	if read.copy.State == journal.Absent {
		return journal.Partial, s.Delete(l.id)
	}
	l.writing.Lock()
	defer l.writing.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	_, unreadable := errors.AsType[MediumError](flaw)
	switch rebooted := l.boot != s.boot && !l.final; {
	case unreadable && rebooted, read.last < l.synced, read.last < l.last && !rebooted:
		l.condition = journal.Partial
	case rebooted:
		l.condition = max(l.condition, journal.Rebooted)
	}
	l.misreads = 0
	l.boot, l.last, l.synced, l.loading = s.boot, read.last, min(l.synced, read.last), false
	l.copy, l.tail, l.marks, l.cost, l.lastChange = read.copy, read.tail, read.marks, read.cost, read.lastChange
	l.index, l.pending, l.shown = read.index, read.pending, read.shown
	if l.sealed {
		l.copy.State = journal.Sealed
	}
	return l.condition, nil
}
