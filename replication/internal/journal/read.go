package journal

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/cardd/cardd/backend"
	core "github.com/cardd/cardd/internal/core/journal"
	"github.com/cardd/cardd/internal/core/logstore"
	"github.com/cardd/cardd/replication/internal/held"
	"github.com/cardd/cardd/replication/internal/shelf"
)

// lookUp asks the holders of a log for q until one answers. It fails with ErrLost if none does.
func (s *site) lookUp(ctx context.Context, r *core.Record, q logstore.Query) (changes core.Extents, next int64, err error) {
	log, err := s.access(r)
	if err != nil {
		return nil, 0, err
	}
	s.logsMu.Lock()
	worked := log.worked
	s.logsMu.Unlock()
	k, request := s.keeper, held.LookupRequest(r.Log, q)
	var reasons []string
	var doubted []Holder
	for _, h := range k.sources(r, worked) {
		result, err := k.callOne(ctx, h, request)
		if err == nil {
			changes, next, err = log.open(result, q)
		}
		switch {
		case err == nil:
			s.logsMu.Lock()
			defer s.logsMu.Unlock() //nolint:gocritic // it returns
			log.worked = h.Name
			return changes, next, nil
		case ctx.Err() != nil:
			return nil, 0, ctx.Err()
		case errors.Is(err, core.ErrForged):
			s.spoilt(r.Log, h)
			fallthrough
		case errors.Is(err, shelf.ErrStorage):
			doubted = append(doubted, h)
		}
		reasons = append(reasons, fmt.Sprintf("holder %s: %v", h.Name, err))
	}
	// Or they would tell the next owner that their copies are whole.
	k.tell(ctx, k.timing.Holder, doubted, shelf.Request{Op: shelf.Doubt, ID: r.Log})
	return nil, 0, fmt.Errorf("%w (%s)", ErrLost, strings.Join(reasons, "; "))
}

func (a *access) open(result []byte, q logstore.Query) (changes core.Extents, next int64, err error) {
	parts, next, err := logstore.ParseParts(result, q)
	changes = make(core.Extents, len(parts))
	for i := 0; i < len(parts) && err == nil; i++ {
		changes[i], err = parts[i].Open(a.key)
	}
	return changes, next, err
}

// overlay gives use the logs that lie over the disk, newest first, until it has seen them as they are.
func (j *Journal) overlay(use func([]core.Layer) error) error {
	var room [2]core.Layer
	for {
		j.mu.Lock()
		layers, retired, err := j.owner.Overlay(room[:0]), j.owner.Retired(), j.owner.Err()
		j.mu.Unlock()
		if err != nil {
			return told(err)
		}
		err = use(layers)
		j.mu.Lock()
		same := j.owner.Retired() == retired && j.owner.Err() == nil
		j.mu.Unlock()
		if !same {
			continue
		}
		if errors.Is(err, ErrLost) {
			j.step(func(now time.Duration) []core.Action { return j.owner.Stop(now, err) })
		}
		return told(err)
	}
}

// clean reports whether this node knows that no log has anything in a range.
func (j *Journal) clean(off, length int64) bool {
	if !j.overlaid.Load() {
		return true
	}
	var room [4]core.Layer
	j.mu.Lock()
	layers, err := j.owner.Overlay(room[:0]), j.owner.Err()
	j.mu.Unlock()
	for _, l := range layers {
		if !j.keeper.Hosts.Clean(l.Record.Log, l.View, off, off+length) {
			return false
		}
	}
	return err == nil
}

// Read returns the newest acknowledged data.
func (j *Journal) Read(p []byte, off int64) error {
	if len(p) == 0 || j.clean(off, int64(len(p))) {
		return j.disk.Read(p, off)
	}
	var parts core.Extents
	var whole bool
	err := j.overlay(func(layers []core.Layer) error {
		parts, whole = nil, false
		for i := 0; i < len(layers) && !whole; i++ {
			q, covered := logstore.Query{View: layers[i].View, UpTo: logstore.Everything, Off: off, End: off + int64(len(p)), Limit: held.MaxLookup}, 0
			for q.Off < q.End {
				changes, next, err := j.lookUp(j.ctx, layers[i].Record, q)
				if err != nil {
					return err
				}
				for _, e := range changes {
					covered += int(e.End - e.Off)
				}
				parts, q.Off = append(parts, changes...), next
			}
			whole = covered == len(p)
		}
		return nil
	})
	if err == nil && !whole {
		err = j.disk.Read(p, off)
	}
	for _, e := range slices.Backward(parts) {
		e.Paint(p, off)
	}
	return err
}

// ReadCached passes to the disk, where nothing lies over it.
func (j *Journal) ReadCached(p []byte, off int64) bool {
	return j.cached != nil && j.clean(off, int64(len(p))) && j.cached.ReadCached(p, off)
}

// Lend does the same.
func (j *Journal) Lend(l *backend.Loan, off, length int64) bool {
	return j.lender != nil && j.clean(off, length) && j.lender.Lend(l, off, length)
}

// Mapped counts dirty writes as mapped and dirty trims as holes.
func (j *Journal) Mapped(off, length int64) (run int64, mapped bool, err error) {
	var dirty bool
	if run = length; length > 0 && !j.clean(off, length) {
		err = j.overlay(func(layers []core.Layer) error {
			run, dirty = length, false
			for i := 0; i < len(layers) && !dirty; i++ {
				first, _, err := j.lookUp(j.ctx, layers[i].Record, logstore.Query{View: layers[i].View, UpTo: logstore.Everything, Off: off, End: off + run})
				switch {
				case err != nil:
					return err
				case len(first) == 0:
				case first[0].Off == off:
					run, mapped, dirty = first[0].End-off, first[0].Data != nil, true
				default:
					run = first[0].Off - off
				}
			}
			return nil
		})
	}
	if err != nil || dirty {
		return run, mapped, err
	}
	if m, ok := j.disk.(backend.Mapper); ok {
		return m.Mapped(off, run)
	}
	return run, true, nil
}
