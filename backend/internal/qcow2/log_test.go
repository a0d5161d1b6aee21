package qcow2

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/cardd/cardd/backend/internal/disk"
	"github.com/cardd/cardd/backend/internal/disktest"
	"github.com/cardd/cardd/internal/testkit/memdisk"
)

const wide = 128 << 10 // a cluster with subclusters

// newClone lies over random bytes, which dir/base holds too.
func newClone(t testing.TB, rng *rand.Rand, dir string, size int64) (file, base *memdisk.Disk, view []byte) {
	view = disktest.Random(rng, size)
	save(t, dir+"/base", view)
	return newFile(t, Info{Size: size, BackingFile: "base", BackingFormat: "raw", Subclusters: true}), diskOf(t, view), view
}

// scribble is a short change to whole sectors: a trim if p is nil. Many of its sectors are zeros.
func scribble(rng *rand.Rand, size, follows int64) (p []byte, off, length int64) {
	unit := []int64{sectorSize, 4096, 4096, wide}[rng.IntN(4)]
	if off = rng.Int64N(size/unit) * unit; rng.IntN(3) == 0 {
		off = max(follows%size-rng.Int64N(2)*4096, 0)
	}
	length = min(unit+rng.Int64N(3)*min(unit, 4096), size-off)
	if rng.IntN(6) == 0 || unit == wide && rng.IntN(3) > 0 {
		return nil, off, length
	}
	p = disktest.Random(rng, length)
	zeros := rng.IntN(3)
	for sector := range slices.Chunk(p, sectorSize) {
		if rng.IntN(6) < zeros {
			clear(sector)
		}
	}
	return p, off, length
}

// Before every operation on the file, the process dies and the power fails. The
// next round goes on from one of those images, so that recovery crashes too.
func TestLogSurvivesACrashAtEveryPoint(t *testing.T) {
	const size = 3 * wide
	for seed := range uint64(6) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			t.Parallel()
			dir, rng := t.TempDir(), rand.New(rand.NewPCG(seed, 4))
			var file, base *memdisk.Disk
			var view []byte
			var flushed history
			for round := range 12 {
				if round%3 == 0 {
					file, base, view = newClone(t, rng, dir, size)
					flushed = newHistory(slices.Clone(view))
				}
				var survivor *memdisk.Disk
				var survived, acknowledged history
				points, end := 0, int64(0)
				crash := func(op memdisk.Op, _, _ int64) error {
					if op == memdisk.OpRead {
						return nil
					}
					killed, lost := file.Clone(), file.Clone()
					lost.Crash(rng)
					acknowledged.check(t, contents(t, open(t, killed, base, true)))
					after := contents(t, open(t, lost, base, true))
					flushed.check(t, after)
					if points++; rng.IntN(points) == 0 {
						if survivor, survived = killed, slices.Clone(flushed); rng.IntN(2) == 0 {
							survivor, survived = lost, newHistory(after)
						}
					}
					return nil
				}
				q := open(t, file, base, false)
				file.SetHook(crash)
				for range 14 {
					acknowledged = newHistory(slices.Clone(view))
					if rng.IntN(5) == 0 {
						must(t, q.Flush())
						flushed = newHistory(slices.Clone(view))
					}
					p, off, length := scribble(rng, size, end)
					clear(view[off : off+length])
					copy(view[off:], p)
					written := slices.Clone(view[off : off+length])
					flushed.add(written, off)
					if acknowledged.add(written, off); p == nil {
						must(t, q.Trim(off, length))
					} else {
						must(t, q.Write(p, off))
					}
					end = off + length
				}
				acknowledged = newHistory(view)
				must(t, errors.Join(crash(memdisk.OpFlush, 0, 0), q.Close()))
				file, flushed = survivor, survived
				if view = contents(t, open(t, file, base, true)); round%3 == 2 {
					judge(t, dir, file, view, true)
				}
			}
		})
	}
}

