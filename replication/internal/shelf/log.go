package shelf

import (
	"encoding/binary"
	"time"

	core "github.com/cardd/cardd/internal/core/journal"
)

// journalRoom is the memory that must be left for a new journal to begin.
const journalRoom = 1 << 20

// log has the bytes of a journal's batches, and is never empty.
type log struct {
	rope
	copy    core.Copy
	sizes   []int
	written time.Time
}

// log returns a journal, which is absent if the shelf does not have it.
func (s *Shelf) log(id uint64) *log {
	if l := s.logs[id]; l != nil {
		return l
	}
	return &log{}
}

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

func (s *Shelf) append(r Request, reply []byte) ([]byte, error) {
	if len(r.Data) == 0 {
		return reply, ErrMalformed
	}
	l := s.log(r.ID)
	next, dropped, err := l.copy.Append(r.A, r.B)
	if err == nil && l.copy.State == core.Absent {
		err = s.takesJournal()
	}
	if err != nil {
		return reply, err
	}
	if !s.makeRoom(l.growth(len(r.Data))) {
		return reply, ErrFull
	}
	l.add(s.arena, r.Data)
	l.sizes = append(l.sizes, len(r.Data))
	l.written = time.Now()
	for _, size := range l.sizes[:dropped] {
		l.drop(s.arena, size)
	}
	l.copy, l.sizes = next, l.sizes[dropped:]
	s.logs[r.ID] = l
	if reply = append(reply, 0); s.leaving {
		reply[len(reply)-1] = 1
	}
	if r.Shard == AskShare {
		// The last quarter is for the least shares.
		reply = binary.BigEndian.AppendUint64(reply, uint64(core.Share(s.limit-s.limit/4, s.lastingBytes()-l.footprint())))
	}
	return reply, nil
}

func (s *Shelf) seal(r Request, reply []byte) ([]byte, error) {
	last, err := s.log(r.ID).copy.Seal()
	return binary.BigEndian.AppendUint64(reply, last), err
}

func (s *Shelf) fetch(r Request, reply []byte) ([]byte, error) {
	l, off := s.log(r.ID), 0
	skip, err := l.copy.Fetch(r.A)
	if err != nil {
		return reply, err
	}
	for _, size := range l.sizes[:skip] {
		off += size
	}
	start := len(reply)
	for _, size := range l.sizes[skip:] {
		if len(reply) > start && len(reply)-start+size > FetchBytes {
			break
		}
		reply = binary.BigEndian.AppendUint32(reply, uint32(size))
		reply = l.read(s.arena, reply, off, size)
		off += size
	}
	return reply, nil
}
