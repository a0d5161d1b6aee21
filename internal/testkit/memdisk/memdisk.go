// Package memdisk is a sparse disk in memory for tests. It counts its reads,
// can stall or fail any operation, and can lose power.
package memdisk

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
)

// Op names an operation for a Hook.
type Op int

// The operations that a Hook sees.
const (
	OpRead Op = iota
	OpWrite
	OpTrim
	OpFlush
	OpGrow
)

// Hook runs before each operation, with no lock held. It may block. If it
// fails, so does the operation, which then has no effect.
type Hook func(op Op, off, length int64) error

const (
	pageSize   = 4096
	sectorSize = 512
	// maxHistory bounds the earlier versions of a page that a crash picks from.
	maxHistory = 4
)

// A page is never changed once stored, so clones share it. Nil is a hole.
type page [pageSize]byte

// Disk is a backend.Disk, Mapper and Grower. It stays usable after Close, as
// the medium outlives the process that had it open.
type Disk struct {
	size                      atomic.Int64
	hook                      atomic.Pointer[Hook]
	bytesRead, reads, flushes atomic.Int64

	mu      sync.RWMutex
	pages   map[int64]*page
	history map[int64][]*page // of unflushed pages; the durable version is first
}

// New returns a disk of zeros.
func New(size int64) *Disk {
	d := &Disk{pages: map[int64]*page{}, history: map[int64][]*page{}}
	d.size.Store(size)
	return d
}

// SetHook replaces the hook; nil removes it.
func (d *Disk) SetHook(h Hook) { d.hook.Store(&h) }

// BytesRead is the total length of all reads that passed the hook.
func (d *Disk) BytesRead() int64 { return d.bytesRead.Load() }

// Reads counts the reads that passed the hook.
func (d *Disk) Reads() int64 { return d.reads.Load() }

// Flushes counts the flushes that passed the hook.
func (d *Disk) Flushes() int64 { return d.flushes.Load() }

// Size is the length in bytes.
func (d *Disk) Size() int64 { return d.size.Load() }

// Close does nothing.
func (d *Disk) Close() error { return nil }

func (d *Disk) begin(op Op, off, length int64) error {
	if off < 0 || length < 0 || length > d.Size()-off {
		return fmt.Errorf("memdisk: %d bytes at %d lie outside %d bytes", length, off, d.Size())
	}
	return d.runHook(op, off, length)
}

func (d *Disk) runHook(op Op, off, length int64) error {
	if h := d.hook.Load(); h != nil && *h != nil {
		return (*h)(op, off, length)
	}
	return nil
}

// Read fills p.
func (d *Disk) Read(p []byte, off int64) error {
	if err := d.begin(OpRead, off, int64(len(p))); err != nil {
		return err
	}
	d.reads.Add(1)
	d.bytesRead.Add(int64(len(p)))
	d.mu.RLock()
	defer d.mu.RUnlock()
	for len(p) > 0 {
		n := min(len(p), pageSize-int(off%pageSize))
		if stored := d.pages[off/pageSize]; stored != nil {
			copy(p[:n], stored[off%pageSize:])
		} else {
			clear(p[:n])
		}
		p, off = p[n:], off+int64(n)
	}
	return nil
}

// Write stores p.
func (d *Disk) Write(p []byte, off int64) error {
	if err := d.begin(OpWrite, off, int64(len(p))); err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	for len(p) > 0 {
		next := d.copyOf(off / pageSize)
		n := copy(next[off%pageSize:], p)
		d.replace(off/pageSize, next)
		p, off = p[n:], off+int64(n)
	}
	return nil
}

// Trim zeroes the range, and unmaps the 4 KiB pages wholly inside it.
func (d *Disk) Trim(off, length int64) error {
	if err := d.begin(OpTrim, off, length); err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	trim := func(index int64) {
		from, to := max(off-index*pageSize, 0), min(off+length-index*pageSize, pageSize)
		switch {
		case from >= to || d.pages[index] == nil:
		case to-from == pageSize:
			d.replace(index, nil)
		default:
			next := d.copyOf(index)
			clear(next[from:to])
			d.replace(index, next)
		}
	}
	if length/pageSize > int64(len(d.pages)) {
		for index := range d.pages {
			trim(index)
		}
		return nil
	}
	for index := off / pageSize; index*pageSize < off+length; index++ {
		trim(index)
	}
	return nil
}

func (d *Disk) copyOf(index int64) *page {
	next := new(page)
	if old := d.pages[index]; old != nil {
		*next = *old
	}
	return next
}

func (d *Disk) replace(index int64, next *page) {
	versions := d.history[index]
	d.history[index] = append(versions[:min(len(versions), maxHistory-1)], d.pages[index])
	d.store(index, next)
}

func (d *Disk) store(index int64, p *page) {
	if p == nil {
		delete(d.pages, index)
	} else {
		d.pages[index] = p
	}
}

// Flush puts all writes so far beyond the reach of Crash.
func (d *Disk) Flush() error {
	if err := d.begin(OpFlush, 0, 0); err != nil {
		return err
	}
	d.flushes.Add(1)
	d.mu.Lock()
	defer d.mu.Unlock()
	clear(d.history)
	return nil
}

// Grow durably raises the size. The hook sees the new size as length.
func (d *Disk) Grow(size int64) error {
	if err := d.runHook(OpGrow, 0, size); err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.size.Store(max(size, d.Size()))
	return nil
}

// Mapped reports which 4 KiB pages hold data.
func (d *Disk) Mapped(off, length int64) (run int64, mapped bool, err error) {
	d.mu.RLock()
	defer d.mu.RUnlock()
	index := off / pageSize
	if d.pages[index] != nil {
		for index*pageSize < off+length && d.pages[index] != nil {
			index++
		}
		return min(length, index*pageSize-off), true, nil
	}
	run = length
	for other := range d.pages {
		if other > index {
			run = min(run, other*pageSize-off)
		}
	}
	return run, false, nil
}

// Clone returns an independent disk with the same contents and the same
// unflushed writes, and without the hook or the counts.
func (d *Disk) Clone() *Disk {
	d.mu.RLock()
	defer d.mu.RUnlock()
	c := New(d.Size())
	maps.Copy(c.pages, d.pages)
	for index, versions := range d.history {
		c.history[index] = slices.Clone(versions)
	}
	return c
}

// Crash simulates a power loss: each 512-byte sector keeps its newest content
// or falls back to one that it has had since the last flush.
func (d *Disk) Crash(rng *rand.Rand) {
	d.mu.Lock()
	defer d.mu.Unlock()
	share := rng.Float64()
	for _, index := range slices.Sorted(maps.Keys(d.history)) {
		versions, next := d.history[index], d.copyOf(index)
		for at := 0; at < pageSize; at += sectorSize {
			if rng.Float64() >= share {
				continue
			}
			if old := versions[rng.IntN(len(versions))]; old != nil {
				copy(next[at:at+sectorSize], old[at:])
			} else {
				clear(next[at : at+sectorSize])
			}
		}
		if *next == (page{}) {
			next = nil
		}
		d.store(index, next)
	}
	clear(d.history)
}
