package bench

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/testkit/testenv"
	"github.com/cardd/cardd/tests/internal/rig"
)

// journaled starts three nodes with journals of one size, and a volume db with `flush: journal` at node a.
func journaled(b *testing.B, location, journalSize string) *rig.Cluster {
	c := rig.New(b, 3, rig.M{"name": "db", "backend": location, "write": "back", "flush": "journal"}).Set("cache", rig.M{"memory": "16MiB"})
	for _, n := range c.Nodes {
		n.Config["journal"] = rig.M{"path": filepath.Join(c.Dir, n.Name+".journal"), "size": journalSize}
	}
	a := c.Start().Nodes[0]
	a.Cardd("volume", "move", "db", a.Name, "--pin")
	testenv.Eventually(b, func() error {
		if w := a.Volume("db").WriteBack; w == nil || w.Tolerance != 1 {
			return fmt.Errorf("the journal is %+v", w)
		}
		return nil
	})
	return c
}

// writer is what B14 drives: a session, or the bare disk.
type writer struct {
	write func(p []byte, off int64) error
	flush func() error
}

func through(b *testing.B, n *rig.Node) writer {
	s := n.Login("db")
	rig.Retry(b, func() error { return s.Flush(b.Context()) })
	return writer{func(p []byte, off int64) error { return s.Write(b.Context(), p, off) }, func() error { return s.Flush(b.Context()) }}
}

func bareDisk(b *testing.B, speed rig.Speed, size int) writer {
	path, _ := rig.Image(b, 1, size)
	d, err := backend.Open(rig.SharedDisk(b, path, speed).URL, backend.Options{})
	rig.Must(b, err)
	b.Cleanup(func() { d.Close() })
	return writer{d.Write, d.Flush}
}

// burst writes data in scattered pieces at depth 8, each to its own place, and flushes. It returns the seconds.
func (w writer) burst(b *testing.B, data []byte, count int) float64 {
	const size = 16 * kib
	var group errgroup.Group
	var issued atomic.Int64
	// No two are neighbours, so none can be merged.
	next, start := shuffled(2*size, int64(2*len(data))), time.Now()
	for range 8 {
		group.Go(func() (err error) {
			for i := issued.Add(1) - 1; i < int64(count) && err == nil; i = issued.Add(1) - 1 {
				off := next(i)
				err = w.write(data[off/2:][:size], off)
			}
			return err
		})
	}
	rig.Must(b, group.Wait())
	rig.Must(b, w.flush())
	return time.Since(start).Seconds()
}

func (w writer) commits(b *testing.B, span int64) float64 {
	data, next, start, count := rig.Random(2, 8*kib), atRandom(8*kib, span), time.Now(), 0
	for ; time.Since(start) < 2*time.Second; count++ {
		rig.Must(b, w.write(data, next(0)))
		rig.Must(b, w.flush())
	}
	return float64(count) / time.Since(start).Seconds()
}

func BenchmarkB14Burst(b *testing.B) {
	const size, count = 250 * mib, 250 * mib / (16 * kib)
	data, bare := rig.Random(3, size), bareDisk(b, rig.Busy, 2*size)
	var drained []float64
	seconds := inTurn(func() float64 { return bare.burst(b, data, count) }, func() float64 {
		path, _ := rig.Image(b, 1, 2*size)
		c := journaled(b, rig.SharedDisk(b, path, rig.Busy).URL, "1GiB")
		defer killAll(c)
		start := time.Now()
		took := through(b, c.Nodes[0]).burst(b, data, count)
		if drained == nil {
			for w := c.Nodes[0].Volume("db").WriteBack; w.Unknown || w.DirtyBytes > 0; w = c.Nodes[0].Volume("db").WriteBack {
				time.Sleep(100 * time.Millisecond)
			}
			drained = append(drained, time.Since(start).Seconds())
			stored, err := os.ReadFile(path)
			rig.Must(b, err)
			for off := 0; off < size; off += 16 * kib {
				if !slices.Equal(stored[2*off:][:16*kib], data[off:][:16*kib]) {
					b.Fatalf("the disk has wrong data at byte %d", 2*off)
				}
			}
		}
		return took
	})
	report(b, "B14", "250 MiB of scattered 16 KiB writes, depth 8, `busy`: `flush: journal` / the bare disk", seconds[0]/seconds[1], atLeast(6),
		"%.2f against %.1f s; all on the disk after %.1f s", seconds[1], seconds[0], drained[0])
}

func BenchmarkB14Commits(b *testing.B) {
	const size = 256 * mib
	path, _ := rig.Image(b, 1, size)
	bare, journal := bareDisk(b, rig.Far, size), through(b, journaled(b, rig.SharedDisk(b, path, rig.Far).URL, "1GiB").Nodes[0])
	rate := inTurn(func() float64 { return journal.commits(b, size) }, func() float64 { return bare.commits(b, size) })
	report(b, "B14", "8 KiB writes, each flushed, `far`: `flush: journal` / the bare disk", rate[0]/rate[1], atLeast(6), "%.0f / %.0f a second", rate[0], rate[1])
}