func TestLogKeepsConcurrentWritesAcrossFolds(t *testing.T) {
	const writers, size, block = 8, 20 << 20, 4096
	dir := t.TempDir()
	file, base, view := newClone(t, rand.New(rand.NewPCG(1, 5)), dir, size)
	q := open(t, file, base, false)
	var group sync.WaitGroup
	for w := range writers {
		group.Go(func() {
			rng := rand.New(rand.NewPCG(uint64(w), 5))
			for n, i := range rng.Perm(size / block / writers) {
				off := int64(i*writers+w) * block
				copy(view[off:], disktest.Random(rng, block))
				if err := q.Write(view[off:off+block], off); err != nil {
					t.Error(err)
				}
				if s := q.cachedSlice(q.tableAt(off), off); s != nil && n%16 == 0 {
					s.evict()
				}
				if n%200 != 0 {
					continue
				}
				successor, err := Open(file.Clone(), base, true)
				got := make([]byte, block)
				if err != nil || successor.Read(got, off) != nil || !bytes.Equal(got, view[off:off+block]) {
					t.Errorf("a successor lacks the write at %d: %v", off, err)
				}
			}
		})
	}
	group.Wait()
	disktest.Expect(t, open(t, file.Clone(), base, true), view, 0)
	must(t, q.Close())
	judge(t, dir, file, view, false)
}

func TestFirstWritesNeitherCopyNorFlush(t *testing.T) {
	file, base, _ := newClone(t, rand.New(rand.NewPCG(1, 6)), t.TempDir(), 6*wide)
	q, p := open(t, file, base, false), bytes.Repeat([]byte{1}, 4096)
	must(t, q.Write(p, 0))
	flushes := file.Flushes()
	for off := int64(8192); off < 4*wide; off += 8192 {
		must(t, errors.Join(q.Write(p, off), q.Write(p, off)))
	}
	if file.Flushes() != flushes || base.Reads() != 0 {
		t.Errorf("%d flushes, and %d reads of the backing disk", file.Flushes()-flushes, base.Reads())
	}
}

func TestTrimOfALoggedClusterWithoutWitnessesLasts(t *testing.T) {
	dir := t.TempDir()
	file, base, view := newClone(t, rand.New(rand.NewPCG(1, 7)), dir, wide)
	q := open(t, file, base, false)
	clear(view)
	must(t, errors.Join(q.Write(view[:4096], 0), q.Trim(0, wide), q.Flush()))
	disktest.Expect(t, open(t, file.Clone(), base, true), view, 0)
	must(t, q.Close())
	judge(t, dir, file, view, false)
}

func TestMappedBearsAHalfStoredEntry(t *testing.T) {
	q := open(t, newFile(t, Info{Size: 2 * wide, Subclusters: true}), nil, false)
	must(t, q.Write(bytes.Repeat([]byte{1}, wide), 0))
	s, err := q.slice(q.tableAt(0), 0)
	must(t, err)
	s.words[3].Store(1) // the second cluster's bitmap, ahead of its entry
	if run, mapped, err := q.Mapped(0, 2*wide); err != nil || !mapped || run < wide {
		t.Errorf("%d bytes, mapped %v: %v", run, mapped, err)
	}
}

func TestTrimAfterAFailedWriteLasts(t *testing.T) {
	file, p := newFile(t, Info{Size: wide, Subclusters: true}), bytes.Repeat([]byte{1}, 4096)
	q := open(t, file, nil, false)
	must(t, q.Write(p, 16384))
	var place int64
	file.SetHook(func(op memdisk.Op, off, _ int64) error {
		if op != memdisk.OpWrite {
			return nil
		}
		place = off
		return disk.ErrNoSpace
	})
	if q.Write(p, 8192) == nil {
		t.Fatal("the write did not fail")
	}
	file.SetHook(func(memdisk.Op, int64, int64) error { return nil })
	must(t, file.Write(p, place)) // it landed all the same
	must(t, q.Trim(8192, 4096))
	disktest.Expect(t, open(t, file.Clone(), nil, true), make([]byte, 4096), 8192)
}

func TestADroppedRecordStaysDropped(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 10))
	file, base, view := newClone(t, rng, t.TempDir(), wide)
	q, first := open(t, file, base, false), make([]byte, 4096)
	first[0] = 1
	must(t, q.Write(first, 8192))
	// A power loss keeps the record without its data.
	file = file.Clone()
	must(t, errors.Join(file.Write(make([]byte, 4096), q.log.at(0).current.offset()+8192), file.Flush()))
	second := bytes.Repeat([]byte{2}, 4096)
	must(t, open(t, file, base, false).Write(second, 8192))
	for range 200 {
		lost, got := file.Clone(), make([]byte, 4096)
		lost.Crash(rng)
		must(t, open(t, lost, base, true).Read(got, 8192))
		if !bytes.Equal(got, second) && !bytes.Equal(got, view[8192:][:4096]) {
			t.Fatal("the subcluster is neither old nor new")
		}
	}
}

