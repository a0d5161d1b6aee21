package layer

import (
	"context"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/extents"
	"github.com/cardd/cardd/internal/core/layering"
	"github.com/cardd/cardd/internal/daemon/pool"
	"github.com/cardd/cardd/internal/leaf/stall"
)

// Pair is the two highest layers of a chain, which a merge makes one.
type Pair struct {
	upper, lower *image
	rest         view
	size         int64
	// flush, if not nil, makes durable what upper holds.
	flush func() error
}

// Pair needs a chain of two layers or more.
func (c *Chain) Pair() Pair {
	p := Pair{upper: c.view[0].image, lower: c.view[1].image, rest: c.view[2:], size: c.view.Size()}
	if c.top != nil {
		p.size, p.flush = c.Size(), c.Flush
	}
	return p
}

// Sizes are those of the layers as they are stored, which need not be their records'.
func (p Pair) Sizes() (upper, lower int64) { return p.size, p.lower.view.Size() }

// hidden finds what the lower layer stores where the upper one hides it.
func (p Pair) hidden(off, length int64) (int64, content, error) {
	run, held, err := p.upper.holds(off, length)
	if err != nil || !held {
		return run, nothing, err
	}
	return p.lower.stores(off, run)
}

// largestCluster is that of the qcow2 layers that cardd makes.
const largestCluster = 128 << 10

// spare finds the hidden data that is worth freeing: whole clusters. A device gets back
// only whole extents, and a merge down could have used the place of the rest.
func (p Pair) spare(off, length int64) (int64, content, error) {
	run, found, err := p.hidden(off, length)
	switch {
	case found != data, run < copyStep && extents.OnDevice(p.lower.record.Backend):
		return run, nothing, err
	case p.lower.qcow2 == nil:
		return run, data, err
	case off%largestCluster != 0 || run < largestCluster:
		return min(run, largestCluster-off%largestCluster), nothing, err
	}
	return run - run%largestCluster, data, err
}

// Weigh reads the tables of the upper layer, and of the lower as few as m needs to choose.
func (p Pair) Weigh(ctx context.Context, m layering.Merge, room layering.Room) (w layering.Weight, err error) {
	unplaced := func(off, length int64) (int64, content, error) {
		run, found, err := p.upper.stores(off, length)
		if err != nil || found != data {
			return run, nothing, err
		}
		run, found, err = p.lower.stores(off, run)
		if w.Upper += run; found == data {
			return run, nothing, err
		}
		return run, data, err
	}
	if w.Unplaced, err = sum(ctx, p.size, unplaced, layering.Unlimited); err != nil {
		return w, err
	}
	if w.Shown, err = sum(ctx, p.size, shown(p.upper, view{{image: p.lower}}, p.rest), m.ShownLimit(w, room)); err != nil || m.Choose(w, room) != layering.Wait {
		return w, err
	}
	w.Hidden, err = sum(ctx, p.size, p.spare, 0)
	return w, err
}

// Room is what a merge may add to a layer.
func (s *Store) Room(record catalog.Layer) int64 {
	located, err := s.Pool.Locate(record)
	if err != nil || s.isRemote(record) {
		return layering.Unlimited
	}
	space, err := stall.Call(pool.Place(located), pool.Patience, func() (pool.Space, error) { return s.Pool.SpaceFor(located) }, nil)
	if err != nil || space.Total == 0 {
		return layering.Unlimited // a write will tell
	}
	return layering.RoomIn(int64(space.Total), int64(space.Free))
}

// Capacity is the most bytes that a layer can come to have. Only a raw device or export does not grow when asked.
func (s *Store) Capacity(record catalog.Layer) (int64, error) {
	if record.Format == catalog.Qcow2 || s.isRemote(record) {
		return layering.Unlimited, nil
	}
	return withHandle(s, record, func(location string, file backend.Disk) (int64, error) {
		if pool.IsFile(location) {
			return layering.Unlimited, nil
		}
		return file.Size(), nil
	})
}