func sparseImage(b *testing.B, size int64) string {
	path, _ := rig.Image(b, 1, 0)
	rig.Must(b, os.Truncate(path, size))
	return path
}

// BenchmarkJournalFills goes on writing once the journal is full.
func BenchmarkJournalFills(b *testing.B) {
	const size, piece = 4 * gib, 16 * kib
	c := journaled(b, rig.SharedDisk(b, sparseImage(b, size), rig.Busy).URL, "64MiB")
	s := c.Nodes[0].Login("db")
	writes := load{depth: 8, size: piece, next: atRandom(piece, size), limit: 5 * time.Second, write: true}
	filling, full := writes.run(b, s), writes.run(b, s)
	data := make([]byte, 32*mib)
	disk := float64(len(data)/piece) / bareDisk(b, rig.Busy, 2*len(data)).burst(b, data, len(data)/piece)
	report(b, "journal", "Writes to a full journal, `busy`: IOPS / those of the bare disk", full.iops()/disk, noTarget, "%.0f / %.0f", full.iops(), disk)
	report(b, "journal", "The longest write as it fills, seconds", max(slices.Max(filling.seconds), slices.Max(full.seconds)), atMost(1),
		"once full, the median is %.1f ms and the 99th percentile %.1f ms", full.micros(50)/1e3, full.micros(99)/1e3)
}

// BenchmarkJournalMemory gathers dirty data in the smallest pieces that count in full.
func BenchmarkJournalMemory(b *testing.B) {
	const size, step = 1 << 40, gib / (4 * kib)
	disk := rig.SharedDisk(b, sparseImage(b, size), rig.Busy)
	c := journaled(b, disk.URL, "6GiB")
	defer killAll(c)
	s, holder := c.Nodes[0].Login("db"), c.Nodes[1]
	resident := func(gibs int64) (owner, other, dirty float64) {
		load{depth: 32, size: 4 * kib, next: atRandom(4*kib, size), count: gibs * step, write: true}.run(b, s)
		return residentMiB(b, c.Nodes[0], "VmHWM"), residentMiB(b, holder, "VmHWM"), float64(c.Nodes[0].Volume("db").WriteBack.DirtyBytes) / gib
	}
	owner0, other0, dirty0 := resident(1)
	owner, other, dirty := resident(3)
	report(b, "journal", "MiB of RAM for each further dirty GiB of 4 KiB writes", max(owner-owner0, other-other0)/(dirty-dirty0), atMost(16),
		"from %.1f to %.1f GiB the owner's peak went from %.0f to %.0f MiB, a holder's from %.0f to %.0f", dirty0, dirty, owner0, owner, other0, other)
}

// BenchmarkJournalPauses compares a little dirty data with a lot.
func BenchmarkJournalPauses(b *testing.B) {
	const size = 64 * gib
	dirty := func(bytes int64, piece int) *rig.Cluster {
		c := journaled(b, rig.SharedDisk(b, sparseImage(b, size), rig.Busy).URL, "4GiB")
		load{depth: 8, size: piece, next: atRandom(piece, size), count: bytes / int64(piece), write: true}.run(b, c.Nodes[0].Login("db"))
		return c
	}
	var takeovers []float64
	var dirtyMiB []int64
	for _, bytes := range []int64{32 * mib, 2 * gib} {
		c := dirty(bytes, 64*kib)
		a, user := c.Nodes[0], c.Nodes[2]
		left := a.Volume("db").WriteBack.DirtyBytes / mib
		if bytes > gib {
			report(b, "journal", "A move: longest pause, seconds", longestWait(b, user, func() { user.Cardd("volume", "move", "db", "b", "--pin") }),
				atMost(1), "%d MiB dirty", left)
			a = c.Nodes[1]
		}
		dirtyMiB = append(dirtyMiB, left)
		takeovers = append(takeovers, longestWait(b, user, a.Kill))
		killAll(c)
	}
	report(b, "journal", "A takeover's pause: with much dirty / with little", takeovers[1]/takeovers[0], noTarget,
		"%.1f s with %d MiB, %.1f s with %d MiB, on NBD", takeovers[1], dirtyMiB[1], takeovers[0], dirtyMiB[0])

	c := dirty(256*mib, 32*kib)
	a, start := c.Nodes[0], time.Now()
	left := a.Volume("db").WriteBack.DirtyBytes / mib
	pause := longestWait(b, c.Nodes[2], func() { a.Cardd("snapshot", "create", "db", "now") })
	report(b, "journal", "A snapshot: longest pause, seconds", pause, atMost(1), "%d MiB dirty; taken after %.1f s", left, time.Since(start).Seconds())
}
