package qcow2

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/cardd/cardd/backend/internal/disktest"
	"github.com/cardd/cardd/internal/testkit/memdisk"
)

// history has, for each sector, the contents that a power loss may leave: the
// last that was flushed, and all that were written since.
type history [][][]byte

func newHistory(view []byte) (h history) {
	for sector := range slices.Chunk(view, sectorSize) {
		h = append(h, [][]byte{sector})
	}
	return h
}

func (h history) add(p []byte, off int64) {
	for sector := range slices.Chunk(p, sectorSize) {
		h[off/sectorSize] = append(h[off/sectorSize], sector)
		off += sectorSize
	}
}

func (h history) check(t *testing.T, view []byte) {
	t.Helper()
	for i := range len(view) / sectorSize {
		if got := view[i*sectorSize:][:sectorSize]; !slices.ContainsFunc(h[i], func(p []byte) bool { return bytes.Equal(p, got) }) {
			t.Fatalf("sector %d holds %x..., which it may not", i, got[:8])
		}
	}
}

// workload makes random changes, and enters each in its history beforehand.
type workload struct {
	rng *rand.Rand
	history
}

func (w *workload) step(t *testing.T, q *Image) error {
	off, length := disktest.Range(w.rng, q.Size())
	off, length = off&^(sectorSize-1), max(length&^(sectorSize-1), sectorSize)
	switch n := w.rng.IntN(20); {
	case n < 10:
		p := disktest.Random(w.rng, length)
		w.add(p, off)
		return q.Write(p, off)
	case n < 15:
		w.add(make([]byte, length), off)
		return q.Trim(off, length)
	case n < 17:
		return q.Absorb(off, length)
	case n < 18:
		size := q.Size() + length
		w.history = append(w.history, newHistory(make([]byte, length))...)
		return q.Grow(size)
	}
	if err := q.Flush(); err != nil {
		return err
	}
	view := contents(t, q)
	w.check(t, view)
	w.history = newHistory(view)
	return nil
}

var crashOptions = []string{
	"compat=1.1", "cluster_size=512,refcount_bits=64", "cluster_size=4096", "cluster_size=4096,compat=0.10",
	"extended_l2=on,cluster_size=16K", "extended_l2=on,cluster_size=128K", "extended_l2=on,cluster_size=256K",
}

func TestPowerLossKeepsWhatWasFlushed(t *testing.T) {
	for seed, options := range crashOptions {
		t.Run(options, func(t *testing.T) {
			t.Parallel()
			dir, rng := t.TempDir(), rand.New(rand.NewPCG(uint64(seed), 2))
			file, base, view := overlay(t, rng, dir, options)
			for range 3 {
				w := workload{rng, newHistory(view)}
				q := open(t, file, base, false)
				var survivor *memdisk.Disk
				for range 15 {
					// Power fails at one point of each step, most often just
					// before a flush, when the most is at stake.
					var allowed history
					total := 0
					pick := func(op memdisk.Op, _, _ int64) error {
						weight := map[memdisk.Op]int{memdisk.OpWrite: 1, memdisk.OpTrim: 1, memdisk.OpFlush: 4}[op]
						if weight == 0 {
							return nil
						}
						if total += weight; rng.IntN(total) < weight {
							survivor, allowed = file.Clone(), w.history
						}
						return nil
					}
					file.SetHook(pick)
					must(t, errors.Join(w.step(t, q), pick(memdisk.OpFlush, 0, 0)))
					survivor.Crash(rng)
					allowed.check(t, contents(t, open(t, survivor, base, true)))
				}
				file, view = survivor, contents(t, open(t, survivor, base, true))
				judge(t, dir, file, view, true)
			}
		})
	}
}

func TestFailingFileCorruptsNothing(t *testing.T) {
	for seed, options := range crashOptions {
		t.Run(options, func(t *testing.T) {
			t.Parallel()
			dir, rng := t.TempDir(), rand.New(rand.NewPCG(uint64(seed), 3))
			file, base, view := overlay(t, rng, dir, options)
			w, errFault := workload{rng, newHistory(view)}, errors.New("injected")
			q := open(t, file, base, false)
			faults := func(op memdisk.Op, _, _ int64) error {
				if op != memdisk.OpRead && rng.IntN(15) == 0 {
					return errFault
				}
				return nil
			}
			for range 100 {
				file.SetHook(faults)
				err := w.step(t, q)
				if file.SetHook(nil); err != nil && !errors.Is(err, errFault) {
					t.Fatal(err)
				}
				if q.Check() != nil {
					q = open(t, file, base, false)
				}
			}
			view = contents(t, q)
			w.check(t, view)
			judge(t, dir, file, view, true)
		})
	}
}
