package layer

import (
	"slices"
	"sort"
	"sync"
	"sync/atomic"
)

const (
	// minIndexed is the depth from which a lookup beats a walk through the layers.
	minIndexed = 8
	// A region is what one cached slice of a layer's tables maps.
	regionSize = 32 << 20
	cellSize   = 4 << 10
	// maxRegions is those of one chain: 1 TiB. Beyond it, regions share places.
	maxRegions = 32 << 10
	// maxIndexBytes is for the regions of all chains, each with its overhead.
	maxIndexBytes, regionOverhead = 16 << 20, 64
)

// index tells a read how many layers of a sealed chain hold nothing for it, so
// that its cost does not grow with the chain. It is filled as regions are read.
type index struct {
	top     *shared
	regions []atomic.Pointer[region]
}

type region struct {
	number    int64
	stretches []stretch
	home      *atomic.Pointer[region]
}

// stretch is the cells up to end, in which the highest skip layers decide nothing.
type stretch struct{ end, skip uint16 }

func (e *shared) newIndex() *index {
	return &index{top: e, regions: make([]atomic.Pointer[region], min(e.view.Size()/regionSize+1, maxRegions))}
}

func (x *index) home(number int64) *atomic.Pointer[region] {
	return &x.regions[number%int64(len(x.regions))]
}

// findCached returns the layers to skip for the first run bytes from off, if that is known.
func (x *index) findCached(off, length int64) (skip int, run int64, ok bool) {
	r := x.home(off / regionSize).Load()
	if r == nil || r.number != off/regionSize {
		return 0, length, false
	}
	skip, run = r.find(off, length)
	return skip, run, true
}

func (x *index) find(off, length int64) (skip int, run int64) {
	skip, run, ok := x.findCached(off, length)
	if ok {
		return skip, run
	}
	r, err := x.survey(off / regionSize)
	if err != nil {
		return 0, length // the walk may not need the layer that failed
	}
	r.admit()
	return r.find(off, length)
}

func (r *region) find(off, length int64) (skip int, run int64) {
	off %= regionSize
	s := r.stretches[sort.Search(len(r.stretches), func(i int) bool { return int64(r.stretches[i].end)*cellSize > off })]
	return int(s.skip), min(length, int64(s.end)*cellSize-off)
}

// survey finds the highest layer that decides any byte of each cell.
func (x *index) survey(number int64) (*region, error) {
	var deciders [regionSize / cellSize]uint16 // counted from 1
	start, left, depth := number*regionSize, len(deciders), uint16(0)
	for layer := x.top; layer != nil && left > 0; layer = layer.parent {
		depth++
		for at := int64(0); at < regionSize; {
			// Past its end a layer decides too: for zeros.
			run, decides := regionSize-at, true
			if inside := layer.view.Size() - start - at; inside > 0 {
				var err error
				if run, decides, err = layer.holds(start+at, min(run, inside)); err != nil {
					return nil, err
				}
			}
			for cell := at / cellSize; decides && cell*cellSize < at+run; cell++ {
				if deciders[cell] == 0 {
					deciders[cell], left = depth, left-1
				}
			}
			at += run
		}
	}
	var stretches []stretch
	for cell, decider := range deciders {
		if cell+1 < len(deciders) && deciders[cell+1] == decider {
			continue
		}
		if decider == 0 {
			decider = depth + 1
		}
		stretches = append(stretches, stretch{uint16(cell + 1), decider - 1})
	}
	return &region{number, slices.Clone(stretches), x.home(number)}, nil
}

// indexed has the regions of all chains, oldest first.
var indexed struct {
	sync.Mutex
	regions []*region
	bytes   int
}

func (r *region) bytes() int { return regionOverhead + 4*len(r.stretches) }

func (r *region) admit() {
	all := &indexed
	all.Lock()
	defer all.Unlock()
	r.home.Store(r)
	all.regions = append(all.regions, r)
	for all.bytes += r.bytes(); all.bytes > maxIndexBytes; all.regions = all.regions[1:] {
		oldest := all.regions[0]
		oldest.home.CompareAndSwap(oldest, nil)
		all.regions[0], all.bytes = nil, all.bytes-oldest.bytes()
	}
}
