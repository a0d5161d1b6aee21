// Package offheap maps memory that the garbage collector neither scans nor
// counts towards its next goal. Pages cost nothing until they are touched.
package offheap

import (
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Arena owns a group of mappings. The zero value is ready.
type Arena struct {
	mappings [][]byte
	err      error
}

// Make returns n zero values of a type without pointers, or nil after a
// failure, which Err then reports.
func Make[T any](a *Arena, n int) []T {
	if a.err != nil || n == 0 {
		return nil
	}
	var zero T
	size := n * int(unsafe.Sizeof(zero))
	b, err := unix.Mmap(-1, 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON|unix.MAP_NORESERVE)
	if err != nil {
		a.err = fmt.Errorf("reserve %d bytes of memory: %w", size, err)
		return nil
	}
	a.mappings = append(a.mappings, b)
	return unsafe.Slice((*T)(unsafe.Pointer(&b[0])), n)
}

// Err is the first failure of Make.
func (a *Arena) Err() error { return a.err }

// Free unmaps everything. No slice from Make may be used again.
func (a *Arena) Free() {
	for _, b := range a.mappings {
		_ = unix.Munmap(b) // fails only for a range that is not mapped
	}
	a.mappings = nil
}
