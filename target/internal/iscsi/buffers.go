package iscsi

import (
	"sync"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/leaf/pagebuf"
)

func bufferSize(n int) int {
	if n == 0 {
		return 0
	}
	return pagebuf.Capacity(n)
}

// buffer is pooled memory and the allotment that pays for it.
type buffer struct {
	bytes     []byte
	pooled    *pagebuf.Buffer
	allotment allotment
}

func newBuffer(n int, l allotment) buffer {
	if n == 0 {
		return buffer{allotment: l}
	}
	pooled := pagebuf.Get(n)
	return buffer{pooled.Bytes[:n:n], pooled, l}
}

func (b *buffer) free(a *account) {
	b.pooled.Release()
	a.release(b.allotment)
	*b = buffer{}
}

// Cache hits are read into an arena and sent from there. A connection has a
// small one of its own, and borrows a large one while it has replies in it.
const (
	ownArenaSize    = 8 << 10
	sharedArenaSize = 512 << 10
	sharedArenas    = 16
)

type arena struct {
	bytes         []byte
	used, replies int
}

func (a *arena) reserve(n int) ([]byte, bool) {
	const align = 512
	if a == nil || a.used+n > len(a.bytes) {
		return nil, false
	}
	b := a.bytes[a.used : a.used+n : a.used+n]
	a.used += (n + align - 1) &^ (align - 1)
	a.replies++
	return b, true
}

// release ends one reservation, and reports whether it was the last.
func (a *arena) release() bool {
	if a.replies--; a.replies == 0 {
		a.used = 0
	}
	return a.replies == 0
}

// A hit of minLoan bytes or more is sent from the cache's own memory, if the
// unit lends that. It still takes its room in an arena, which bounds the loans.
const minLoan = 32 << 10

var loans = sync.Pool{New: func() any { return new(backend.Loan) }}

func returnLoan(l *backend.Loan) {
	if l != nil {
		l.Return()
		loans.Put(l)
	}
}

// arenaPool lends the arena that was used last, which is likely in the CPU's cache.
// Arenas are not from pagebuf: the collector empties that, and a hit must not allocate.
type arenaPool struct {
	mu   sync.Mutex
	free []*arena
	made int
}

// get returns nil if all are lent.
func (p *arenaPool) get() *arena {
	p.mu.Lock()
	defer p.mu.Unlock()
	if n := len(p.free); n > 0 {
		a := p.free[n-1]
		p.free = p.free[:n-1]
		return a
	}
	if p.made == sharedArenas {
		return nil
	}
	p.made++
	return &arena{bytes: make([]byte, sharedArenaSize)}
}

func (p *arenaPool) put(a *arena) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.free = append(p.free, a)
}
