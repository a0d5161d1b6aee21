package store

import "math"

// Pin is Read without a copy. It passes the memory that holds the range to
// found, piece by piece. Each piece stays as it is until Unpin, also if Pin
// reports false: a write or an eviction meanwhile retires the slot and takes another.
func (s *Store) Pin(layer [16]byte, lineage uint64, off, length int64, credits *Credits, found func(piece []byte)) bool {
	if !s.Resident(layer, lineage, off, length) {
		return false
	}
	var start, end int // of the next piece, in s.data
	var owner *set
	pass := func() {
		if start < end {
			found(s.data[start:end])
		}
	}
	defer pass()
	return s.scan(layer, lineage, off, length, func(set *set, w way, block int64, want Mask) bool {
		sl := set.slot(w)
		if sl.pins == math.MaxUint16 {
			return false
		}
		sl.pins++
		set.pins++
		set.use(w, sl, want, credits)
		from, to := s.Clip(block, off, length)
		at := set.offset(w)
		if set != owner || at+from != end {
			pass()
			owner, start = set, at+from
		}
		end = at + to
		return true
	})
}

// Unpin takes back a piece from Pin, as it was given.
func (s *Store) Unpin(piece []byte) {
	first, end := s.Blocks(int64(cap(s.data)-cap(piece)), int64(len(piece)))
	set := &s.sets[int(first/stripe)%len(s.sets)]
	set.mu.Lock()
	defer set.mu.Unlock()
	if set.slots == nil {
		s.freeAfter(end - first)
		return
	}
	for n := int(first); n < int(end); n++ {
		w := way(n/stripe/len(s.sets)*stripe + n%stripe + 1) // the inverse of set.offset
		sl := set.slot(w)
		set.pins--
		if sl.pins--; sl.pins == 0 && sl.queue == retired {
			set.move(w, unused)
		}
	}
}

// freeAfter ends some of the holds on a closed store, and unmaps it with the last.
func (s *Store) freeAfter(holds int64) {
	if s.holds.Add(-holds) == 0 {
		s.arena.Free()
	}
}

// relocate moves a pinned block to a slot that may be written. If there is
// none, the block is lost.
func (s *set) relocate(hash uint64, pinned way) (way, *slot) {
	old := *s.slot(pinned)
	s.remove(pinned)
	if !s.makeRoom(old.Flags&Foreign != 0) {
		return 0, nil
	}
	w, sl := s.insert(hash, &old.Entry)
	sl.seen, sl.uses = old.seen, old.uses
	s.push(w, s.queueFor(w))
	s.store.Copy(s.data(w), s.data(pinned), 0, old.Valid)
	return w, sl
}
