package logstore

import (
	"cmp"
	"encoding/binary"
	"io"
	"slices"

	"github.com/cardd/cardd/internal/core/journal"
)

// claimSegments gives each log the unbroken run of segments from its head, and frees the rest.
func (s *Store) claimSegments(table []byte, bySerial map[uint64]*log) error {
	type place struct {
		serial uint64
		place  int64
	}
	named, taken := map[place]int32{}, make([]bool, s.segments())
	places := make([]place, s.segments())
	for i := range places {
		if p := table[i*entrySize:][:entrySize]; s.intact(p) {
			places[i] = place{binary.BigEndian.Uint64(p), int64(binary.BigEndian.Uint32(p[8:]))}
			named[places[i]], s.serial = int32(i), max(s.serial, places[i].serial)
		}
	}
	for _, l := range bySerial {
		for {
			segment, ok := named[place{l.serial, l.base + int64(len(l.segments))}]
			if !ok {
				break
			}
			l.segments, taken[segment] = append(l.segments, segment), true
		}
	}
	for i, p := range slices.Backward(places) {
		if taken[i] {
			continue
		}
		// One beyond a gap must not count once the gap is filled.
		if l := bySerial[p.serial]; l != nil && p.place >= l.base {
			if err := s.write(make([]byte, entrySize), s.tableAt()+int64(i)*entrySize); err != nil {
				return err
			}
		}
		s.free = append(s.free, int32(i))
	}
	return nil
}

// release needs the lock.
func (s *Store) release(segments []int32) {
	if len(segments) > 0 {
		s.free = append(s.free, segments...)
		slices.SortFunc(s.free, func(a, b int32) int { return cmp.Compare(b, a) })
	}
}

// grow makes room for the log to reach end, and leaves spare segments free. It needs l.writing.
func (s *Store) grow(l *log, end, spare int64) error {
	for {
		s.mu.Lock()
		place, free := l.base+int64(len(l.segments)), int64(len(s.free))
		if missing := (end+s.Segment-1)/s.Segment - place; missing <= 0 || missing+spare > free || end >= maxPosition {
			s.mu.Unlock()
			if missing > 0 {
				return ErrFull
			}
			return nil
		}
		segment := s.free[free-1]
		s.free, l.segments = s.free[:free-1], append(l.segments, segment)
		s.mu.Unlock()
		if err := s.write(s.encodeEntry(l.serial, place), s.tableAt()+int64(segment)*entrySize); err != nil {
			return err
		}
	}
}

// share is how much a log should hold: seven eighths of what the others leave,
// so that one on a hung disk leaves room for the next. An eighth of the store,
// or more of a small one, is kept back for the least shares. It needs the lock.
func (s *Store) share(l *log) int64 {
	all := s.segments()
	reserve := max(min(all/8, 512), min(all/2, 64))
	left := (int64(len(s.free)) + int64(len(l.segments)) - reserve) * s.Segment
	return max(journal.LeastShare, left-left/8)
}

// stream is a log's bytes. It reads them as they were when it was made, unless they are freed.
type stream struct {
	s        *Store
	base     int64
	segments []int32
}

// stream needs the lock.
func (s *Store) stream(l *log) stream { return stream{s, l.base, l.segments} }

// each cuts the bytes from pos on into the runs that lie in one segment.
func (t stream) each(p []byte, pos int64, do func(run []byte, off int64) error) error {
	for size := t.s.Segment; len(p) > 0; {
		i := pos/size - t.base
		if i < 0 || i >= int64(len(t.segments)) {
			return io.ErrUnexpectedEOF
		}
		n := min(int64(len(p)), size-pos%size)
		if err := do(p[:n], t.s.dataAt()+int64(t.segments[i])*size+pos%size); err != nil {
			return err
		}
		p, pos = p[n:], pos+n
	}
	return nil
}

func (t stream) end() int64 { return (t.base + int64(len(t.segments))) * t.s.Segment }

// read gives zeros beyond the end of a sparse file.
func (t stream) read(p []byte, pos int64) error {
	return t.each(p, pos, func(run []byte, off int64) error {
		n, err := t.s.medium.ReadAt(run, off)
		if clear(run[n:]); err == io.EOF { //nolint:errorlint // as io.ReaderAt promises it
			return nil
		}
		return ofMedium(err)
	})
}
