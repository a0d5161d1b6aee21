package reshape

import (
	"context"
	"fmt"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/core/layering"
	"github.com/cardd/cardd/internal/core/ownership"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/volume/owner"
	"github.com/cardd/cardd/internal/leaf/wake"
)

const (
	reclaimPause = 2 * time.Second
	// reclaimRetry is the pause after a copy down has failed, as on a full disk.
	reclaimRetry = time.Minute
)

// Reclaim brings a volume back to its unsettled layer, if it has one. That takes
// two terms: one waits for the layer's lock, and the next copies the top down.
func (r *Reshaper) Reclaim(s *owner.Stack) {
	if !layering.Unsettled(s.Layers) {
		return
	}
	ctx, v, base := r.k.Life(), s.Volume, zap.String("layer", s.Layers[1].Backend)
	// After a lost owner, the volume's notice says what it waits for.
	j := &job{}
	if s.Layers[1].Returning {
		var end func()
		j, end = r.track(api.KindMerge, v.Name, s.Layers[0].ID)
		defer end()
	}
	first := reclaimPause / 4
	if s.Chain.Lowering() {
		first = 0
	}
	for pause := first; wake.Pause(ctx, s.Emptied(), pause) && v.Stack() == s; {
		if pause = reclaimPause; s.Chain.Trouble() != nil {
			continue
		}
		err := v.Reshape(ctx, func() error { return r.reclaimOnce(ctx, s, j) })
		if err != nil && v.Stack() == s && ctx.Err() == nil {
			v.Log.Warn("cannot return to the volume's own layer yet", base, zap.Error(err))
			r.stall(j, fmt.Errorf("%w; until then it takes no snapshot, unless `cardd volume flatten %s` gives that up", err, v.Name))
			pause = reclaimRetry
		}
	}
}

func (r *Reshaper) reclaimOnce(ctx context.Context, s *owner.Stack, j *job) error {
	switch {
	case s.Volume.Stack() != s:
		return nil
	case s.Chain.Lowering():
	case s.TryLockBeneath() == nil:
		return r.reopen(ctx, s, ownership.Succession{Reclaim: s.Layers[1].ID})
	default:
		r.stall(j, fmt.Errorf("the lock on %s is not free", s.Layers[1].Backend))
		return nil
	}
	c := inTerm(ctx, s, s.Chain.BeginLowering(), func(done, total int64) { r.advance(j, done, total) })
	c.urgent = !s.Layers[1].Returning
	change := layering.Uncover{Layers: s.Layers}
	err := r.copy(ctx, c)
	if err == nil {
		change.Claimed, err = r.k.Layers.ClaimedCover(s.Layers[1])
	}
	if err == nil {
		err = r.reopen(ctx, s, ownership.Succession{Change: owner.Finishing{Change: change, Last: s.Chain.FinishLowering}})
	}
	if err == nil {
		s.Volume.Log.Info("the volume is back on its own layer", zap.String("layer", s.Layers[1].Backend))
	}
	return err
}
