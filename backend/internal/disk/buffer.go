package disk

import (
	"math/bits"
	"sync"
	"unsafe"
)

const (
	minBufferBits = 12
	maxBufferBits = 22
	// BufferAlign is the alignment in memory of every Buffer.
	BufferAlign = 1 << minBufferBits
	// MaxBuffer is the largest Buffer.
	MaxBuffer = 1 << maxBufferBits
)

var pools [maxBufferBits - minBufferBits + 1]sync.Pool

// Buffer is pooled memory fit for direct I/O. Each user bounds how many it
// holds, so that one stalled disk cannot starve the others.
type Buffer struct{ Bytes []byte }

func class(size int) int { return bits.Len(uint(max(size, BufferAlign)-1)) - minBufferBits }

// GetBuffer returns size bytes, at most MaxBuffer, of undefined content.
func GetBuffer(size int) *Buffer {
	b, ok := pools[class(size)].Get().(*Buffer)
	if !ok {
		b = &Buffer{Bytes: allocate(BufferAlign << class(size))}
	}
	b.Bytes = b.Bytes[:size]
	return b
}

// Release gives the buffer back.
func (b *Buffer) Release() { pools[class(cap(b.Bytes))].Put(b) }

func allocate(size int) []byte {
	// Go aligns these sizes to pages in practice, but does not promise to.
	if p := make([]byte, size); address(p)%BufferAlign == 0 {
		return p
	}
	p := make([]byte, size+BufferAlign)
	skip := int(-address(p) & (BufferAlign - 1))
	return p[skip : skip+size : skip+size]
}

func address(p []byte) int64 { return int64(uintptr(unsafe.Pointer(unsafe.SliceData(p)))) }

// WriteZeros zeroes a range with plain writes.
func WriteZeros(write func(p []byte, off int64) error, off, length int64) error {
	if length == 0 {
		return nil
	}
	zeros := GetBuffer(int(min(length, bounceSize)))
	defer zeros.Release()
	clear(zeros.Bytes)
	for end := off + length; off < end; {
		n := min(end, RoundDown(off+bounceSize, bounceSize)) - off
		if err := write(zeros.Bytes[:n], off); err != nil {
			return err
		}
		off += n
	}
	return nil
}
