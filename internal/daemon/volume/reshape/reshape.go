// Package reshape changes the layers of the volumes that are open on this node,
// and reads them whole. On any other node an operation fails with fault.ErrNotHere.
package reshape

import (
	"context"
	"errors"

	"github.com/cardd/cardd/internal/core/layering"
	"github.com/cardd/cardd/internal/core/ownership"
	"github.com/cardd/cardd/internal/daemon/volume/owner"
)

// Reshaper works on the volumes of one keeper.
type Reshaper struct {
	k     *owner.Keeper
	jobs  jobs
	pacer pacer
}

// New returns the reshaper for the keeper's volumes.
func New(k *owner.Keeper) *Reshaper {
	return &Reshaper{k: k, jobs: jobs{all: map[string]*job{}, seals: map[string]int{}}}
}

// Resize grows a volume to size.
func (r *Reshaper) Resize(ctx context.Context, name string, size int64) error {
	return r.holdAtRest(ctx, name, func(h *owner.Hold) error {
		if size <= r.k.Cluster.State().Volumes[name].Size {
			return nil
		}
		if err := h.Chain.Reserve(size); err != nil {
			return err
		}
		return h.Amend(layering.Grow{Size: size})
	})
}

// repeat runs a long operation again until it gets through within one term.
func (r *Reshaper) repeat(ctx context.Context, name string, work func(*owner.Stack) error) error {
	v, err := r.k.Find(ctx, name)
	if err != nil {
		return err
	}
	return v.Reshape(ctx, func() error {
		for {
			s, err := v.Current(ctx)
			if err != nil {
				return err
			}
			if err := work(s); !errors.Is(err, layering.ErrSuperseded) {
				return err
			}
		}
	})
}

// reopen ends the term of s with next, and starts another here.
func (r *Reshaper) reopen(ctx context.Context, s *owner.Stack, next ownership.Succession) error {
	return s.Volume.Hold(ctx, func(h *owner.Hold) error {
		if next.To = r.k.Node; h.Stack != s {
			return layering.ErrSuperseded
		}
		return h.EndTerm(next)
	})
}
