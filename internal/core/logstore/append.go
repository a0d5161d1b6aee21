package logstore

import (
	"encoding/binary"
	"slices"

	"github.com/cardd/cardd/internal/core/journal"
	"github.com/cardd/cardd/internal/leaf/pagebuf"
)

// Headroom is explained at Addition.
const Headroom = headerSize

// Addition is a batch for log ID. It drops those up to Flushed.
type Addition struct {
	ID, Number, Flushed uint64
	Batch               []byte
	// Framed, if not nil, is Batch with Headroom bytes before it, which spares a copy.
	Framed []byte
	// Indexed says that the batch is from Encode. Any other is kept as it comes.
	Indexed bool
	// Cluster is noted with a new log, and Time, in nanoseconds, with the batch.
	Cluster uint64
	Time    int64
}

// Append takes an owner's next batch, and returns how much the log should stay within.
func (s *Store) Append(a Addition) (share int64, err error) {
	return s.add(a, false, func(c journal.Copy) (journal.Copy, error) {
		next, _, err := c.Append(a.Number, a.Flushed)
		return next, err
	})
}

// Import takes the next batch of a pinned log from another holder. The batch
// after Flushed may begin the copy, or begin it anew if it has fallen behind.
func (s *Store) Import(a Addition) error {
	begins := a.Number == a.Flushed+1
	if summary, err := s.Summary(a.ID, 0); err == nil && begins && summary.Last < a.Flushed {
		if err := s.Delete(a.ID); err != nil {
			return err
		}
	}
	_, err := s.add(a, true, func(c journal.Copy) (journal.Copy, error) {
		if c.State == journal.Absent && begins || c.State != journal.Absent && a.Number == c.Last+1 && a.Flushed < a.Number {
			return journal.Copy{State: journal.Sealed, First: max(c.First, a.Flushed+1), Last: a.Number}, nil
		}
		return c, journal.ErrSequence
	})
	return err
}

// add stores a batch if rule allows it, both before the write and after.
func (s *Store) add(a Addition, imported bool, rule func(journal.Copy) (journal.Copy, error)) (share int64, err error) {
	var pieces []piece
	if len(a.Batch) == 0 || len(a.Batch) > MaxBatch || a.Number >= 1<<32 {
		return 0, errMalformed
	} else if a.Indexed {
		if pieces, err = parseBatch(a.Batch); err != nil {
			return 0, err
		}
	}
	l, err := s.logFor(a, imported, rule)
	if err != nil {
		return 0, err
	}
	l.writing.Lock()
	defer l.writing.Unlock()
	allowed := func() (journal.Copy, error) {
		if s.logs[a.ID] != l || l.loading || l.indexed != a.Indexed {
			return journal.Copy{}, journal.ErrMissing
		}
		return rule(l.copy)
	}
	s.mu.Lock()
	_, err = allowed()
	s.mu.Unlock()
	if err != nil {
		return 0, err
	}
	var spare int64
	if imported {
		spare = s.segments() / 16 // logs that take writes come first
	}
	if err := s.writeRecord(l, a, spare); err != nil {
		return 0, err
	}
	s.mu.Lock()
	next, err := allowed()
	if err == nil {
		l.took(next, len(a.Batch), pieces, a.Time)
	}
	share = s.share(l)
	s.mu.Unlock()
	if err != nil {
		return 0, err
	}
	return share, s.record(l)
}

// logFor returns the log that a batch is for, and makes one if rule lets the batch begin it.
func (s *Store) logFor(a Addition, imported bool, rule func(journal.Copy) (journal.Copy, error)) (*log, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if l := s.logs[a.ID]; l != nil && l.loading {
		return nil, journal.ErrLoading
	} else if l != nil {
		return l, nil
	}
	if _, err := rule(journal.Copy{}); err != nil {
		return nil, err
	}
	if !s.hasRoom() {
		return nil, ErrFull
	}
	s.serial++
	last := len(s.freeSlots) - 1
	l := &log{slotAt: s.freeSlots[last], slot: slot{id: a.ID, serial: s.serial, cluster: a.Cluster, boot: s.boot, indexed: a.Indexed, sealed: imported}}
	if l.flushed, l.head.number = a.Number-1, a.Number; imported {
		l.condition = journal.Partial
	}
	s.freeSlots, s.logs[a.ID] = s.freeSlots[:last], l
	return l, nil
}

func (s *Store) hasRoom() bool { return len(s.freeSlots) > 0 && len(s.free) >= 4 }

// HasRoom reports whether a new log could begin.
func (s *Store) HasRoom() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.hasRoom()
}

func (s *Store) writeRecord(l *log, a Addition, spare int64) error {
	p := a.Framed
	if p == nil {
		record := pagebuf.Get(headerSize + len(a.Batch))
		defer record.Release()
		p = append(record.Bytes[:headerSize], a.Batch...)
	}
	binary.BigEndian.PutUint32(p, uint32(len(a.Batch)))
	binary.BigEndian.PutUint64(p[8:], a.Flushed)
	binary.BigEndian.PutUint64(p[16:], uint64(a.Time))
	binary.BigEndian.PutUint32(p[4:], s.recordSum(a.ID, a.Number, p, p[headerSize:]))
	if err := s.grow(l, l.tail+int64(len(p)), spare); err != nil {
		return err
	}
	s.mu.Lock()
	stream, end := s.stream(l), l.tail+int64(len(p))
	primes := l.commits && end > l.primed && len(p) < primeStep/4
	if end > l.primed {
		l.commits = false
	}
	s.mu.Unlock()
	if primes {
		l.primed = min(end+primeStep, stream.end())
		if err := stream.each(zeros[:l.primed-end], end, s.write); err != nil {
			return err
		}
	}
	return stream.each(p, l.tail, s.write)
}

// A file system syncs twice as fast where it need not note that blocks are in
// use. So a log that is synced in small steps has zeros written ahead of it.
const primeStep = 256 << 10

var zeros [primeStep]byte

// took notes the record at the tail, which makes the copy next. It needs the lock.
func (l *log) took(next journal.Copy, size int, pieces []piece, time int64) {
	l.show(next.Last - 1)
	l.copy, l.last = next, next.Last
	flushed, here := l.flushedNow(), mark{next.Last, l.tail, l.cost, time}
	if l.lastChange <= flushed {
		l.index = index{}
	}
	if n := len(l.marks); n == 0 || next.First == next.Last || l.tail-l.marks[n-1].pos >= markStep || l.cost-l.marks[n-1].cost >= markStep {
		l.marks = append(l.marks, here)
	}
	l.dropMarks()
	for _, c := range pieces {
		l.pending = append(l.pending, entry{c.off, c.length, uint32(next.Last), uint64(l.tail+headerSize+int64(c.at))<<16 | uint64(c.size)})
		l.cost, l.lastChange = l.cost+c.cost(), next.Last
	}
	l.tail += headerSize + int64(size)
	l.index.tidy(flushed, 1+len(pieces)/8)
}

// dropMarks moves the head up to the last mark that no needed batch comes before.
func (l *log) dropMarks() {
	if i := slices.IndexFunc(l.marks, func(m mark) bool { return m.number > l.copy.First }); i < 0 {
		l.marks = l.marks[len(l.marks)-1:]
	} else {
		l.marks = l.marks[max(0, i-1):]
	}
}

// show enters the last batch in the index, if all holders have those up to through.
func (l *log) show(through uint64) {
	if through < l.copy.Last {
		return
	}
	for _, e := range l.pending {
		l.index.put(e)
	}
	l.pending, l.shown = l.pending[:0], l.copy.Last
}
