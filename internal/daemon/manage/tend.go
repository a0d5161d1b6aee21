package manage

import (
	"context"
	"errors"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/core/catalog"
)

const (
	tendEvery = 2 * time.Second
	// sweepEvery counts rounds of tending.
	sweepEvery = 4
	// unusedGrace leaves an unused layer to the command that is removing it.
	unusedGrace = 15 * time.Second
	// stampRetry spares a layer that is out of reach, or is not the recorded one.
	stampRetry = 30 * time.Second
)

// tender is what Tend remembers between rounds.
type tender struct {
	*Service
	unusedSince, unclaimedSince, triedAt map[string]time.Time
}

// Tend does, until ctx ends, what no command is waiting for: it gives
// identities to layers that have none, and collects what crashes left behind.
func (s *Service) Tend(ctx context.Context) {
	t := tender{Service: s}
	for round := 0; ; round++ {
		select {
		case <-time.After(tendEvery):
		case <-ctx.Done():
			return
		}
		s.absent.note(s.cluster.State(), func(node catalog.Node) bool { return !node.Live })
		if !s.cluster.LeaseHeld() || !s.cluster.Quorum() {
			continue
		}
		done := make(chan error, 1)
		// Hung storage may hold a round for long, and must not delay a stop.
		go func() { done <- t.round(ctx, round%sweepEvery == 0) }()
		select {
		case err := <-done:
			if err != nil {
				s.log.Debug("some tending has to wait", zap.Error(err))
			}
		case <-ctx.Done():
			return
		}
	}
}

func (t *tender) round(ctx context.Context, sweep bool) error {
	mount, err := t.pool(ctx)
	if err == nil {
		err = t.followPool(ctx, mount, false)
	}
	t.layers.Describe()
	if t.cluster.State().Upgraded() {
		err = errors.Join(err, t.volumes.Identify(), t.stampSealed(ctx))
	}
	err = errors.Join(err, t.liftIdleBars(ctx), t.dropCloneSnapshots(ctx), t.finishEvictions(ctx))
	t.volumes.SendHome(ctx)
	err = errors.Join(err, t.collectAbandoned(ctx), t.layers.Dir.CollectOrphans(func() (*catalog.State, error) { return t.state(ctx) }))
	if sweep {
		err = errors.Join(err, t.layers.Dir.SweepLitter(t.places.Load().Dirs), t.layers.DropOldDescriptions())
	}
	return err
}

func (t *tender) stampSealed(ctx context.Context) (err error) {
	var stamped []catalog.Layer
	triedAt := map[string]time.Time{}
	for id, record := range t.cluster.State().Layers {
		if !t.layers.NeedsStamp(record) || record.DiskNode != "" && record.DiskNode != t.name {
			continue
		}
		if triedAt[id] = t.triedAt[id]; time.Since(triedAt[id]) < stampRetry || len(stamped) == maxLayerBatch || ctx.Err() != nil {
			continue
		}
		var failure error
		triedAt[id] = time.Now()
		if record.Stamp, failure = t.layers.Restamp(record); failure == nil {
			stamped = append(stamped, record)
		}
		err = errors.Join(err, failure)
	}
	if t.triedAt = triedAt; len(stamped) == 0 {
		return err
	}
	return errors.Join(err, t.update(ctx, func(tx *catalog.Tx) error {
		for _, record := range stamped {
			if now := tx.Layers[record.ID]; now.Fingerprint == record.Fingerprint && !now.Merging {
				now.Stamp.Taken, now.Stamp.Object, now.Stamp.Home, now.Stamp.Rest = true, record.Stamp.Object, record.Stamp.Home, record.Stamp.Rest
				tx.PutLayer(now)
			}
		}
		return nil
	}))
}

// collectAbandoned finishes the deletions that a crash or a lost pool cut short.
func (t *tender) collectAbandoned(ctx context.Context) error {
	if t.cluster.Leader() != t.name {
		t.unusedSince = nil
		return nil
	}
	var due []catalog.Layer
	since := map[string]time.Time{}
	for _, record := range t.cluster.State().Unused() {
		first, known := t.unusedSince[record.ID]
		if known && time.Since(first) > unusedGrace {
			due, known = append(due, record), false
		}
		if !known {
			first = time.Now()
		}
		since[record.ID] = first
	}
	t.unusedSince = since
	return t.discard(ctx, due)
}
