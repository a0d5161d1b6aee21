// Package signature tells what a device holds, before something overwrites it.
package signature

import (
	"encoding/binary"
	"fmt"
	"slices"
)

const (
	kib = 1 << 10
	mib = 1 << 20
	// Every mark lies within headSize of the start or tailSize of the end.
	headSize, tailSize = 2*mib + 4*kib, mib
)

// Disk is the part of a backend.Disk that Of needs.
type Disk interface {
	Size() int64
	Read(p []byte, off int64) error
}

// Of names what d holds, such as "an ext4 file system", or returns "" if it
// knows nothing there. It reads twice, about 3 MiB in all. It goes by magic
// numbers and verifies no checksum, so that what is damaged still counts.
func Of(d Disk) (string, error) {
	size := d.Size()
	e := ends{size: size, head: make([]byte, min(size, headSize)), tail: make([]byte, min(size, tailSize))}
	if err := d.Read(e.head, 0); err != nil {
		return "", fmt.Errorf("look at the start of the device: %w", err)
	}
	if err := d.Read(e.tail, size-int64(len(e.tail))); err != nil {
		return "", fmt.Errorf("look at the end of the device: %w", err)
	}
	for _, format := range e.formats() {
		if format.found {
			return format.name, nil
		}
	}
	return "", nil
}

// ends is the start and the end of a disk.
type ends struct {
	size       int64
	head, tail []byte
}

// at returns n bytes, or nil if they lie outside both ends.
func (e ends) at(off int64, n int) []byte {
	tailStart := e.size - int64(len(e.tail))
	switch {
	case off < 0 || off > e.size-int64(n):
		return nil
	case off >= tailStart:
		return e.tail[off-tailStart:][:n]
	case off <= int64(len(e.head)-n):
		return e.head[off:][:n]
	}
	return nil
}

// has reports whether magic is at any of the offsets.
func (e ends) has(magic string, offsets ...int64) bool {
	return slices.ContainsFunc(offsets, func(off int64) bool { return string(e.at(off, len(magic))) == magic })
}

// hasNumber is has for a magic number that is stored in either byte order.
func (e ends) hasNumber(magic string, offsets ...int64) bool {
	reversed := []byte(magic)
	slices.Reverse(reversed)
	return e.has(magic, offsets...) || e.has(string(reversed), offsets...)
}

// uint32 reads a little-endian number, or zero outside both ends.
func (e ends) uint32(off int64) uint32 {
	if p := e.at(off, 4); p != nil {
		return binary.LittleEndian.Uint32(p)
	}
	return 0
}

// last is where the last whole unit starts.
func (e ends) last(unit int64) int64 { return e.size/unit*unit - unit }

func series(first, step int64, count int) []int64 {
	offsets := make([]int64, count)
	for i := range offsets {
		offsets[i] = first + int64(i)*step
	}
	return offsets
}
