package layer

import (
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/leaf/pagebuf"
)

const (
	// copyStep is the most data that moves in one call.
	copyStep = 1 << 20
	// One step of a pass has at most so much data, zeros, pieces of either, and looks at tables.
	stepData, stepZeros, stepPieces, stepLooks = 8 << 20, 64 << 20, 64, 4096
)

// content is what a layer has for a range.
type content int

const (
	nothing content = iota
	zeroed
	data
)

// finder says what there is in the first run bytes from off.
type finder = func(off, length int64) (run int64, found content, err error)

// Pass goes once over the range of a merge, and skips all that needs no work.
type Pass struct {
	size int64
	find finder
	// before, if not nil, runs between finding some pieces and moving them.
	before func() error
	move   func(off, length int64) error
}

// Size is the offset at which the pass is done.
func (p Pass) Size() int64 { return p.size }

// Step does a little from off on, with up to depth calls at once. It returns
// where to go on, and how much data it moved.
func (p Pass) Step(off int64, depth int) (next, moved int64, err error) {
	var pieces [][2]int64
	var sums [data + 1]int64
	for looks := 0; off < p.size && looks < stepLooks && len(pieces) < stepPieces && sums[data] < stepData && sums[zeroed] < stepZeros; looks++ {
		run, found, err := p.find(off, p.size-off)
		if err != nil {
			return 0, 0, err
		}
		if found != nothing {
			limit := int64(copyStep)
			if found == zeroed {
				limit = stepZeros
			}
			run = min(run, limit-off%limit)
			pieces = append(pieces, [2]int64{off, run})
		}
		off, sums[found] = off+run, sums[found]+run
	}
	if len(pieces) > 0 && p.before != nil {
		if err := p.before(); err != nil {
			return 0, 0, err
		}
	}
	var moving errgroup.Group
	moving.SetLimit(depth)
	for _, piece := range pieces {
		moving.Go(func() error { return p.move(piece[0], piece[1]) })
	}
	return off, sums[data], moving.Wait()
}

// stores says what the layer itself has for the first run bytes from off.
func (i *image) stores(off, length int64) (run int64, found content, err error) {
	left := i.view.Size() - off
	if left <= 0 {
		return length, nothing, nil
	}
	run, held, err := i.holds(off, min(length, left))
	if err != nil || !held {
		return run, nothing, err
	}
	run, mapped, err := i.mapped(off, run)
	if mapped {
		return run, data, err
	}
	return run, zeroed, err
}

// shown finds what upper reads from the layers from, and would read otherwise over rest alone.
func shown(upper *image, from, rest view) finder {
	return func(off, length int64) (int64, content, error) {
		run, held, err := upper.holds(off, length)
		if err != nil || held {
			return run, nothing, err
		}
		layer, run, err := from.resolve(off, run)
		// Past its end, a layer hides what a larger one beneath it holds.
		hides := len(rest) > 0 && slices.ContainsFunc(from, func(l link) bool { return off >= l.view.Size() })
		if err != nil || layer == nil && !hides {
			return run, nothing, err
		}
		if from[0].record.Unsettled { // a late write may fill a hole
			return run, data, nil
		}
		run, mapped, err := from[0].mapped(off, run)
		switch {
		case err != nil || mapped:
			return run, data, err
		case len(rest) == 0:
			return run, nothing, nil
		}
		if run, mapped, err = rest[0].mapped(off, run); mapped {
			return run, zeroed, err
		}
		return run, nothing, err
	}
}

// copyDown makes base read as upper does, in a range that upper holds.
func copyDown(upper *image, base backend.Disk, off, length int64) error {
	for end := off + length; off < end; {
		run, mapped, err := upper.mapped(off, end-off)
		switch {
		case err != nil:
		case mapped:
			run = min(run, copyStep)
			buffer := pagebuf.Get(int(run))
			if err = upper.view.Read(buffer.Bytes, off); err == nil {
				err = base.Write(buffer.Bytes, off)
			}
			buffer.Release()
		default:
			err = base.Trim(off, run)
		}
		if off += run; err != nil {
			return err
		}
	}
	return nil
}
