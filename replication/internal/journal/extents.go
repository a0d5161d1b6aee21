package journal

import (
	"context"
	"fmt"
	"slices"
	"sort"

	"golang.org/x/sync/errgroup"

	"github.com/cardd/cardd/backend"
)

const (
	// maxMerge bounds a write to the disk that is made of neighbours.
	maxMerge = 512 << 10
	// parallelWrites bounds one volume's writes to the disk at a time.
	parallelWrites = 32
)

// extent is a write or, with no data, a trim. Its data never changes.
type extent struct {
	off, end int64
	data     []byte
}

func (e extent) clip(off, end int64) extent {
	off, end = max(off, e.off), min(end, e.end)
	if e.data == nil {
		return extent{off, end, nil}
	}
	return extent{off, end, e.data[off-e.off : end-e.off]}
}

// paint copies e into p, which begins at off and contains it.
func (e extent) paint(p []byte, off int64) {
	if part := p[e.off-off : e.end-off]; e.data == nil {
		clear(part)
	} else {
		copy(part, e.data)
	}
}

func (e extent) apply(d backend.Disk) error {
	if e.data == nil {
		return d.Trim(e.off, e.end-e.off)
	}
	return d.Write(e.data, e.off)
}

// extents is the net effect of some changes: sorted, and with no overlap.
type extents []extent

// span returns the bounds of the extents that overlap off to end.
func (x extents) span(off, end int64) (from, to int) {
	from = sort.Search(len(x), func(i int) bool { return x[i].end > off })
	for to = from; to < len(x) && x[to].off < end; {
		to++
	}
	return from, to
}

// with lays e over x.
func (x extents) with(e extent) extents {
	from, to := x.span(e.off, e.end)
	parts := make([]extent, 0, 3)
	if from < to && x[from].off < e.off {
		parts = append(parts, x[from].clip(0, e.off))
	}
	parts = append(parts, e)
	if from < to && x[to-1].end > e.end {
		parts = append(parts, x[to-1].clip(e.end, x[to-1].end))
	}
	return slices.Replace(x, from, to, parts...)
}

// collect appends what x has from off to end, and reports whether that is all of it.
func (x extents) collect(dst []extent, off, end int64) (_ []extent, whole bool) {
	from, to := x.span(off, end)
	covered := int64(0)
	for _, e := range x[from:to] {
		e = e.clip(off, end)
		covered += e.end - e.off
		dst = append(dst, e)
	}
	return dst, covered == end-off
}

// neighbours counts the extents at the front of x that make one disk request.
func (x extents) neighbours() int {
	trim, n := x[0].data == nil, 1
	for n < len(x) && x[n].off == x[n-1].end && (x[n].data == nil) == trim && (trim || x[n].end-x[0].off <= maxMerge) {
		n++
	}
	return n
}

// merged joins neighbours.
func (x extents) merged() extent {
	e := extent{x[0].off, x[len(x)-1].end, x[0].data}
	if len(x) > 1 && e.data != nil {
		e.data = make([]byte, e.end-e.off)
		for _, part := range x {
			part.paint(e.data, e.off)
		}
	}
	return e
}

// destage makes x durable on d. No two extents overlap, so order is free. It
// starts nothing once ctx has ended, and returns only when d is left alone.
func (x extents) destage(ctx context.Context, d backend.Disk) error {
	writes, writing := errgroup.WithContext(ctx)
	writes.SetLimit(parallelWrites)
	for len(x) > 0 && writing.Err() == nil {
		run := x[:x.neighbours()]
		x = x[len(run):]
		writes.Go(func() error {
			e := run.merged()
			if err := writing.Err(); err != nil {
				return err
			}
			return e.apply(d)
		})
	}
	if err := writes.Wait(); err != nil {
		return err
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	if err := d.Flush(); err != nil {
		// A file that failed a flush works again only once it is reopened.
		return fmt.Errorf("%w: %w", err, backend.ErrUnavailable)
	}
	return nil
}
