package main

import (
	"bytes"
	"errors"
	"slices"
	"time"

	"github.com/cardd/cardd/internal/core/logstore"
)

// sectorSize is small, so that most records span several.
const sectorSize = 128

var errFileClosed = errors.New("the file is closed")

// disk is where a host keeps its journals.
type disk struct {
	// cached is what reads see, and durable what a power cut leaves at least.
	cached, durable []byte
	// unsynced has each version of a sector since its last sync, oldest first.
	unsynced []sector
	versions int
	// recent has the offsets of some of the last bytes written.
	recent [16]int64
	boot   logstore.Boot
	// These count the faults that fail its writes, fail its syncs or slow them.
	failingWrites, failingSyncs, slow int
	// harmedAt is the last time at which it lost, changed or refused anything.
	harmedAt time.Duration
	// interrupt, if set, tears the write that comes after so many more.
	interrupt func()
	after     int
}

type sector struct {
	version int
	off     int64
	bytes   [sectorSize]byte
}

// cutPower leaves each sector as any of its versions.
func (d *disk) cutPower(w *world) {
	kept := pick(w, []int{0, 30, 90})
	for _, s := range d.unsynced {
		if !w.calm && w.chance(kept) {
			copy(d.durable[s.off:], s.bytes[:])
		}
	}
	d.unsynced = nil
	copy(d.cached, d.durable)
	d.boot[0]++
}

func (d *disk) wipe() {
	clear(d.cached)
	clear(d.durable)
	d.unsynced = nil
}

func (d *disk) flip(off int64, bits byte) {
	d.cached[off] ^= bits
	d.durable[off] ^= bits
}

// file is one store's logstore.Medium.
type file struct {
	*disk
	w      *world
	closed bool
	// wait lets other events run during a sync. It reports false if the process has ended.
	wait func(struct{}) bool
}

func (f *file) ReadAt(p []byte, off int64) (int, error) {
	return bytes.NewReader(f.cached).ReadAt(p, off)
}

func (f *file) WriteAt(p []byte, off int64) (_ int, err error) {
	switch f.after--; {
	case f.closed:
		return 0, errFileClosed
	case f.failingWrites > 0:
		f.harmedAt, err = f.w.now, errMedium
	case f.interrupt != nil && f.after < 0:
		f.w.after(0, f.interrupt)
		f.interrupt, f.closed, err = nil, true, errFileClosed
	}
	if err != nil {
		p = p[:max(0, (off+f.w.rand.Int64N(int64(len(p))))&^(sectorSize-1)-off)]
	}
	copy(f.cached[off:], p)
	for at := off &^ (sectorSize - 1); at < off+int64(len(p)); at += sectorSize {
		f.versions++
		f.unsynced = append(f.unsynced, sector{f.versions, at, [sectorSize]byte(f.cached[at:])})
		f.recent[f.versions%len(f.recent)] = max(at, off)
	}
	return len(p), err
}

// Sync covers only what was written before it began. One that fails takes that for clean, as Linux does.
func (f *file) Sync() (err error) {
	covers := f.versions
	if wait := f.wait; wait != nil {
		f.wait = nil
		f.closed = !wait(struct{}{}) || f.closed
		f.wait = wait
	}
	if f.closed {
		return errFileClosed
	}
	if f.failingSyncs > 0 {
		f.harmedAt, err = f.w.now, errMedium
	}
	n := 0
	for ; n < len(f.unsynced) && f.unsynced[n].version <= covers; n++ {
		if s := &f.unsynced[n]; err == nil {
			copy(f.durable[s.off:], s.bytes[:])
		}
	}
	f.unsynced = slices.Delete(f.unsynced, 0, n)
	return err
}
