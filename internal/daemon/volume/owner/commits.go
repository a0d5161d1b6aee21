package owner

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/layering"
	"github.com/cardd/cardd/internal/core/ownership"
	"github.com/cardd/cardd/internal/daemon/cluster"
	"github.com/cardd/cardd/internal/leaf/fault"
	"github.com/cardd/cardd/internal/leaf/wake"
)

const (
	// CatalogTimeout bounds one change of the catalog.
	CatalogTimeout = 10 * time.Second
	maxBatch       = 2500
	// stampPause, for each volume of the cluster, is how long stamps wait for more
	// after a change. Every node looks at every volume after each, so a large cluster makes few.
	stampPause = 100 * time.Microsecond
)

// commits puts the edits of many volumes, as of a takeover, into few changes of the catalog.
type commits struct {
	urgent chan struct{}

	mu      sync.Mutex
	waiting []pendingEdit
	running bool
}

type pendingEdit struct {
	ownership.Edit
	done chan error
}

func (e pendingEdit) urgent() bool {
	_, stamps := e.Edit.(layering.Stamps)
	return !stamps
}

// commit queues an edit. What it returns delivers the outcome, and need not be read.
func (k *Keeper) commit(edit ownership.Edit) <-chan error {
	q, done := &k.commits, make(chan error, 1)
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.running = q.running || k.Background(k.drainCommits); !q.running {
		done <- fault.ErrNotHere
		return done
	}
	pending := pendingEdit{edit, done}
	if q.waiting = append(q.waiting, pending); pending.urgent() {
		nudge(q.urgent)
	}
	return done
}

func (q *commits) take(limit int) (batch []pendingEdit) {
	q.mu.Lock()
	defer q.mu.Unlock()
	count := min(len(q.waiting), limit)
	batch, q.waiting = q.waiting[:count], q.waiting[count:]
	select {
	case <-q.urgent:
	default:
	}
	return batch
}

func (q *commits) finished() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.running = len(q.waiting) > 0
	return !q.running
}

func (k *Keeper) drainCommits() {
	for q := &k.commits; !q.finished(); {
		batch := q.take(maxBatch)
		if err := k.commitBatch(batch); err != nil {
			k.Logger.Warn("cannot change the catalog", zap.Int("edits", len(batch)), zap.Error(err))
			if k.lastStamps(batch) && k.life.Err() == nil {
				continue // it hardly tried
			}
			// Those that waited behind it would wait as long again. They were never sent.
			for _, edit := range q.take(math.MaxInt) {
				edit.done <- cluster.ErrNoQuorum
			}
		} else if len(batch) < maxBatch {
			wake.Pause(k.life, q.urgent, time.Duration(len(k.Cluster.State().Volumes))*stampPause)
		}
	}
}

// commitBatch answers every edit, and fails if the catalog was out of reach.
func (k *Keeper) commitBatch(batch []pendingEdit) (unreachable error) {
	_ = cluster.InParts(len(batch), func(from, to int) error {
		part, verdicts := batch[from:to], make([]error, to-from)
		err := cluster.ErrNoQuorum
		if unreachable == nil {
			err = k.update(part, func(tx *catalog.Tx) error {
				for i, edit := range part {
					verdicts[i] = edit.Apply(tx)
				}
				return nil
			})
		}
		if !errors.Is(err, cluster.ErrLargeChange) {
			unreachable = cmp.Or(unreachable, err)
		} else if len(part) > 1 {
			return err
		}
		for i, edit := range part {
			edit.done <- cmp.Or(err, verdicts[i])
		}
		return nil
	})
	return unreachable
}

// lastStamps reports whether edits are only the stamps of a node that stops.
// Those outlive the keeper, but are not worth a wait.
func (k *Keeper) lastStamps(edits []pendingEdit) bool {
	return k.stopping.Load() && !slices.ContainsFunc(edits, pendingEdit.urgent)
}

func (k *Keeper) update(edits []pendingEdit, change func(*catalog.Tx) error) error {
	ctx, patience := k.leaseContext(), CatalogTimeout
	if k.lastStamps(edits) {
		if !k.Cluster.Quorum() {
			return cluster.ErrNoQuorum
		}
		ctx, patience = context.WithoutCancel(ctx), TellTimeout
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	return k.Cluster.Update(ctx, change)
}
