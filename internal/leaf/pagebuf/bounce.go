package pagebuf

import (
	"sync"

	"golang.org/x/sys/unix"
)

// A disk takes a buffer in pieces that are contiguous in physical memory: 256
// for a MiB of ordinary pages, and one or two in huge pages. So long transfers
// go through a few huge pages, while those have room.
const (
	hugePage   = 2 << 20
	hugeBytes  = 2 * hugePage
	hugeUnit   = 64 << 10
	minHugeUse = 32 << 10
)

var huge struct {
	sync.Mutex
	taken [hugeBytes / hugeUnit]bool
}

// hugeMemory is nil if it cannot be mapped.
var hugeMemory = sync.OnceValue(func() []byte {
	p, err := unix.Mmap(-1, 0, hugeBytes+hugePage, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		return nil
	}
	p = p[-Address(p)&(hugePage-1):][:hugeBytes]
	_ = unix.Madvise(p, unix.MADV_HUGEPAGE) // only faster; the kernel may refuse
	return p
})

// Bounce is the memory of one call to storage.
type Bounce struct {
	Bytes  []byte
	pooled *Buffer
	units  []bool // of huge.taken
}

// NewBounce returns size bytes of undefined content.
func NewBounce(size int) Bounce {
	if size >= minHugeUse && hugeMemory() != nil {
		if b, ok := takeHuge(size); ok {
			return b
		}
	}
	pooled := Get(size)
	return Bounce{Bytes: pooled.Bytes, pooled: pooled}
}

// takeHuge prefers low addresses, so that a light load touches one page.
func takeHuge(size int) (_ Bounce, ok bool) {
	huge.Lock()
	defer huge.Unlock()
	free := 0
	for i, taken := range &huge.taken {
		if free++; taken {
			free = 0
		} else if free*hugeUnit >= size {
			first := i + 1 - free
			b := Bounce{Bytes: hugeMemory()[first*hugeUnit:][:size:size], units: huge.taken[first : i+1]}
			for unit := range b.units {
				b.units[unit] = true
			}
			return b, true
		}
	}
	return Bounce{}, false
}

// Release gives the memory back.
func (b Bounce) Release() {
	if b.pooled != nil {
		b.pooled.Release()
		return
	}
	huge.Lock()
	defer huge.Unlock()
	clear(b.units)
}
