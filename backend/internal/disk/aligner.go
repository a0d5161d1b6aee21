package disk

import (
	"bytes"
	"errors"

	"github.com/cardd/cardd/internal/leaf/pagebuf"
	"github.com/cardd/cardd/internal/leaf/rangelock"
)

// An Aligner holds at most maxBounces buffers of bounceSize bytes.
const (
	bounceSize = 1 << 20
	maxBounces = 64
)

// Medium is storage that takes only aligned requests.
type Medium interface {
	ReadAligned(p []byte, off int64) error
	WriteAligned(p []byte, off int64) error
	// ZeroAligned fails with errors.ErrUnsupported if zeros must be written.
	ZeroAligned(off, length int64) error
}

// Alignment is what a Medium demands. All three are powers of two.
type Alignment struct {
	Block  int64 // of offsets and lengths
	Memory int64 // of buffers; at most pagebuf.Align
	Hole   int64 // of zeroed ranges; at least Block
}

// Aligner fits any request to a Medium.
type Aligner struct {
	Alignment
	medium  Medium
	bounces chan struct{}
	// blocks keeps a change apart from every request that shares a block. Two
	// partial writes would undo each other, and a page cache, here or at an NBD
	// server, can give a read half of a sector that is being written.
	blocks rangelock.Table
}

// NewAligner returns an Aligner for m.
func NewAligner(m Medium, a Alignment) *Aligner {
	return &Aligner{Alignment: a, medium: m, bounces: make(chan struct{}, maxBounces)}
}

// around returns the blocks that a request touches.
func (a *Aligner) around(p []byte, off int64) (start, end int64) {
	return RoundDown(off, a.Block), RoundUp(off+int64(len(p)), a.Block)
}

func (a *Aligner) fits(p []byte, off int64) bool {
	return (off|int64(len(p)))&(a.Block-1) == 0 && pagebuf.Address(p)&(a.Memory-1) == 0
}

// Read fills p.
func (a *Aligner) Read(p []byte, off int64) error {
	defer a.blocks.Share(a.around(p, off)).Unlock()
	if len(p) > 0 && a.fits(p, off) {
		return a.medium.ReadAligned(p, off)
	}
	return a.bounce(p, off, func(blocks []byte, start int64, part []byte, skip int64) error {
		if err := a.medium.ReadAligned(blocks, start); err != nil {
			return err
		}
		copy(part, blocks[skip:])
		return nil
	})
}

// Write stores p.
func (a *Aligner) Write(p []byte, off int64) error {
	defer a.blocks.Lock(a.around(p, off)).Unlock()
	if len(p) > 0 && a.fits(p, off) {
		return a.medium.WriteAligned(p, off)
	}
	return a.bounce(p, off, a.merge)
}

// merge writes part, skip bytes into the blocks at start, and keeps the rest
// of the first and last block.
func (a *Aligner) merge(blocks []byte, start int64, part []byte, skip int64) error {
	last := int64(len(blocks)) - a.Block
	if skip > 0 {
		if err := a.medium.ReadAligned(blocks[:a.Block], start); err != nil {
			return err
		}
	}
	if int(skip)+len(part) < len(blocks) && (last > 0 || skip == 0) {
		if err := a.medium.ReadAligned(blocks[last:], start+last); err != nil {
			return err
		}
	}
	copy(blocks[skip:], part)
	return a.medium.WriteAligned(blocks, start)
}

// bounce calls step for each part of p, with a buffer for the blocks around it.
func (a *Aligner) bounce(p []byte, off int64, step func(blocks []byte, start int64, part []byte, skip int64) error) error {
	if len(p) == 0 {
		return nil
	}
	a.bounces <- struct{}{}
	defer func() { <-a.bounces }()
	start, end := a.around(p, off)
	buffer := pagebuf.Get(int(min(end-start, bounceSize)))
	defer buffer.Release()
	for skip := off - start; start < end; start, skip = start+bounceSize, 0 {
		blocks := buffer.Bytes[:min(end-start, bounceSize)]
		n := min(len(p), len(blocks)-int(skip))
		if err := step(blocks, start, p[:n], skip); err != nil {
			return err
		}
		p = p[n:]
	}
	return nil
}

// Trim zeroes exactly the range: with a hole inside, and writes at the edges.
func (a *Aligner) Trim(off, length int64) error {
	start, end := RoundUp(off, a.Hole), RoundDown(off+length, a.Hole)
	if start >= end {
		return a.erase(off, length)
	}
	claim := a.blocks.Lock(start, end)
	err := a.medium.ZeroAligned(start, end-start)
	claim.Unlock()
	if errors.Is(err, errors.ErrUnsupported) {
		return a.erase(off, length)
	}
	if err != nil {
		return err
	}
	if err := a.erase(off, start-off); err != nil {
		return err
	}
	return a.erase(end, off+length-end)
}

// Discard calls discard for the part of the range that can be a hole, if any.
// It is no failure if that is not supported.
func (a *Aligner) Discard(off, length int64, discard func(off, length int64) error) error {
	start, end := RoundUp(off, a.Hole), RoundDown(off+length, a.Hole)
	if start >= end {
		return nil
	}
	defer a.blocks.Lock(start, end).Unlock()
	if err := discard(start, end-start); !errors.Is(err, errors.ErrUnsupported) {
		return err
	}
	return nil
}

var zeroPage [pagebuf.Align]byte

// erase writes zeros over only those pages that hold something else, so that it
// never fills a thin disk.
func (a *Aligner) erase(off, length int64) error {
	if length == 0 {
		return nil
	}
	buffer := pagebuf.Get(int(min(length, bounceSize)))
	defer buffer.Release()
	for end := off + length; off < end; {
		part := buffer.Bytes[:min(end, RoundDown(off+bounceSize, bounceSize))-off]
		err := a.Read(part, off)
		switch {
		case err == nil:
			err = a.eraseData(part, off)
		case !errors.Is(err, ErrUnavailable):
			err = WriteZeros(a.Write, off, int64(len(part))) // a write may mend a bad sector
		}
		if err != nil {
			return err
		}
		off += int64(len(part))
	}
	return nil
}

// eraseData zeroes each run of pages in part, just read at off, that are not zero.
func (a *Aligner) eraseData(part []byte, off int64) error {
	pageAt := func(i int) []byte {
		return part[i:min(len(part), int(RoundDown(off+int64(i)+pagebuf.Align, pagebuf.Align)-off))]
	}
	for start := 0; start < len(part); {
		end := start
		for page := pageAt(end); !bytes.Equal(page, zeroPage[:len(page)]); page = pageAt(end) {
			end += len(page)
		}
		if run := part[start:end]; len(run) > 0 {
			clear(run)
			if err := a.Write(run, off+int64(start)); err != nil {
				return err
			}
		}
		start = end + len(pageAt(end))
	}
	return nil
}
