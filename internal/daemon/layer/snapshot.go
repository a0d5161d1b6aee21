package layer

import (
	"time"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
)

const (
	// mergePatience is how long this node's catalog may lag behind a merge.
	mergePatience = 2 * time.Second
	mergePoll     = 20 * time.Millisecond
)

// ErrDeleted means that a snapshot was deleted while it was being read.
var ErrDeleted = api.Errorf(api.ErrConflict, "the snapshot was deleted meanwhile")

// Snapshot reads a sealed layer and all beneath it, past the cache. Each call
// takes the layers as they are then, so it follows merges and holds none up.
type Snapshot struct {
	store *Store
	layer string
	size  int64
}

// OpenSnapshot opens the layer that a snapshot, or a read-only volume, of size bytes names. It needs no Close.
func (s *Store) OpenSnapshot(layer string, size int64) (*Snapshot, error) {
	snapshot := &Snapshot{s, layer, size}
	return snapshot, snapshot.with(layer, func(*shared) error { return nil })
}

// with runs work on the chain of a layer, and again if a merge got in its way.
func (s *Snapshot) with(layer string, work func(*shared) error) error {
	for {
		chain := s.store.state().Chain(layer)
		if len(chain) == 0 {
			return ErrDeleted
		}
		entry, err := s.store.acquire(chain)
		if err == nil {
			err = work(entry)
			s.store.release(entry)
		}
		if err == nil || !s.store.changesSoon(chain) {
			return err
		}
	}
}

func (s *Store) changesSoon(chain []catalog.Layer) bool {
	was := signature(chain)
	for start := time.Now(); time.Since(start) < mergePatience; time.Sleep(mergePoll) {
		if signature(s.state().Chain(chain[0].ID)) != was {
			return true
		}
	}
	return false
}

// Size is the snapshot's, which its layers need not match to the byte.
func (s *Snapshot) Size() int64 { return s.size }

func (s *Snapshot) Read(p []byte, off int64) error {
	return s.with(s.layer, func(entry *shared) error {
		inside := max(min(int64(len(p)), entry.view.Size()-off), 0)
		if clear(p[inside:]); inside == 0 {
			return nil
		}
		return entry.view.Read(p[:inside], off)
	})
}

// Mapped implements backend.Mapper.
func (s *Snapshot) Mapped(off, length int64) (run int64, mapped bool, err error) {
	err = s.with(s.layer, func(entry *shared) (err error) {
		run, mapped, err = entry.mapped(off, length)
		return err
	})
	return run, mapped, err
}

// Related reports whether the layer other, which need not be named any more,
// shares a layer with the snapshot. If not, Differs has little to leave out.
func (s *Snapshot) Related(other string) bool {
	state := s.store.state()
	own, theirs := state.Chain(s.layer), state.Chain(other)
	return len(own) > 0 && len(theirs) > 0 && own[len(own)-1].ID == theirs[len(theirs)-1].ID
}

// Differs reports whether the first run bytes from off may be other than those
// that the sealed layer other showed while it was named. It reads only tables.
func (s *Snapshot) Differs(other string, off, length int64) (run int64, differs bool, err error) {
	state := s.store.state()
	own, theirs := state.Chain(s.layer), state.Chain(other)
	if len(theirs) == 0 || !s.Related(other) && !state.Named(other) {
		return length, true, nil
	}
	common := 0
	for common < min(len(own), len(theirs)) && own[len(own)-1-common].ID == theirs[len(theirs)-1-common].ID {
		common++
	}
	// Both sides must be of one catalog, or a merge could move a change out of sight.
	run = length
	for _, chain := range [][]catalog.Layer{own, theirs} {
		entry, err := s.store.acquire(chain)
		if err == nil {
			run, differs, err = entry.changes(len(chain)-common, off, run)
			s.store.release(entry)
		}
		if err != nil && s.store.changesSoon(chain) {
			return s.Differs(other, off, length)
		}
		if err != nil || differs {
			return run, differs, err
		}
	}
	return run, false, nil
}

// changes reports whether the highest depth layers may show other bytes than those beneath them.
func (e *shared) changes(depth int, off, length int64) (run int64, changed bool, err error) {
	for run = length; depth > 0 && !changed && err == nil; e, depth = e.parent, depth-1 {
		left := e.view.Size() - off
		switch {
		case e.parent == nil:
			run, changed, err = e.mapped(off, run)
		case left <= 0: // past its end a layer hides what a larger one holds
			run, changed, err = e.parent.mapped(off, run)
		default:
			run, changed, err = e.holds(off, min(run, left))
		}
	}
	return run, changed, err
}

// Confirm follows the last read, with a catalog that was synced after it. A merge
// writes over a layer once nothing names it, so only then do the reads count.
func (s *Snapshot) Confirm(synced *catalog.State) error {
	if !synced.Named(s.layer) {
		return ErrDeleted
	}
	return nil
}

// mapped is Mapped of the view, also past its end.
func (i *image) mapped(off, length int64) (run int64, mapped bool, err error) {
	left := i.view.Size() - off
	mapper, knows := i.view.(backend.Mapper)
	switch {
	case left <= 0:
		return length, false, nil
	case !knows:
		return min(length, left), true, nil
	}
	return mapper.Mapped(off, min(length, left))
}
