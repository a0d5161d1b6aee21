// Package replay plays a block I/O trace against a disk and times it.
package replay

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/cardd/cardd/internal/leaf/trace"
)

const (
	// MaxDepth bounds Options.Depth.
	MaxDepth = 256

	maxCommand = 1 << 20 // a longer request is sent in parts
)

// Disk is what a replay needs of an initiator's session.
type Disk interface {
	Capacity(ctx context.Context) (size int64, sectorSize int, err error)
	Read(ctx context.Context, p []byte, off int64) error
	Write(ctx context.Context, p []byte, off int64) error
}

// Options select a part of a trace and say how to play it.
type Options struct {
	Format    string // as for trace.Open
	ReadsOnly bool   // leave out the writes
	Limit     int64  // play only this many requests; 0 is all
	Depth     int    // requests in flight; 0 is 1

	// Progress, if set, is called for each request, one call at a time.
	Progress func(done int64, r trace.Request, took time.Duration)
}

// Plan is a trace that has been read through and found well-formed.
type Plan struct {
	Reads, Writes int64
	Bytes         int64 // that all requests move
	End           int64 // the size of disk that it needs

	path    string
	options Options
}

// Prepare reads the whole trace, so that a bad one is refused before any write.
func Prepare(ctx context.Context, path string, o Options) (*Plan, error) {
	if o.Depth < 0 || o.Depth > MaxDepth {
		return nil, fmt.Errorf("the depth must be from 1 to %d", MaxDepth)
	}
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s must be a file, as it is read twice", path)
	}
	p := &Plan{path: path, options: o}
	err := p.each(func(r trace.Request) error {
		if r.Write {
			p.Writes++
		} else {
			p.Reads++
		}
		p.Bytes, p.End = p.Bytes+r.Length, max(p.End, r.Offset+r.Length)
		return ctx.Err()
	})
	if err == nil && p.Reads+p.Writes == 0 {
		err = fmt.Errorf("%s holds no reads", path)
	}
	return p, err
}

func (p *Plan) each(visit func(trace.Request) error) error {
	reader, err := trace.Open(p.path, p.options.Format)
	if err != nil {
		return err
	}
	defer reader.Close()
	for n := int64(0); p.options.Limit <= 0 || n < p.options.Limit; {
		r, err := reader.Next()
		if errors.Is(err, io.EOF) {
			break
		} else if err != nil {
			return err
		}
		if r.Write && p.options.ReadsOnly {
			continue
		}
		if err := visit(r); err != nil {
			return err
		}
		n++
	}
	return nil
}

// Fits says whether the disk is large enough.
func (p *Plan) Fits(ctx context.Context, d Disk) (sectorSize int, err error) {
	size, sectorSize, err := d.Capacity(ctx)
	if err == nil && p.End > size {
		err = fmt.Errorf("the trace reaches byte %d, past the end of the volume at %d: it needs a volume of at least %dMiB",
			p.End, size, (p.End+1<<20-1)>>20)
	}
	return sectorSize, err
}

// Run plays the trace in order, as fast as the disk answers. Requests are
// widened to whole sectors, and writes carry random data.
func (p *Plan) Run(ctx context.Context, d Disk) (Result, error) {
	sectorSize, err := p.Fits(ctx, d)
	if err != nil {
		return Result{}, err
	}
	var (
		mu            sync.Mutex
		reads, writes tally
	)
	requests := make(chan trace.Request, MaxDepth)
	group, ctx := errgroup.WithContext(ctx)
	start := time.Now()
	for range max(p.options.Depth, 1) {
		group.Go(func() error {
			w := worker{disk: d, sector: int64(sectorSize)}
			for r := range requests {
				took, err := w.play(ctx, r)
				if err != nil {
					return err
				}
				mu.Lock()
				if r.Write {
					writes.add(r.Length, took)
				} else {
					reads.add(r.Length, took)
				}
				if p.options.Progress != nil {
					p.options.Progress(reads.count+writes.count, r, took)
				}
				mu.Unlock()
			}
			return nil
		})
	}
	group.Go(func() error {
		defer close(requests)
		return p.each(func(r trace.Request) error {
			select {
			case requests <- r:
				return nil
			case <-ctx.Done():
				return ctx.Err()
			}
		})
	})
	err = group.Wait()
	return newResult(time.Since(start), &reads, &writes), err
}

type worker struct {
	disk   Disk
	sector int64
	buffer []byte
}

func (w *worker) play(ctx context.Context, r trace.Request) (took time.Duration, err error) {
	end := (r.Offset + r.Length + w.sector - 1) / w.sector * w.sector
	for off := r.Offset / w.sector * w.sector; off < end; off += maxCommand {
		n := int(min(end-off, maxCommand))
		if len(w.buffer) < n {
			w.buffer = make([]byte, n)
		}
		do, verb := w.disk.Read, "reading"
		if r.Write {
			do, verb = w.disk.Write, "writing"
			scramble(w.buffer[:n])
		}
		start := time.Now()
		if err := do(ctx, w.buffer[:n], off); err != nil {
			return 0, fmt.Errorf("%s %d bytes at %d: %w", verb, n, off, err)
		}
		took += time.Since(start)
	}
	return took, ctx.Err()
}

// scramble makes data that no layer can skip as zeros, compress or deduplicate.
func scramble(p []byte) {
	rng := rand.NewPCG(rand.Uint64(), 0)
	for ; len(p) >= 8; p = p[8:] {
		binary.LittleEndian.PutUint64(p, rng.Uint64())
	}
}
