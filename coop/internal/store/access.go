package store

import (
	"github.com/cardd/cardd/internal/core/coherence"
	"github.com/cardd/cardd/internal/leaf/meter"
)

// Read copies a range into p if all of it is here and current. A miss leaves
// no trace in the replacement order.
func (s *Store) Read(layer [16]byte, lineage uint64, p []byte, off int64, credits *Credits) bool {
	length := int64(len(p))
	if first, end := s.Blocks(off, length); end-first > 1 && !s.Resident(layer, lineage, off, length) {
		return false
	}
	return s.scan(layer, lineage, off, length, func(set *set, w way, block int64, want Mask) bool {
		from, to := s.Clip(block, off, length)
		p = p[copy(p, set.data(w)[from:to]):]
		set.use(w, set.slot(w), want, credits)
		return true
	})
}

// Resident reports whether Read would succeed.
func (s *Store) Resident(layer [16]byte, lineage uint64, off, length int64) bool {
	return s.scan(layer, lineage, off, length, nil)
}

// scan visits the blocks of a range until one is missing or visit, which may be
// nil, reports false. It takes one lock for each group of consecutive blocks.
func (s *Store) scan(layer [16]byte, lineage uint64, off, length int64, visit func(set *set, w way, block int64, want Mask) bool) bool {
	first, end := s.Blocks(off, length)
	for key := (Key{layer, first}); key.Block < end; {
		set, hash := s.lock(key)
		for stop := s.groupEnd(key.Block, end); key.Block < stop; key.Block++ {
			want := s.Full()
			if key.Block == first || key.Block == end-1 {
				want = s.Touched(key.Block, off, length)
			}
			w, sl := set.find(hash, key)
			if sl == nil || !sl.readable(lineage, want) || visit != nil && !visit(set, w, key.Block, want) {
				set.mu.Unlock()
				return false
			}
		}
		set.mu.Unlock()
	}
	return true
}

// Lacks reports whether there is no copy of any block from first up to end. It
// spares a long miss one lookup for each block.
func (s *Store) Lacks(layer [16]byte, first, end int64) bool {
	for key := (Key{layer, first}); key.Block < end; {
		set, hash := s.lock(key)
		for stop := s.groupEnd(key.Block, end); key.Block < stop; key.Block++ {
			if _, sl := set.find(hash, key); sl != nil {
				set.mu.Unlock()
				return false
			}
		}
		set.mu.Unlock()
	}
	return true
}

// groupEnd is where the blocks from this one on stop sharing a set, or else end.
func (s *Store) groupEnd(block, end int64) int64 {
	return min(end, (block/s.consecutive+1)*s.consecutive)
}

// Use is Read for some parts of one block, into the same parts of dst.
func (s *Store) Use(key Key, lineage uint64, want Mask, dst []byte, credits *Credits) bool {
	set, hash := s.lock(key)
	defer set.mu.Unlock()
	w, sl := set.find(hash, key)
	if sl == nil || !sl.readable(lineage, want) {
		return false
	}
	if dst != nil {
		s.Copy(dst, set.data(w), 0, want)
	}
	set.use(w, sl, want, credits)
	return true
}

// Peek copies whatever is valid of a block into dst, if the copy is of this
// lineage and at least this version. It does not count as a use.
func (s *Store) Peek(key Key, lineage, minVersion uint64, dst []byte) (Mask, Flags) {
	set, hash := s.lock(key)
	defer set.mu.Unlock()
	w, sl := set.find(hash, key)
	if sl == nil || !sl.readable(lineage, 0) && !sl.Stamp().Matches(coherence.Stamp{Lineage: lineage, Version: minVersion}) {
		return 0, 0
	}
	if dst != nil {
		s.Copy(dst, set.data(w), 0, sl.Valid)
	}
	return sl.Valid, sl.Flags
}

// Lend notes that a peer has read a block. With yield, a foreign block becomes the
// first to be evicted, and Lend reports that the peer now has the main copy.
func (s *Store) Lend(key Key, lineage uint64, yield bool) (yielded bool) {
	set, hash := s.lock(key)
	defer set.mu.Unlock()
	w, sl := set.find(hash, key)
	if sl == nil || sl.Lineage != lineage || sl.Flags&Foreign == 0 {
		return false
	}
	sl.At = s.Now()
	// A sealed block that is asked for again after it was yielded has several readers.
	if yield && (lineage != 0 || sl.queue != redundant) {
		sl.Flags = sl.Flags&^Expected | Duplicate
		set.move(w, redundant)
		return true
	}
	if sl.Flags&(Expected|Duplicate) != 0 {
		sl.Flags &^= Expected | Duplicate
		set.move(w, set.queueFor(w))
	}
	if sl.seen != 0 {
		set.reuse(w, sl)
	}
	sl.seen = sl.Valid
	return false
}

// HasRoomFor reports whether the sets of the blocks from first up to end are far from having to evict.
func (s *Store) HasRoomFor(layer [16]byte, first, end int64) (room bool) {
	room = true
	for key := (Key{layer, first}); room && key.Block < end; key.Block = s.groupEnd(key.Block, end) {
		set, _ := s.lock(key)
		room = set.limit-set.used() > set.limit/reserveDivisor
		set.mu.Unlock()
	}
	return room
}

// Retake makes a copy that Lend yielded the main one again, as if e had been
// Put. The copy keeps its own stamp and parts.
func (s *Store) Retake(e *Entry) {
	set, hash := s.lock(e.Key)
	defer set.mu.Unlock()
	if w, sl := set.find(hash, e.Key); sl != nil && sl.Lineage == e.Lineage && sl.queue == redundant {
		sl.Flags, sl.At, sl.Tag, sl.Hops, sl.Origin = e.Flags, e.At, e.Tag, e.Hops, e.Origin
		sl.seen, sl.uses = 0, 0
		set.move(w, set.queueFor(w))
	}
}

