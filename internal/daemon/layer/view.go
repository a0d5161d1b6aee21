package layer

import (
	"cmp"

	"golang.org/x/sync/errgroup"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/coop"
)

// link is a layer with the cache in front of it.
type link struct {
	*image
	cached *coop.Disk
	// index, if not nil, covers this layer and all beneath it.
	index *index
}

// view reads each byte from the highest of its layers that holds it. Bytes
// that none holds, or that lie past a layer's end, are zeros.
type view []link

// resolve finds the layer that decides the first run bytes from off; nil means zeros.
func (v view) resolve(off, length int64) (found *link, run int64, err error) {
	for i := 0; i < len(v); i++ {
		if x := v[i].index; x != nil {
			var skip int
			skip, length = x.find(off, length)
			if i += skip; i >= len(v) {
				break
			}
		}
		left := v[i].view.Size() - off
		if left <= 0 {
			break
		}
		var held bool
		if length, held, err = v[i].holds(off, min(length, left)); err != nil || held {
			return &v[i], length, err
		}
	}
	return nil, length, nil
}

// resolveCached is resolve from memory alone.
func (v view) resolveCached(off, length int64) (found *link, run int64, ok bool) {
	for i := 0; i < len(v); i++ {
		if x := v[i].index; x != nil {
			var skip int
			if skip, length, ok = x.findCached(off, length); !ok {
				return nil, 0, false
			}
			if i += skip; i >= len(v) {
				break
			}
		}
		left := v[i].view.Size() - off
		if left <= 0 {
			break
		}
		length = min(length, left)
		if v[i].qcow2 == nil {
			return &v[i], length, true
		}
		var held bool
		if length, held, ok = v[i].qcow2.HoldsCached(off, length); !ok || held {
			return &v[i], length, ok
		}
	}
	return nil, length, true
}

// maxParallel bounds the pieces of one read that wait for storage together.
const maxParallel = 16

func (v view) Read(p []byte, off int64) error {
	layer, run, err := v.resolve(off, int64(len(p)))
	if err == nil && layer != nil && run == int64(len(p)) {
		return layer.cached.Read(p, off)
	}
	var pieces errgroup.Group
	pieces.SetLimit(maxParallel)
	for err == nil {
		if part, at, from := p[:run], off, layer; from == nil {
			clear(part)
		} else if !from.cached.ReadCached(part, at) {
			pieces.Go(func() error { return from.cached.Read(part, at) })
		}
		if p, off = p[run:], off+run; len(p) == 0 {
			break
		}
		layer, run, err = v.resolve(off, int64(len(p)))
	}
	return cmp.Or(pieces.Wait(), err)
}

// resident reports whether RAM has a range. A read that spans layers asks before it takes
// its first piece, which would else count as a hit once more for each try.
func (v view) resident(off, length int64) bool {
	for length > 0 {
		layer, run, ok := v.resolveCached(off, length)
		if !ok || layer != nil && !layer.cached.Resident(off, run) {
			return false
		}
		off, length = off+run, length-run
	}
	return true
}

func (v view) ReadCached(p []byte, off int64) bool {
	for start := off; len(p) > 0; {
		layer, run, ok := v.resolveCached(off, int64(len(p)))
		if !ok || off == start && !v.resident(off+run, int64(len(p))-run) {
			return false
		}
		if layer == nil {
			clear(p[:run])
		} else if !layer.cached.ReadCached(p[:run], off) {
			return false
		}
		p, off = p[run:], off+run
	}
	return true
}

// zeros is lent for holes.
var zeros [128 << 10]byte

func (v view) Lend(l *backend.Loan, off, length int64) bool {
	for start := off; length > 0; {
		layer, run, ok := v.resolveCached(off, length)
		if !ok || off == start && !v.resident(off+run, length-run) {
			return false
		}
		if layer == nil {
			run = min(run, int64(len(zeros)))
			l.Add(zeros[:run], nil)
		} else if !layer.cached.Lend(l, off, run) {
			return false
		}
		off, length = off+run, length-run
	}
	return true
}

func (v view) Mapped(off, length int64) (run int64, mapped bool, err error) {
	// A late write may fill a hole, so the layer above must record its zeros too.
	if v[0].record.Unsettled {
		return length, true, nil
	}
	layer, run, err := v.resolve(off, length)
	if err != nil || layer == nil {
		return run, false, err
	}
	return layer.cached.Mapped(off, run)
}

// A view is the read-only backing of the open layer above it.

func (v view) Size() int64               { return v[0].view.Size() }
func (v view) Write([]byte, int64) error { return backend.ErrReadOnly }
func (v view) Trim(int64, int64) error   { return backend.ErrReadOnly }
func (v view) Flush() error              { return nil }
func (v view) Close() error              { return nil }
