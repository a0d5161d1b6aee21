package store

import "sync"

// way is a slot's place in its set, counted from 1. Zero is no slot.
type way uint32

// queueID names the queue that a slot is on.
type queueID uint8

const (
	unused       queueID = iota // free slots
	retired                     // removed, and free once they are unpinned
	redundant                   // foreign blocks that another node has taken over
	copies                      // own duplicates that were not reused yet
	expected                    // blocks with a known next use
	ownSmall                    // on probation
	ownMain                     // reused
	foreignSmall                // as the last two, for foreign blocks
	foreignMain
	queueCount
)

type slot struct {
	Entry
	older, newer way // in its queue
	chain        way // in its bucket
	// seen is the parts used so far. Only using one again counts as reuse, so
	// that a scan in small or unaligned pieces still looks like a scan.
	seen  Mask
	pins  uint16
	uses  uint8
	queue queueID
}

type queue struct {
	oldest, newest way
	length         int
}

// set is a small, fully associative cache under one lock.
type set struct {
	mu      sync.Mutex
	store   *Store
	index   int
	slots   []slot // nil once the store is closed
	buckets []way
	queues  [queueCount]queue
	touched int // slots ever used
	limit   int // slots that may be in use
	pins    int // of all slots together
	ghosts  ghosts
	own     replacement
	foreign replacement
}

func (s *set) slot(w way) *slot { return &s.slots[w-1] }

func (s *set) used() int { return s.touched - s.queues[unused].length - s.queues[retired].length }

// bucket gives neighbouring blocks neighbouring buckets. hash is that of the key's group.
func (s *set) bucket(hash uint64, block int64) *way {
	return &s.buckets[(hash+uint64(block))&uint64(len(s.buckets)-1)]
}

func (s *set) find(hash uint64, key Key) (way, *slot) {
	if s.slots == nil {
		return 0, nil
	}
	for w := *s.bucket(hash, key.Block); w != 0; {
		sl := s.slot(w)
		if sl.Block == key.Block && sl.Layer == key.Layer {
			return w, sl
		}
		w = sl.chain
	}
	return 0, nil
}

// insert takes a free slot, which must exist, and leaves it on no queue.
func (s *set) insert(hash uint64, e *Entry) (way, *slot) {
	w := s.queues[unused].newest
	if w != 0 {
		s.unlink(w)
	} else {
		s.touched++
		w = way(s.touched)
	}
	bucket, sl := s.bucket(hash, e.Block), s.slot(w)
	*sl = slot{Entry: *e, chain: *bucket}
	*bucket = w
	return w, sl
}

func (s *set) remove(w way) {
	sl := s.slot(w)
	if sl.Flags&Prefetched != 0 {
		s.store.prefetchWasted.Add(1)
	}
	link := s.bucket(sl.Hash(s.store.consecutive), sl.Block)
	for *link != w {
		link = &s.slot(*link).chain
	}
	*link = sl.chain
	if sl.pins > 0 {
		s.move(w, retired)
	} else {
		s.move(w, unused)
	}
}

func (s *set) unlink(w way) {
	sl := s.slot(w)
	q := &s.queues[sl.queue]
	if sl.older != 0 {
		s.slot(sl.older).newer = sl.newer
	} else {
		q.oldest = sl.newer
	}
	if sl.newer != 0 {
		s.slot(sl.newer).older = sl.older
	} else {
		q.newest = sl.older
	}
	q.length--
}

func (s *set) push(w way, id queueID) {
	sl, q := s.slot(w), &s.queues[id]
	sl.queue, sl.older, sl.newer = id, q.newest, 0
	if q.newest != 0 {
		s.slot(q.newest).newer = w
	} else {
		q.oldest = w
	}
	q.newest = w
	q.length++
}

// move makes a slot the newest of a queue.
func (s *set) move(w way, id queueID) {
	s.unlink(w)
	s.push(w, id)
}

// data is a slot's block, or nil in a store without data. The sets take turns
// along the mapping, so that a cache that is part full touches only its start.
func (s *set) data(w way) []byte {
	if s.store.data == nil {
		return nil
	}
	at := s.offset(w)
	return s.store.data[at : at+s.store.BlockSize()]
}

func (s *set) offset(w way) int {
	i := int(w - 1)
	return int(s.store.Offset(int64((i/stripe*len(s.store.sets)+s.index)*stripe + i%stripe)))
}
