package logstore

import (
	"encoding/binary"
	"math"
	"slices"

	"github.com/cardd/cardd/internal/core/journal"
)

// scanLeaves bounds the time for which a lookup has the lock.
const scanLeaves = 1024

// Query asks what a log has from Off to End, in the batches up to UpTo.
type Query struct {
	journal.View
	UpTo     uint64
	Off, End int64
	// Limit is about how many bytes the answer may have.
	Limit int
}

// Everything is the UpTo that leaves no batch out.
const Everything = math.MaxUint64

// viewed returns a log whose index shows v. It needs the lock.
func (s *Store) viewed(id uint64, v journal.View) (*log, error) {
	l, err := s.find(id)
	if err != nil {
		return nil, err
	}
	if l.show(v.Through); !l.indexed || l.shown < v.Through || v.Pinned && l.shown > v.Through {
		return nil, ErrUnfit
	}
	return l, nil
}

// Clean reports whether a log surely has nothing from off to end. It does no I/O.
func (s *Store) Clean(id uint64, v journal.View, off, end int64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	l, err := s.viewed(id, v)
	return err == nil && l.index.scan(off, end, max(v.After, l.flushedNow()), Everything, 8, func(entry) bool { return false }) == end
}

// Lookup appends to dst the parts that answer q, as ParseParts reads them, after the offset up to which that is all.
//
//	| next 8 | part ... |
//	part: | offset 8 | length 4 | batch 4 | size 2 | piece |
func (s *Store) Lookup(dst []byte, id uint64, q Query) ([]byte, error) {
	for {
		l, stream, entries, next, err := s.collect(id, q)
		if err != nil {
			return dst, err
		}
		size := 8
		for _, e := range entries {
			size += partHeader + e.size()
		}
		p, lowest := binary.BigEndian.AppendUint64(slices.Grow(dst, size), uint64(next)), int64(maxPosition)
		for _, e := range entries {
			p = binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint64(p, uint64(e.off)), e.length)
			p = binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint32(p, e.number), uint16(e.size()))
			p = p[:len(p)+e.size()]
			if lowest = min(lowest, e.pos()); err == nil {
				err = stream.read(p[len(p)-e.size():], e.pos())
			}
		}
		if s.still(l, lowest) {
			return p, err
		}
	}
}

// still reports whether the bytes of l from pos on have not been freed.
func (s *Store) still(l *log, pos int64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.logs[l.id] == l && pos >= l.base*s.Segment
}

const partHeader = 18

func (s *Store) collect(id uint64, q Query) (l *log, t stream, entries []entry, next int64, err error) {
	size := 0
	take := func(e entry) bool {
		if size += max(partHeader+e.size(), journal.MinCost); size > q.Limit && len(entries) > 0 {
			return false
		}
		entries = append(entries, e)
		return true
	}
	for next = q.Off; ; {
		s.mu.Lock()
		found, err := s.viewed(id, q.View)
		if err == nil && l != nil && found != l {
			err = journal.ErrMissing
		}
		if err != nil {
			s.mu.Unlock()
			return nil, t, nil, 0, err
		}
		l, t = found, s.stream(found)
		next = l.index.scan(next, q.End, max(q.After, l.flushedNow()), q.UpTo, scanLeaves, take)
		s.mu.Unlock()
		if next >= q.End || size > q.Limit {
			return l, t, entries, next, nil
		}
	}
}

// ParseParts reads the answer to q. The parts are in order, and their pieces lie in p.
func ParseParts(p []byte, q Query) (parts []Part, next int64, err error) {
	if len(p) < 8 {
		return nil, 0, journal.ErrForged
	}
	next, p = int64(binary.BigEndian.Uint64(p)), p[8:]
	off := q.Off
	for len(p) >= partHeader {
		part := Part{Off: int64(binary.BigEndian.Uint64(p)), Number: uint64(binary.BigEndian.Uint32(p[12:]))}
		length, size := int64(binary.BigEndian.Uint32(p[8:])), int(binary.BigEndian.Uint16(p[16:]))
		if part.Off < off || part.Off > q.End-length || length == 0 || size > len(p)-partHeader {
			break
		}
		part.End, part.Piece, p = part.Off+length, p[partHeader:][:size], p[partHeader+size:]
		parts, off = append(parts, part), part.End
	}
	if len(p) > 0 || next < off || next <= q.Off || next > q.End {
		return nil, 0, journal.ErrForged
	}
	return parts, next, nil
}

// Fetch appends the batches from number on to dst, each after its length in 4
// bytes, until they pass limit. It checks each.
func (s *Store) Fetch(dst []byte, id, number uint64, limit int) ([]byte, error) {
	s.mu.Lock()
	l, err := s.find(id)
	if err == nil {
		_, err = l.copy.Fetch(number)
	}
	if err != nil {
		s.mu.Unlock()
		return dst, err
	}
	after, _ := slices.BinarySearchFunc(l.marks, number, func(m mark, number uint64) int {
		if m.number > number {
			return 1
		}
		return -1
	})
	r, last := reader{stream: s.stream(l), id: id, next: l.marks[after-1], stop: l.tail}, l.copy.Last
	s.mu.Unlock()
	for start := len(dst); r.next.number <= last; {
		a, err := r.record()
		switch {
		case err != nil:
			return dst[:start], err
		case a.Number < number:
		case len(dst) > start && len(dst)-start+len(a.Batch) > limit:
			return dst, nil
		default:
			dst = append(binary.BigEndian.AppendUint32(dst, uint32(len(a.Batch))), a.Batch...)
		}
	}
	return dst, nil
}

// CutBatch takes the first batch off the answer of a Fetch.
func CutBatch(p []byte) (batch, rest []byte, err error) {
	if len(p) < 4 || int64(binary.BigEndian.Uint32(p)) > int64(len(p)-4) {
		return nil, nil, journal.ErrForged
	}
	size := binary.BigEndian.Uint32(p)
	return p[4:][:size], p[4+size:], nil
}
