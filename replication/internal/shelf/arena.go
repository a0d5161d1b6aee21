package shelf

import (
	"fmt"
	"os"
	"slices"

	"golang.org/x/sys/unix"
)

const pageSize = 4096

// Footprint is the memory that a shard of n bytes takes.
func Footprint(n int) int64 { return int64(pagesFor(n)) * pageSize }

func pagesFor(n int) int { return (n + pageSize - 1) / pageSize }

// arena hands out pages outside the Go heap. They cost nothing until used.
type arena struct {
	memory []byte
	free   []uint32
	// fresh is the first page that was never handed out.
	fresh uint32
}

func newArena(size int64) (*arena, error) {
	memory, err := unix.Mmap(-1, 0, int(size), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON|unix.MAP_NORESERVE)
	if err != nil {
		return nil, fmt.Errorf("reserving %d bytes of memory: %w", size, err)
	}
	return &arena{memory: memory}, nil
}

func (a *arena) used() int64 { return (int64(a.fresh) - int64(len(a.free))) * pageSize }

func (a *arena) page(n uint32) []byte { return a.memory[int(n)*pageSize:][:pageSize] }

func (a *arena) take() uint32 {
	if last := len(a.free) - 1; last >= 0 {
		n := a.free[last]
		a.free = a.free[:last]
		return n
	}
	a.fresh++
	return a.fresh - 1
}

// giveBack returns the free pages to the kernel, whose own may be larger.
func (a *arena) giveBack() {
	slices.Sort(a.free)
	unit := os.Getpagesize()
	for run := a.free; len(run) > 0; {
		n := 1
		for n < len(run) && run[n] == run[0]+uint32(n) {
			n++
		}
		from := (int(run[0])*pageSize + unit - 1) / unit * unit
		to := (int(run[0]) + n) * pageSize / unit * unit
		if from < to {
			_ = unix.Madvise(a.memory[from:to], unix.MADV_DONTNEED) // at worst the pages stay
		}
		run = run[n:]
	}
}

// rope is a queue of bytes in an arena's pages.
type rope struct {
	pages      []uint32
	head, size int
}

func (r *rope) footprint() int64 { return int64(len(r.pages)) * pageSize }

// growth is the memory that adding n bytes would take.
func (r *rope) growth(n int) int64 { return Footprint(r.head+r.size+n) - r.footprint() }

func (r *rope) add(a *arena, p []byte) {
	for len(p) > 0 {
		end := r.head + r.size
		if end == len(r.pages)*pageSize {
			r.pages = append(r.pages, a.take())
		}
		n := copy(a.page(r.pages[end/pageSize])[end%pageSize:], p)
		r.size += n
		p = p[n:]
	}
}

func (r *rope) read(a *arena, dst []byte, off, length int) []byte {
	for at := r.head + off; length > 0; {
		part := a.page(r.pages[at/pageSize])[at%pageSize:]
		part = part[:min(len(part), length)]
		dst = append(dst, part...)
		at += len(part)
		length -= len(part)
	}
	return dst
}

// drop frees the first n bytes.
func (r *rope) drop(a *arena, n int) {
	r.head += n
	r.size -= n
	whole := r.head / pageSize
	r.head %= pageSize
	if r.size == 0 {
		whole, r.head = len(r.pages), 0
	}
	a.free = append(a.free, r.pages[:whole]...)
	r.pages = r.pages[whole:]
}