// Expect protects a block until the time of its next use, and reports whether
// the wanted parts are here and current.
func (s *Store) Expect(key Key, lineage uint64, want Mask, at Time) bool {
	set, hash := s.lock(key)
	defer set.mu.Unlock()
	w, sl := set.find(hash, key)
	if sl == nil || !sl.readable(lineage, want) {
		return false
	}
	if sl.Flags&Expected == 0 {
		sl.Flags |= Expected
		sl.At = at
		set.move(w, expected)
	}
	return true
}

// Put stores the valid parts of a block. data starts skip bytes into the
// block, and used is the parts that this node is reading or writing now. A
// copy that is not Current never replaces a better one.
func (s *Store) Put(e *Entry, used Mask, data []byte, skip int) {
	set, hash := s.lock(e.Key)
	defer set.mu.Unlock()
	if set.slots == nil || e.Valid == 0 {
		return
	}
	w, sl := set.find(hash, e.Key)
	extends := sl != nil && sl.Lineage == e.Lineage && (e.Lineage == 0 || sl.Flags&e.Flags&Current != 0)
	if sl != nil && !extends && e.Flags&Current == 0 && !sl.yieldsTo(e) {
		return
	}
	if sl != nil && sl.pins > 0 {
		w, sl = set.relocate(hash, w)
		if sl == nil {
			return
		}
	}
	switch {
	case sl == nil:
		if !set.makeRoom(e.Flags&Foreign != 0) {
			return
		}
		w, sl = set.insert(hash, e)
		if set.ghosts.take(e.Key) {
			sl.Flags |= frequent
		}
		sl.seen = used
		set.push(w, set.queueFor(w))
	case extends:
		set.extend(w, sl, e, used)
	default:
		sl.Entry, sl.seen, sl.uses = *e, used, 0
		set.move(w, set.queueFor(w))
	}
	if data != nil {
		s.Copy(set.data(w), data, skip, e.Valid)
	}
}

// yieldsTo reports whether other is at least as likely to be current as e.
func (e *Entry) yieldsTo(other *Entry) bool {
	if e.Flags&Current != 0 || e.Lineage == 0 {
		return false
	}
	return e.Lineage != other.Lineage || e.Version <= other.Version
}

// extend adds to a slot whose valid parts are as current as the new ones.
func (s *set) extend(w way, sl *slot, e *Entry, used Mask) {
	sl.Valid |= e.Valid
	sl.Version = max(sl.Version, e.Version)
	sl.Flags |= e.Flags & (Reused | Written)
	if e.Flags&Prefetched != 0 && sl.Flags&Foreign == 0 {
		sl.Flags |= Prefetched
	}
	if sl.Flags&^e.Flags&Duplicate != 0 { // the main copy has come here
		sl.Flags &^= Duplicate
		if sl.queue == redundant || sl.queue == copies {
			s.move(w, s.queueFor(w))
		}
	}
	if used != 0 {
		sl.Credit = meter.RAM
		s.use(w, sl, used, nil)
	}
}

// Fill stores the parts that lie wholly in a range of bytes. e gives all but the block and its mask.
func (s *Store) Fill(e Entry, p []byte, off int64) {
	length := int64(len(p))
	first, end := s.Blocks(off, length)
	for e.Block = first; e.Block < end; e.Block++ {
		from, to := s.Clip(e.Block, off, length)
		e.Valid = s.Covered(e.Block, off, length)
		s.Put(&e, e.Valid, p[:to-from], from)
		p = p[to-from:]
	}
}

// Invalidate forgets every part that a range touches. With refill, an emptied
// block keeps its place in the replacement order for the data that is coming.
// The time taken is bounded by the store's size, however long the range.
func (s *Store) Invalidate(layer [16]byte, lineage uint64, off, length int64, refill bool) {
	first, end := s.Blocks(off, length)
	keep := func(e *Entry) bool {
		if e.Lineage != lineage {
			return true
		}
		e.Valid &^= s.Touched(e.Block, off, length)
		e.Spare, e.Credit = 0, meter.RAM
		return refill || e.Valid != 0
	}
	if end-first > int64(s.Capacity()/4) {
		s.Revise(func(e *Entry) bool { return e.Block < first || e.Block >= end || e.Layer != layer || keep(e) })
		return
	}
	for key := (Key{layer, first}); key.Block < end; {
		set, hash := s.lock(key)
		for stop := s.groupEnd(key.Block, end); key.Block < stop; key.Block++ {
			if w, sl := set.find(hash, key); sl != nil && !keep(&sl.Entry) {
				set.remove(w)
			}
		}
		set.mu.Unlock()
	}
}

// Discard frees a copy that is older than version.
func (s *Store) Discard(key Key, lineage, version uint64) {
	set, hash := s.lock(key)
	defer set.mu.Unlock()
	if w, sl := set.find(hash, key); sl != nil && sl.Lineage == lineage && sl.Flags&Current == 0 && sl.Version < version {
		set.remove(w)
	}
}

// Revise shows every entry to keep, which may change all but its key, and
// removes those for which it reports false. keep runs under a set's lock.
func (s *Store) Revise(keep func(*Entry) bool) {
	s.eachSet(func(set *set) {
		for w := way(1); int(w) <= set.touched; w++ {
			sl := set.slot(w)
			if sl.queue == unused || sl.queue == retired {
				continue
			}
			before := sl.Flags
			if !keep(&sl.Entry) {
				set.remove(w)
			} else if (before^sl.Flags)&(Foreign|Duplicate|Expected) != 0 {
				set.move(w, set.queueFor(w))
			}
		}
	})
}
