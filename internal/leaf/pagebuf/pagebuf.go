// Package pagebuf pools memory that is fit for direct I/O.
package pagebuf

import (
	"math/bits"
	"sync"
	"unsafe"
)

const (
	minBits = 12
	maxBits = 22
	// Align is the alignment in memory of every Buffer.
	Align = 1 << minBits
	// Max is the largest Buffer.
	Max = 1 << maxBits
)

var pools [maxBits - minBits + 1]sync.Pool

// Buffer is pooled memory. Each user bounds how many it holds, so that one
// stalled disk cannot starve the others.
type Buffer struct{ Bytes []byte }

func class(size int) int { return bits.Len(uint(max(size, Align)-1)) - minBits }

// Get returns size bytes, at most Max, of undefined content.
func Get(size int) *Buffer {
	b, ok := pools[class(size)].Get().(*Buffer)
	if !ok {
		b = &Buffer{Bytes: allocate(Align << class(size))}
	}
	b.Bytes = b.Bytes[:size]
	return b
}

// Release gives the buffer back.
func (b *Buffer) Release() { pools[class(cap(b.Bytes))].Put(b) }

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
