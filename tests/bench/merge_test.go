package bench

import (
	"fmt"
	"os"
	"regexp"
	"strconv"
	"testing"
	"time"

	"github.com/cardd/cardd/tests/internal/rig"
)

var storageWrites = regexp.MustCompile(`(?m)^write_bytes: (\d+)`)

// costOf measures a command: the bytes that the node sends to any storage, its catalog included, and the time.
func costOf(b *testing.B, n *rig.Node, command ...string) (written float64, took time.Duration) {
	count := func() float64 {
		stats, err := os.ReadFile(fmt.Sprintf("/proc/%d/io", n.Pid()))
		rig.Must(b, err)
		bytes, err := strconv.ParseFloat(string(storageWrites.FindSubmatch(stats)[1]), 64)
		rig.Must(b, err)
		return bytes
	}
	time.Sleep(2 * time.Second) // earlier work ends
	before, start := count(), time.Now()
	n.Cardd(command...)
	took = time.Since(start)
	time.Sleep(3 * time.Second) // a device frees the old layer
	return count() - before, took
}

// filled is a node with a volume db whose every byte is written.
func filled(b *testing.B, kind string, size int64) *rig.Node {
	c := rig.New(b, 1)
	poolKinds[kind](b, c, b.TempDir())
	n := c.Start().Nodes[0]
	b.Cleanup(n.Stop)
	n.Cardd("volume", "create", "db", "--size", fmt.Sprint(size), "--policy", "none")
	load{depth: 4, size: mib, next: inOrder(mib), count: size / mib, write: true}.run(b, n.Login("db"))
	return n
}

func BenchmarkB17SnapshotDeletes(b *testing.B) {
	const size = 256 * mib
	for _, kind := range []string{"directory", "file"} {
		b.Run(kind, func(b *testing.B) {
			n := filled(b, kind, size)
			n.Cardd("snapshot", "create", "db", "s0")
			for i, change := range []struct {
				what        string
				piece, size int
			}{{"1 MiB in one run", mib, mib}, {"32 MiB of scattered 4 KiB", 4 * kib, 32 * mib}, {"32 MiB, and it is the last", 64 * kib, 32 * mib}} {
				load{depth: 8, size: change.piece, next: shuffled(change.piece, size), count: int64(change.size / change.piece), write: true}.run(b, n.Login("db"))
				if i < 2 {
					n.Cardd("snapshot", "create", "db", fmt.Sprint("s", i+1))
				}
				written, took := costOf(b, n, "snapshot", "delete", fmt.Sprint("db@s", i), "--yes")
				report(b, "B17", "MiB written to delete the oldest snapshot of 256 MiB in a "+kind+", after "+change.what, written/mib,
					atMost(float64(2*change.size/mib+8)), "%.1f s", took.Seconds())
			}
		})
	}
}

func BenchmarkSparseFlatten(b *testing.B) {
	const size, pieces = 16<<40 - gib, 16
	for _, kind := range []string{"directory", "file"} {
		b.Run(kind, func(b *testing.B) {
			c := rig.New(b, 1)
			poolKinds[kind](b, c, b.TempDir())
			n := c.Start().Nodes[0]
			defer n.Stop()
			n.Cardd("volume", "create", "db", "--size", fmt.Sprint(size))
			load{depth: 1, size: mib, next: func(i int64) int64 { return i * (size / pieces) }, count: pieces, write: true}.run(b, n.Login("db"))
			n.Cardd("volume", "create", "clone", "--from", "db")
			written, took := costOf(b, n, "volume", "flatten", "clone")
			report(b, "Merges", "MiB written to flatten 16 MiB of a 16 TiB clone in a "+kind, written/mib, noTarget, "%.2f s", took.Seconds())
		})
	}
}

func BenchmarkReadsBesideAMerge(b *testing.B) {
	const size = gib
	n := filled(b, "directory", size)
	s := n.Login("db")
	reads := load{depth: 4, size: 4 * kib, next: atRandom(4*kib, size), limit: 1500 * time.Millisecond}
	n.Cardd("snapshot", "create", "db", "old")
	load{depth: 4, size: mib, next: inOrder(mib), count: size / mib * 6 / 10, write: true}.run(b, s)
	n.Cardd("snapshot", "create", "db", "new")
	alone, ended := reads.run(b, s), make(chan error, 1)
	go func() {
		_, err := n.Try("snapshot", "delete", "db@old", "--yes")
		ended <- err
	}()
	beside := reads.run(b, s)
	if len(ended) > 0 {
		b.Error("the merge ended before the reads")
	}
	rig.Must(b, <-ended)
	report(b, "Merges", "Uncached 4 KiB reads at depth 4 during a merge: times their speed alone", beside.iops()/alone.iops(), noTarget,
		"%.0f against %.0f IOPS; the longest took %.0f ms", beside.iops(), alone.iops(), beside.micros(100)/1000)
}
