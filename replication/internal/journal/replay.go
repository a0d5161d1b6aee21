package journal

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"strings"

	"go.uber.org/zap"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/replication/internal/records"
	"github.com/cardd/cardd/replication/internal/shelf"
)

// ErrLost means that no holder can supply a volume's log.
var ErrLost = errors.New("the write-back journal is lost")

var errSuperseded = fmt.Errorf("a later owner has taken over the journal: %w", backend.ErrFenced)

// replay finishes the log that the catalog names for a volume, if any. It can
// be cut short and repeated at any point: it writes only the log's net effect,
// and nobody reads the disk before the record is gone.
func (k *Keeper) replay(ctx context.Context, volume string, term uint64, d backend.Disk) error {
	if err := errors.Join(k.store.Sync(ctx), k.Tidy(ctx)); err != nil {
		return fmt.Errorf("looking for an unfinished journal: %w", err)
	}
	r, err := records.Get[record](k.store, recordPrefix+volume)
	if r == nil {
		return err
	}
	if r.Term > term {
		return errSuperseded
	}
	changes, lost := k.retrieve(ctx, r)
	if lost != nil && r.Owner != "" {
		if remains, err := k.retrieve(ctx, r.remains()); err == nil {
			changes, lost = remains, nil
		}
	}
	switch {
	case ctx.Err() != nil:
		return ctx.Err()
	case lost != nil && !r.Accepted:
		return k.markLost(ctx, volume, r, lost)
	case lost != nil:
		// Part of a log is never replayed: the disk may be ahead of it.
		k.log.Warn("going on without the journal, as the operator accepted", zap.String("volume", volume), zap.Error(lost))
	}
	if err := changes.destage(ctx, d); err != nil {
		return fmt.Errorf("replaying the journal: %w", err)
	}
	err = k.update(ctx, volume, func(now *record) (*record, error) {
		if now != nil && now.Log != r.Log {
			return nil, errSuperseded
		}
		return nil, nil
	})
	if err != nil {
		return fmt.Errorf("recording the journal's replay: %w", err)
	}
	k.release(ctx, r)
	k.log.Info("replayed the journal", zap.String("volume", volume), zap.Int("extents", len(changes)))
	return nil
}

// markLost notes the loss, so that an operator can accept it, and returns it.
func (k *Keeper) markLost(ctx context.Context, volume string, r *record, lost error) error {
	if r.Lost {
		return lost
	}
	err := k.update(ctx, volume, func(now *record) (*record, error) {
		if now != nil && now.Log == r.Log {
			now.Lost = true
		}
		return now, nil
	})
	if err != nil {
		return fmt.Errorf("recording that the journal is out of reach: %w", err)
	}
	return lost
}

// retrieve seals a log and returns its net effect, from the holder that has most.
func (k *Keeper) retrieve(ctx context.Context, r *record) (extents, error) {
	type copyOf struct {
		holder Holder
		last   uint64
	}
	var sealed []copyOf
	var reasons []string
	failed := func(h Holder, err error) {
		switch {
		case errors.Is(err, errForged):
			k.hosts.Accuse(h)
		case errors.Is(err, shelf.ErrMissing):
			err = errors.New("it restarted and no longer has the journal")
		}
		reasons = append(reasons, fmt.Sprintf("holder %s: %v", h.Name, err))
	}
	for i, a := range k.ask(ctx, r.Holders, shelf.Request{Op: shelf.Seal, Lasting: true, ID: r.Log}.Encode(nil)) {
		switch {
		case a.err != nil:
			failed(r.Holders[i], a.err)
		case len(a.result) != 8:
			failed(r.Holders[i], errForged)
		default:
			sealed = append(sealed, copyOf{r.Holders[i], binary.BigEndian.Uint64(a.result)})
		}
	}
	slices.SortStableFunc(sealed, func(a, b copyOf) int { return cmp.Compare(b.last, a.last) })
	var proven uint64
	for _, c := range sealed {
		// Honest copies differ by at most the one batch that was in flight.
		if c.last+1 < proven {
			failed(c.holder, errForged)
			continue
		}
		changes, err := k.readCopy(ctx, r, c.holder, c.last, &proven)
		if err == nil {
			return changes, nil
		}
		failed(c.holder, err)
	}
	return nil, fmt.Errorf("%w (%s): bring a holder back, or give up the latest writes with `cardd volume recover NAME --accept-loss`",
		ErrLost, strings.Join(reasons, "; "))
}

// readCopy reads one holder's log. It raises proven to last once that batch
// turns out to be genuine.
func (k *Keeper) readCopy(ctx context.Context, r *record, h Holder, last uint64, proven *uint64) (extents, error) {
	key, err := records.Cipher(r.Key)
	if err != nil {
		return nil, err
	}
	fetch := func(first uint64) ([]batch, error) {
		a := k.ask(ctx, []Holder{h}, shelf.Request{Op: shelf.Fetch, Lasting: true, ID: r.Log, A: first}.Encode(nil))[0]
		if a.err != nil {
			return nil, a.err
		}
		return openBatches(a.result, first, key)
	}
	// Where to start comes from the last batch, not from the holder's word.
	tail, err := fetch(last)
	if err != nil {
		return nil, err
	}
	if r.isRemains && len(tail[0].changes) > 0 {
		return nil, errPartial
	}
	*proven = max(*proven, last)
	var changes extents
	for next := tail[0].flushed + 1; next <= last; {
		batches, err := fetch(next)
		if err != nil {
			return nil, err
		}
		for _, b := range batches {
			for _, e := range b.changes {
				changes = changes.with(e)
			}
		}
		next += uint64(len(batches))
	}
	return changes, nil
}

// AcceptLoss lets the volume's next owner go on without a log that is lost. It
// cannot be given in advance, or a later loss would be silent.
func (k *Keeper) AcceptLoss(ctx context.Context, volume string) error {
	return k.update(ctx, volume, func(r *record) (*record, error) {
		if r == nil {
			return nil, nil
		}
		if !r.Lost {
			return nil, fmt.Errorf("%w: the volume's journal is not lost", records.ErrInvalid)
		}
		r.Accepted = true
		return r, nil
	})
}

// Drop discards the log of a volume that no longer exists.
func (k *Keeper) Drop(ctx context.Context, volume string) error {
	var dropped *record
	err := k.update(ctx, volume, func(r *record) (*record, error) {
		dropped = r
		return nil, nil
	})
	if err == nil && dropped != nil {
		k.release(ctx, dropped)
	}
	return err
}
