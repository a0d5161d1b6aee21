package bench

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/cardd/cardd/internal/tools/initiator"
	"github.com/cardd/cardd/tests/internal/rig"
)

const (
	kib = 1 << 10
	mib = 1 << 20
	gib = 1 << 30
)

// A load keeps depth commands of size bytes in flight on one session.
type load struct {
	depth, size int
	// next gives the offset of command i.
	next func(i int64) int64
	// The load ends after count commands or after limit; zero means no bound.
	count int64
	limit time.Duration
	// write makes it write. Otherwise it reads, and compares with want if that is set.
	write bool
	want  []byte
}

type outcome struct {
	took    time.Duration
	seconds []float64 // of each command
}

func (o outcome) iops() float64 { return float64(len(o.seconds)) / o.took.Seconds() }

func (o outcome) micros(percent int) float64 { return 1e6 * percentile(o.seconds, percent) }

func inOrder(size int) func(int64) int64 { return func(i int64) int64 { return i * int64(size) } }

func atRandom(size int, span int64) func(int64) int64 {
	return func(int64) int64 { return rand.Int64N(span/int64(size)) * int64(size) }
}

// shuffled visits each piece of span once.
func shuffled(size int, span int64) func(int64) int64 {
	order := rand.Perm(int(span) / size)
	return func(i int64) int64 { return int64(order[int(i)%len(order)]) * int64(size) }
}

func (l load) run(b *testing.B, s *initiator.Session) outcome {
	b.Helper()
	o, err := l.try(b, s)
	rig.Must(b, err)
	return o
}

// try is run for other goroutines than the benchmark's own.
func (l load) try(b *testing.B, s *initiator.Session) (outcome, error) {
	var (
		group   errgroup.Group
		issued  atomic.Int64
		seconds = make([][]float64, l.depth)
		start   = time.Now()
	)
	for worker := range l.depth {
		group.Go(func() error {
			buffer := rig.Random(uint64(worker), l.size)
			for {
				i, began := issued.Add(1)-1, time.Now()
				if l.count > 0 && i >= l.count || l.limit > 0 && began.Sub(start) >= l.limit {
					return nil
				}
				if err := l.command(b, s, buffer, l.next(i)); err != nil {
					return err
				}
				seconds[worker] = append(seconds[worker], time.Since(began).Seconds())
			}
		})
	}
	err := group.Wait()
	return outcome{time.Since(start), slices.Concat(seconds...)}, err
}

func (l load) command(b *testing.B, s *initiator.Session, buffer []byte, off int64) error {
	transfer := s.Read
	if l.write {
		transfer = s.Write
	}
	err := transfer(b.Context(), buffer, off)
	for tries := 0; rig.Retryable(err) && tries < 100; tries++ {
		err = transfer(b.Context(), buffer, off)
	}
	if err == nil && l.want != nil && !bytes.Equal(buffer, l.want[off:off+int64(l.size)]) {
		err = fmt.Errorf("wrong data at byte %d", off)
	}
	return err
}

// together runs one load on each session at once, and returns the seconds until the last ends.
func together(b *testing.B, l load, sessions ...*initiator.Session) float64 {
	b.Helper()
	var group errgroup.Group
	start := time.Now()
	for _, s := range sessions {
		group.Go(func() error {
			_, err := l.try(b, s)
			return err
		})
	}
	rig.Must(b, group.Wait())
	return time.Since(start).Seconds()
}

// whole reads all of data's length in order, and checks it.
func whole(data []byte) load {
	const size = 128 * kib
	return load{depth: 8, size: size, next: inOrder(size), count: int64(len(data) / size), want: data}
}

// traceFile is the path that an environment variable names. Without it the benchmark is skipped.
func traceFile(b *testing.B, variable string) string {
	b.Helper()
	path := os.Getenv(variable)
	if path == "" {
		b.Skipf("SKIPPED: set %s to the trace's absolute path; docs/benchmarks.md names its source", variable)
	}
	return path
}
