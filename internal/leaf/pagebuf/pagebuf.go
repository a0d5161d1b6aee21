// Package pagebuf is the one pool of buffers. They are fit for direct I/O.
//
// Each user bounds how many it holds, so that one stalled disk or peer cannot
// starve the others. The collector empties the pool when it is idle.
package pagebuf

import (
	"math/bits"
	"sync"
	"unsafe"
)

const (
	minBits = 12
	// Align is the alignment in memory of every Buffer.
	Align = 1 << minBits
	// Max is the piece into which a long transfer is cut, to bound its Buffer.
	Max = 4 << 20
	// Slack is how far past a power of two a size may be, for a header or an
	// unaligned start, and not take twice the memory.
	Slack = 2 * Align
)

// pools has two classes for each power of two: that size, and that with Slack.
var pools [2 * (bits.UintSize - minBits)]sync.Pool

// Buffer is pooled memory.
type Buffer struct {
	// Bytes is its user's to cut or append to.
	Bytes []byte

	memory   []byte
	pool     *sync.Pool
	releaser func()
	released bool // only kept when poisoning
}

func classOf(size int) (class, capacity int) {
	shift := bits.Len(uint(max(size, Align) - 1))
	class, capacity = 2*(shift-minBits), 1<<shift
	if half := capacity / 2; half > Slack && size <= half+Slack {
		return class - 1, half + Slack
	}
	return class, capacity
}

// Capacity is the memory that a Buffer of this size takes.
func Capacity(size int) int {
	_, capacity := classOf(size)
	return capacity
}

// Get returns size bytes of undefined content.
func Get(size int) *Buffer {
	class, capacity := classOf(size)
	b, ok := pools[class].Get().(*Buffer)
	if !ok {
		b = &Buffer{memory: allocate(capacity), pool: &pools[class]}
	} else if poisoning {
		b.checkPoison()
	}
	b.Bytes = b.memory[:size]
	return b
}

// Empty returns a Buffer with room to append size bytes.
func Empty(size int) *Buffer {
	b := Get(size)
	b.Bytes = b.Bytes[:0]
	return b
}

// Grown takes over b, which may be nil, and returns its bytes with room to append extra more.
func (b *Buffer) Grown(extra int) *Buffer {
	if b == nil {
		return Empty(extra)
	}
	if cap(b.Bytes)-len(b.Bytes) >= extra {
		return b
	}
	larger := Empty(len(b.Bytes) + extra)
	larger.Bytes = append(larger.Bytes, b.Bytes...)
	b.Release()
	return larger
}

// Release gives the buffer back, unless it is nil.
func (b *Buffer) Release() {
	if b == nil {
		return
	}
	if poisoning {
		b.poison()
	}
	b.pool.Put(b)
}

// Releaser is Release as a value that takes no allocation to pass on.
func (b *Buffer) Releaser() func() {
	if b.releaser == nil {
		b.releaser = b.Release
	}
	return b.releaser
}

func allocate(size int) []byte {
	// Go aligns these sizes to pages in practice, but does not promise to.
	if p := make([]byte, size); Address(p)%Align == 0 {
		return p
	}
	p := make([]byte, size+Align)
	skip := int(-Address(p) & (Align - 1))
	return p[skip : skip+size : skip+size]
}

// Address is where p begins in memory.
func Address(p []byte) int64 { return int64(uintptr(unsafe.Pointer(unsafe.SliceData(p)))) }
