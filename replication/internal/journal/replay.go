package journal

import (
	"context"
	"errors"
	"fmt"

	"go.uber.org/zap"

	"github.com/cardd/cardd/backend"
	core "github.com/cardd/cardd/internal/core/journal"
)

// replay runs a core.Replay to its end.
func (s *site) replay(ctx context.Context) (*core.Replay, error) {
	log := s.keeper.Log.With(zap.String("volume", s.volume))
	replay, actions := core.NewReplay(s.term)
	for {
		a := actions[0]
		switch {
		case a.Op == core.Done && errors.Is(a.Err, core.ErrLoading):
			return nil, fmt.Errorf("%w: %w", a.Err, backend.ErrUnavailable)
		case a.Op == core.Done && a.Err == nil && replay.GivenUp() != nil:
			log.Warn("going on with what is left of the journal, as the operator accepted", zap.Error(replay.GivenUp()))
			return replay, nil
		case a.Op == core.Done:
			return replay, a.Err
		case a.Op == core.Enter:
			log.Info("taking the journal over", zap.Int("logs", len(a.Record.Logs())))
		}
		r := s.perform(ctx, &a)
		switch {
		// A call that this node cut short says nothing about the holder.
		case ctx.Err() != nil && (a.Op == core.Seal || a.Op == core.Fetch):
			return nil, ctx.Err()
		case a.Op.Answered():
			actions = replay.Answer(&a, r)
		default:
			actions = actions[1:]
		}
	}
}