// The sample has a write with a record, one that needed none, and a trim.
func TestStoredLogOpens(t *testing.T) {
	stored := disktest.Run(t, "gzip", "-dc", "../../../tests/fixtures/v2/logged.qcow2.gz")
	want := bytes.Repeat([]byte{9}, wide)
	q := open(t, diskOf(t, []byte(stored)), diskOf(t, want), true)
	copy(want, bytes.Repeat([]byte{1}, 4096))
	copy(want[8192:], bytes.Repeat([]byte{2}, 4096))
	clear(want[16384:20480])
	disktest.Expect(t, q, want, 0)
}

func TestCrashedImageOpensOnFullStorage(t *testing.T) {
	file, base, view := newClone(t, rand.New(rand.NewPCG(1, 7)), t.TempDir(), wide)
	view[5000]++
	must(t, open(t, file, base, false).Write(view[5000:5001], 5000))
	file.SetHook(func(op memdisk.Op, _, _ int64) error {
		if op == memdisk.OpWrite {
			return disk.ErrNoSpace
		}
		return nil
	})
	disktest.Expect(t, open(t, file, base, false), view, 0)
}

func TestLogIsNotMistaken(t *testing.T) {
	dir := t.TempDir()
	file, base, _ := newClone(t, rand.New(rand.NewPCG(1, 8)), dir, wide)
	q := open(t, file, base, false)
	must(t, q.Write([]byte{1}, 0))
	out, err := exec.Command("qemu-img", "info", save(t, dir+"/image", contents(t, file))).CombinedOutput()
	if err == nil || !strings.Contains(string(out), logAdvice) {
		t.Errorf("QEMU says: %s", out)
	}
	place := int64(bytes.Index(contents(t, file), be.AppendUint32(nil, extLog))) + 8
	for _, at := range []int64{place + 5, q.log.offset() + 20, q.log.offset() + 9000} {
		damaged := file.Clone()
		must(t, damaged.Write([]byte{0xff}, at))
		if _, err := Open(damaged, base, true); err == nil || !strings.Contains(err.Error(), "log is damaged") {
			t.Errorf("damage at %d: %v", at, err)
		}
	}
}

// QEMU and cardd change one image in turn, and each reads what the other left.
func TestSubclustersPassBetweenQEMUAndCardd(t *testing.T) {
	for seed, options := range []string{"cluster_size=16K", "cluster_size=64K", "cluster_size=128K", "cluster_size=512K"} {
		t.Run(options, func(t *testing.T) {
			t.Parallel()
			dir, rng := t.TempDir(), rand.New(rand.NewPCG(uint64(seed), 9))
			file, base, model := overlay(t, rng, dir, options+",extended_l2=on")
			for range 3 {
				args := []string{save(t, dir+"/image", contents(t, file))}
				for range 20 {
					_, off, length := scribble(rng, int64(len(model)), 0)
					fill := byte(max(rng.IntN(400)-150, 0))
					how := fmt.Sprint("-P ", fill)
					if fill == 0 {
						how = []string{"-z", "-z -u"}[rng.IntN(2)]
					}
					copy(model[off:], bytes.Repeat([]byte{fill}, int(length)))
					args = append(args, "-c", fmt.Sprintf("write %s %d %d", how, off, length))
				}
				disktest.Run(t, "qemu-io", args...)
				file = load(t, dir+"/image")
				must(t, CheckWhole(file))
				q := open(t, file, base, false)
				disktest.Expect(t, q, model, 0)
				disktest.Exercise(t, q, model, rng, 12)
				must(t, q.Close())
				judge(t, dir, file, model, false)
			}
		})
	}
}

// The checksums are made to fit, so that the records themselves are tried.
func FuzzLog(f *testing.F) {
	file := newFile(f, Info{Size: 2 * wide, Subclusters: true})
	q := open(f, file, nil, false)
	must(f, errors.Join(q.Write([]byte{1}, 0), q.Write([]byte{2}, wide+9000)))
	f.Add(contents(f, file)[q.log.offset():][:sectorSize])
	f.Fuzz(func(t *testing.T, data []byte) {
		sector, damaged := make([]byte, sectorSize), file.Clone()
		copy(sector, data)
		seal(sector)
		must(t, damaged.Write(sector, q.log.offset()))
		// Errors are welcome here; a panic or a hang is not.
		if q, err := Open(damaged, nil, false); err == nil {
			p := make([]byte, q.Size())
			_ = errors.Join(q.Read(p, 0), q.Write(p[:5000], 1), Repair(damaged.Clone()), q.Close())
		}
	})
}
