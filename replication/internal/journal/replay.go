package journal

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"

	"go.uber.org/zap"

	core "github.com/cardd/cardd/internal/core/journal"
	"github.com/cardd/cardd/replication/internal/records"
	"github.com/cardd/cardd/replication/internal/shelf"
)

// replay runs a core.Replay to its end.
func (s *site) replay(ctx context.Context) error {
	log, extents := s.keeper.log, 0
	replay, actions := core.NewReplay(s.term)
	for {
		a := actions[0]
		switch {
		case a.Op == core.Done:
			return a.Err
		case a.Op == core.Destage:
			extents = len(a.Changes)
		case a.Op == core.Release && a.Err != nil:
			log.Warn("going on without the journal, as the operator accepted", zap.String("volume", s.volume), zap.Error(a.Err))
		case a.Op == core.Release:
			log.Info("replayed the journal", zap.String("volume", s.volume), zap.Int("extents", extents))
		}
		r := s.perform(ctx, &a)
		switch {
		// A call that this node cut short says nothing about the holder.
		case ctx.Err() != nil && (a.Op == core.Seal || a.Op == core.Fetch):
			return ctx.Err()
		case a.Op.Answered():
			actions = replay.Answer(&a, r)
		default:
			actions = actions[1:]
		}
	}
}

func (k *Keeper) lookUp(ctx context.Context, volume string) (*core.Record, error) {
	if err := errors.Join(k.store.Sync(ctx), k.Tidy(ctx)); err != nil {
		return nil, fmt.Errorf("looking for an unfinished journal: %w", err)
	}
	return records.Get[core.Record](k.store, recordPrefix+volume)
}

func (k *Keeper) seal(ctx context.Context, r *core.Record) []core.Reply {
	replies := make([]core.Reply, len(r.Holders))
	for i, a := range k.ask(ctx, r.Holders, shelf.Request{Op: shelf.Seal, Lasting: true, ID: r.Log}.Encode(nil)) {
		switch {
		case a.err != nil:
			replies[i].Err = a.err
		case len(a.result) != 8:
			replies[i].Err = core.ErrForged
		default:
			replies[i].Last = binary.BigEndian.Uint64(a.result)
		}
	}
	return replies
}

func (k *Keeper) fetch(ctx context.Context, r *core.Record, holder int, first uint64) ([]core.Batch, error) {
	key, err := records.Cipher(r.Key)
	if err != nil {
		return nil, err
	}
	a := k.ask(ctx, r.Holders[holder:][:1], shelf.Request{Op: shelf.Fetch, Lasting: true, ID: r.Log, A: first}.Encode(nil))[0]
	if a.err != nil {
		return nil, a.err
	}
	return openBatches(a.result, first, key)
}
