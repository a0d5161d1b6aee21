package shelf

import (
	"container/list"
	"encoding/binary"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// maxDelete bounds the stripes that one request may free.
const maxDelete = 1 << 16

// Shelf holds shards and journals within a limit.
type Shelf struct {
	mu      sync.Mutex
	arena   *arena
	limit   int64
	leaving bool
	lasting *Tenant
	tenants map[*Tenant]struct{}
	logs    map[uint64]*log
}

// Tenant is one node's cache shards.
type Tenant struct {
	shards map[place]*shard
	byAge  list.List
	used   int64
}

type place struct {
	stripe uint64
	index  int
}

type shard struct {
	rope
	place   place
	age     *list.Element
	written time.Time
}

// Usage is a shelf's memory, in bytes.
type Usage struct {
	Limit, Used int64
	// Lasting is the part of Used that holds buffers and journals.
	Lasting int64
	// Share is how much cache the asking tenant may keep.
	Share    int64
	Journals int
}

// New returns an empty shelf of size bytes.
func New(size int64) (*Shelf, error) {
	a, err := newArena(size)
	if err != nil {
		return nil, err
	}
	return &Shelf{
		arena: a, limit: size,
		lasting: &Tenant{shards: map[place]*shard{}},
		tenants: map[*Tenant]struct{}{},
		logs:    map[uint64]*log{},
	}, nil
}

// Close frees the memory. Requests are refused from then on.
func (s *Shelf) Close() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	memory := s.arena.memory
	if memory == nil {
		return nil
	}
	s.arena.memory = nil
	return unix.Munmap(memory)
}

// Admit adds a tenant.
func (s *Shelf) Admit() *Tenant {
	t := &Tenant{shards: map[place]*shard{}}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.tenants[t] = struct{}{}
	return t
}

// Dismiss removes a tenant and frees its cache.
func (s *Shelf) Dismiss(t *Tenant) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, held := range t.shards {
		s.remove(t, held)
	}
	delete(s.tenants, t)
	s.arena.giveBack()
}

// SetLimit changes the limit, up to the shelf's size. Cache beyond it is
// dropped at once; what is lasting stays.
func (s *Shelf) SetLimit(limit int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	shrinks := limit < s.limit
	s.limit = min(limit, int64(len(s.arena.memory)))
	if shrinks {
		s.makeRoom(0)
		s.arena.giveBack()
	}
}

// Leave makes the shelf refuse new data, and tell journals' owners to move.
func (s *Shelf) Leave() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.leaving = true
}

// Usage reports to tenant t, which may be nil. A tenant is sure of an equal
// part of the cache, and may borrow what the others leave unused.
func (s *Shelf) Usage(t *Tenant) Usage {
	s.mu.Lock()
	defer s.mu.Unlock()
	u := Usage{Limit: s.limit, Used: s.arena.used(), Lasting: s.lastingBytes(), Journals: len(s.logs)}
	if t != nil {
		cache := max(0, s.limit-u.Lasting)
		others := u.Used - u.Lasting - t.used
		u.Share = max(cache/int64(max(1, len(s.tenants))), cache-others)
	}
	return u
}

// Serve executes a request of tenant t and appends the answer to reply. With
// no tenant, only what is lasting can be used.
func (s *Shelf) Serve(t *Tenant, request, reply []byte) []byte {
	status := len(reply)
	reply = append(reply, 0)
	r, err := Decode(request)
	if err == nil {
		reply, err = s.execute(t, r, reply)
	}
	if err != nil {
		return append(reply[:status], byte(RefusalOf(err)))
	}
	return reply
}

func (s *Shelf) execute(t *Tenant, r Request, reply []byte) ([]byte, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.arena.memory == nil {
		return reply, ErrLeaving
	}
	if r.Lasting || t == nil {
		t = s.lasting
	}
	switch r.Op {
	case Ping:
		return reply, s.takesJournal()
	case Put:
		return reply, s.put(t, r)
	case Get:
		return s.get(t, r, reply)
	case Delete:
		return reply, s.delete(t, r)
	case Append:
		return s.append(r, reply)
	case Seal:
		return s.seal(r, reply)
	case Fetch:
		return s.fetch(r, reply)
	case List:
		return s.list(time.Duration(r.A)*time.Second, reply), nil
	}
	return reply, ErrMalformed
}

func (s *Shelf) put(t *Tenant, r Request) error {
	if len(r.Data) == 0 {
		return ErrMalformed
	}
	if s.leaving {
		return ErrLeaving
	}
	if !s.makeRoom(Footprint(len(r.Data))) {
		return ErrFull
	}
	at := place{r.ID, r.Shard}
	if old := t.shards[at]; old != nil {
		s.remove(t, old)
	}
	held := &shard{place: at, written: time.Now()}
	held.pages = make([]uint32, 0, pagesFor(len(r.Data)))
	held.add(s.arena, r.Data)
	held.age = t.byAge.PushBack(held)
	t.shards[at] = held
	t.used += held.footprint()
	return nil
}

func (s *Shelf) get(t *Tenant, r Request, reply []byte) ([]byte, error) {
	held := t.shards[place{r.ID, r.Shard}]
	if held == nil {
		return reply, ErrMissing
	}
	if size := uint64(held.size); r.A > size || r.B > size-r.A {
		return reply, ErrMalformed
	}
	return held.read(s.arena, reply, int(r.A), int(r.B)), nil
}

func (s *Shelf) delete(t *Tenant, r Request) error {
	if r.A > maxDelete {
		return ErrMalformed
	}
	for n := range r.A {
		for index := range MaxShards {
			if held := t.shards[place{r.ID + n, index}]; held != nil {
				s.remove(t, held)
			}
		}
	}
	if l := s.logs[r.ID]; l != nil && t == s.lasting {
		l.drop(s.arena, l.size)
		delete(s.logs, r.ID)
		if s.arena.used() == 0 {
			s.arena.giveBack()
		}
	}
	return nil
}

func (s *Shelf) list(idle time.Duration, reply []byte) []byte {
	end := len(reply) + MaxData
	add := func(id uint64, written time.Time) {
		if time.Since(written) >= idle && len(reply) < end {
			reply = binary.BigEndian.AppendUint64(reply, id)
		}
	}
	for id, l := range s.logs {
		add(id, l.written)
	}
	for at, held := range s.lasting.shards {
		add(at.stripe, held.written)
	}
	return reply
}

func (s *Shelf) remove(t *Tenant, held *shard) {
	t.used -= held.footprint()
	held.drop(s.arena, held.size)
	t.byAge.Remove(held.age)
	delete(t.shards, held.place)
}

// makeRoom drops the oldest cache of the largest tenants until need bytes fit.
func (s *Shelf) makeRoom(need int64) bool {
	for s.arena.used()+need > s.limit {
		var largest *Tenant
		for t := range s.tenants {
			if t.used > 0 && (largest == nil || t.used > largest.used) {
				largest = t
			}
		}
		if largest == nil {
			return false
		}
		s.remove(largest, largest.byAge.Front().Value.(*shard))
	}
	return true
}
