package reshape

import (
	"context"
	"errors"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/layering"
	"github.com/cardd/cardd/internal/core/ownership"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/layer"
	"github.com/cardd/cardd/internal/daemon/volume/owner"
)

const (
	// A volume reads past the cache and takes no snapshot while its top is copied down. So a
	// top with more than smallTop is sealed and merged first, up to maxSeals times.
	smallTop, maxSeals = 64 << 20, 3
	// returnPatience is how long a command waits for that copy.
	returnPatience = 30 * time.Second
)

// Flatten copies all that a volume reads from lower layers into its top.
func (r *Reshaper) Flatten(ctx context.Context, name string, progress api.Progress) error {
	err := r.repeat(ctx, name, func(s *owner.Stack) error {
		j, end := r.track(api.KindFlatten, name, s.Layers[0].ID)
		defer end()
		return r.absorb(ctx, s, len(s.Layers)-1, func(done, total int64) {
			r.advance(j, done, total)
			progress(done, total)
		})
	})
	if errors.Is(err, backend.ErrNoSpace) { // another try would only take the room of guests
		return errors.Join(err, r.update(ctx, layering.Flatten{VolumeID: r.k.Cluster.State().Volumes[name].ID, Volume: name}))
	}
	return err
}

func (r *Reshaper) resumeFlatten(ctx context.Context, j *job) error {
	err := r.Flatten(ctx, j.volume, func(_, _ int64) {})
	if errors.Is(err, backend.ErrNoSpace) {
		r.k.Logger.Warn("a flatten was given up", zap.String("volume", j.volume), zap.Error(err))
	}
	return err
}

// absorb takes depth layers out from beneath the top. With none, it only mends the top's header.
func (r *Reshaper) absorb(ctx context.Context, s *owner.Stack, depth int, progress api.Progress) error {
	change := layering.Absorb{Layers: s.Layers, Depth: depth}
	rebase := func() error { return s.Chain.Rebase(change.Parent()) }
	if depth == 0 {
		return s.Volume.Hold(ctx, func(h *owner.Hold) error {
			if h.Stack != s {
				return layering.ErrSuperseded
			}
			if r.k.Cluster.State().Layers[s.Layers[0].ID].Misnamed {
				if err := s.Within(ctx, rebase); err != nil {
					return err
				}
			}
			return h.Amend(change)
		})
	}
	if err := r.copy(ctx, inTerm(ctx, s, s.Chain.Absorbing(depth), progress)); err != nil {
		return err
	}
	return r.reopen(ctx, s, ownership.Succession{Change: owner.Finishing{Change: change, Last: rebase}})
}

// inTerm runs each step of a pass as a command would run.
func inTerm(ctx context.Context, s *owner.Stack, pass layer.Pass, progress api.Progress) copying {
	return copying{Pass: pass, within: func(step func() error) error { return s.Within(ctx, step) }, after: func(off int64) error {
		progress(off, pass.Size())
		return nil
	}}
}

// mergeTop is merge where the upper layer is open.
func (r *Reshaper) mergeTop(ctx context.Context, j *job, m layering.Merge) error {
	v, err := r.k.Find(ctx, m.Volume)
	if err != nil {
		return err
	}
	current := func() (*owner.Stack, error) {
		s, err := v.Current(ctx)
		if err == nil && (s.Layers[0].ID != m.Upper.ID || m.Lower.ID != "" && s.Layers[0].Parent != m.Lower.ID) {
			return nil, layering.ErrSuperseded
		}
		return s, err
	}
	s, err := current()
	if err != nil {
		return err
	}
	progress := func(done, total int64) { r.advance(j, done, total) }
	if m.Lower.ID == "" {
		return r.absorb(ctx, s, 0, progress)
	}
	way, weight, err := r.choose(ctx, j, m, s.Chain.Pair())
	switch {
	case err != nil && v.Stack() != s:
		return layering.ErrSuperseded
	case err != nil:
		return err
	case way == layering.Up:
		return v.Reshape(ctx, func() error { return r.absorb(ctx, s, 1, progress) })
	case way == layering.Thin:
		return r.rework(ctx, j, m, m.Lower, way, func(w *layer.Rework) (copying, func(), error) {
			s, err := current()
			if err != nil {
				return copying{}, nil, err
			}
			return inTerm(ctx, s, w.Thinning(s.Chain.Pair()), progress), nil, nil
		})
	}
	upper, lower := s.Chain.Pair().Sizes()
	takesSealed := lower <= upper && (m.Lower.Created || m.Lower.Format == catalog.Raw)
	if weight.Upper > smallTop && takesSealed && r.countSeal(m.Lower.Backend) && r.Snapshot(ctx, m.Volume, "", "") == nil { // on a full pool it may fail
		return nil
	}
	return r.beginReturn(ctx, v, m)
}

func (r *Reshaper) countSeal(lower string) (allowed bool) {
	r.jobs.mu.Lock()
	defer r.jobs.mu.Unlock()
	r.jobs.seals[lower]++
	return r.jobs.seals[lower] <= maxSeals
}

// beginReturn unsettles the layer beneath the top, once its lock is known to be free. Reclaim does the rest.
func (r *Reshaper) beginReturn(ctx context.Context, v *owner.Volume, m layering.Merge) error {
	w, _, err := r.begin(ctx, m, m.Lower, true)
	if err != nil {
		return err
	}
	defer w.Close()
	change := layering.Return{Size: v.Record().Size, ID: catalog.NewID()}
	if err := w.Grow(change.Size); err != nil {
		return err
	}
	if change.Closed, err = w.Finish(); err != nil {
		return err
	}
	err = v.Hold(ctx, func(h *owner.Hold) error {
		return h.EndTerm(ownership.Succession{To: r.k.Node, Change: change, Reclaim: change.ID})
	})
	if err == nil {
		r.jobs.mu.Lock()
		delete(r.jobs.seals, m.Lower.Backend)
		r.jobs.mu.Unlock()
		r.awaitReturn(ctx, v.Name, time.Now().Add(returnPatience))
	}
	return err
}

// awaitReturn waits until the volume's top is not being copied down at the end of a merge.
func (r *Reshaper) awaitReturn(ctx context.Context, name string, deadline time.Time) {
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	for {
		changed, state := r.k.Cluster.Changed(), r.k.Cluster.State()
		if !layering.Returning(state, state.Volumes[name]) {
			return
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return
		}
	}
}

// holdAtRest is Keeper.Hold for work that a volume refuses during that copy.
func (r *Reshaper) holdAtRest(ctx context.Context, name string, work func(*owner.Hold) error) error {
	for deadline := time.Now().Add(returnPatience); ; {
		r.awaitReturn(ctx, name, deadline)
		overtaken := false
		err := r.k.Hold(ctx, name, func(h *owner.Hold) error {
			if overtaken = len(h.Layers) > 1 && h.Layers[1].Returning && time.Now().Before(deadline); overtaken {
				return nil
			}
			return work(h)
		})
		if !overtaken {
			return err
		}
	}
}
