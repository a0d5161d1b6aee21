package journal

import (
	"fmt"
	"slices"
	"sort"
)

// maxMerge bounds a write to the disk that is made of neighbours.
const maxMerge = 512 << 10

// Extent is a write or, with no data, a trim. Its data never changes.
type Extent struct {
	Off, End int64
	Data     []byte
}

// Clip returns the part of e from off to end.
func (e Extent) Clip(off, end int64) Extent {
	off, end = max(off, e.Off), min(end, e.End)
	if e.Data == nil {
		return Extent{off, end, nil}
	}
	return Extent{off, end, e.Data[off-e.Off : end-e.Off]}
}

// Paint copies e into p, which begins at off and contains it.
func (e Extent) Paint(p []byte, off int64) {
	if part := p[e.Off-off : e.End-off]; e.Data == nil {
		clear(part)
	} else {
		copy(part, e.Data)
	}
}

// Cost is what e counts for as dirty data.
func (e Extent) Cost() int64 { return max(MinCost, int64(len(e.Data))) }

func (e Extent) String() string {
	if e.Data == nil {
		return fmt.Sprintf("trim %d+%d", e.Off, e.End-e.Off)
	}
	return fmt.Sprintf("write %d+%d", e.Off, e.End-e.Off)
}

// Extents is the net effect of some changes: sorted, and with no overlap.
type Extents []Extent

// span returns the bounds of the extents that overlap off to end.
func (x Extents) span(off, end int64) (from, to int) {
	from = sort.Search(len(x), func(i int) bool { return x[i].End > off })
	for to = from; to < len(x) && x[to].Off < end; {
		to++
	}
	return from, to
}

// With lays e over x.
func (x Extents) With(e Extent) Extents {
	from, to := x.span(e.Off, e.End)
	parts := make([]Extent, 0, 3)
	if from < to && x[from].Off < e.Off {
		parts = append(parts, x[from].Clip(0, e.Off))
	}
	parts = append(parts, e)
	if from < to && x[to-1].End > e.End {
		parts = append(parts, x[to-1].Clip(e.End, x[to-1].End))
	}
	return slices.Replace(x, from, to, parts...)
}

// Neighbours counts the extents at the front of x that make one disk request.
func (x Extents) Neighbours() int {
	trim, n := x[0].Data == nil, 1
	for n < len(x) && x[n].Off == x[n-1].End && (x[n].Data == nil) == trim && (trim || x[n].End-x[0].Off <= maxMerge) {
		n++
	}
	return n
}

// Merged joins neighbours.
func (x Extents) Merged() Extent {
	e := Extent{x[0].Off, x[len(x)-1].End, x[0].Data}
	if len(x) > 1 && e.Data != nil {
		e.Data = make([]byte, e.End-e.Off)
		for _, part := range x {
			part.Paint(e.Data, e.Off)
		}
	}
	return e
}
