package shelf

import (
	"encoding/binary"
	"time"
)

// journalRoom is the memory that must be left for a new journal to begin.
const journalRoom = 1 << 20

const (
	// LeastShare is what a journal may use however much the others hold.
	LeastShare = 256 << 10
	// restoredIdle is how soon List offers a restored journal, which nobody writes.
	restoredIdle = 8 * time.Second
)

// Share is how much one journal may hold of a pool in which others hold taken.
// One that waits on a hung disk gives nothing back, so each leaves as much as it takes.
func Share(pool, taken int64) int64 { return max(LeastShare, (pool-taken)/2) }

// log is a journal's batches from first on, with no gap and never empty.
type log struct {
	rope
	first   uint64
	sizes   []int
	sealed  bool
	written time.Time
	// restored says that an earlier process took the batches. No more are taken.
	restored bool
}

func (l *log) last() uint64 { return l.first + uint64(len(l.sizes)) - 1 }

func (s *Shelf) takesJournal() error {
	if s.leaving {
		return ErrLeaving
	}
	if s.limit-s.lastingBytes() < journalRoom {
		return ErrFull
	}
	return nil
}

func (s *Shelf) lastingBytes() int64 {
	used := s.arena.used()
	for t := range s.tenants {
		used -= t.used
	}
	return used
}

// Restore puts back a journal's batches, numbered from first.
func (s *Shelf) Restore(id, first uint64, batches [][]byte, sealed bool) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	l := &log{first: first, sealed: sealed, restored: true, written: time.Now()}
	size := 0
	for _, batch := range batches {
		l.sizes, size = append(l.sizes, len(batch)), size+len(batch)
	}
	switch {
	case s.arena.memory == nil:
		return ErrLeaving
	case size == 0 || s.logs[id] != nil:
		return ErrMalformed
	case !s.makeRoom(Footprint(size)):
		return ErrFull
	}
	for _, batch := range batches {
		l.add(s.arena, batch)
	}
	s.logs[id] = l
	return nil
}

func (s *Shelf) append(r Request, reply []byte) ([]byte, error) {
	if len(r.Data) == 0 || r.B >= r.A {
		return reply, ErrMalformed
	}
	l := s.logs[r.ID]
	if l == nil {
		// Only batch 1 begins a journal, so a holder that restarted can
		// never pass for one that has seen everything.
		if r.A != 1 {
			return reply, ErrMissing
		}
		if err := s.takesJournal(); err != nil {
			return reply, err
		}
		l = &log{first: 1}
	}
	if l.sealed {
		return reply, ErrSealed
	}
	if l.restored {
		return reply, ErrMissing
	}
	if r.A != l.last()+1 {
		return reply, ErrMalformed
	}
	// Room comes first: the last batch says which earlier ones a replay needs,
	// so those may go only once this one is held.
	if !s.makeRoom(l.growth(len(r.Data))) {
		return reply, ErrFull
	}
	l.add(s.arena, r.Data)
	l.sizes = append(l.sizes, len(r.Data))
	l.written = time.Now()
	for ; l.first <= r.B; l.first++ {
		l.drop(s.arena, l.sizes[0])
		l.sizes = l.sizes[1:]
	}
	s.logs[r.ID] = l
	if reply = append(reply, 0); s.leaving {
		reply[len(reply)-1] = 1
	}
	if r.Shard == AskShare {
		// The last quarter is for the least shares.
		reply = binary.BigEndian.AppendUint64(reply, uint64(Share(s.limit-s.limit/4, s.lastingBytes()-l.footprint())))
	}
	return reply, nil
}

func (s *Shelf) seal(r Request, reply []byte) ([]byte, error) {
	l := s.logs[r.ID]
	if l == nil {
		return reply, ErrMissing
	}
	l.sealed = true
	return binary.BigEndian.AppendUint64(reply, l.last()), nil
}

func (s *Shelf) fetch(r Request, reply []byte) ([]byte, error) {
	l := s.logs[r.ID]
	if l == nil || r.A < l.first || r.A > l.last() {
		return reply, ErrMissing
	}
	skip, off := int(r.A-l.first), 0
	for _, size := range l.sizes[:skip] {
		off += size
	}
	start := len(reply)
	for _, size := range l.sizes[skip:] {
		if len(reply) > start && len(reply)-start+size > fetchBytes {
			break
		}
		reply = binary.BigEndian.AppendUint32(reply, uint32(size))
		reply = l.read(s.arena, reply, off, size)
		off += size
	}
	return reply, nil
}
