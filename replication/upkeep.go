package replication

import (
	"context"
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/replication/internal/journal"
	"github.com/cardd/cardd/replication/internal/shelf"
)

const (
	upkeepTime = 250 * time.Millisecond
	// orphanTime is how long something lasting may go unwritten, and unnamed
	// in the store, before it is freed. Its record is long due by then.
	orphanTime = 10 * time.Minute
	sweepTime  = time.Minute
)

func (b *Bank) startUpkeep() {
	b.workers.Go(func() { b.tier.Run(b.ctx) })
	b.every(upkeepTime, "checking tokens", func(context.Context) error {
		b.volunteers.Enforce()
		return nil
	})
	b.every(upkeepTime, "probing journal holders", func(ctx context.Context) error {
		b.journals.Probe(ctx)
		return nil
	})
	b.every(upkeepTime, "tending the journal's file", func(context.Context) error { return b.held.Tend() })
	b.every(upkeepTime, "erasing finished journals", b.journals.Tidy)
	b.every(upkeepTime, "keeping the ledger", b.volunteers.Reconcile)
	b.every(sweepTime, "freeing orphans", func(ctx context.Context) error { return b.sweep(ctx, orphanTime, b.isClerk()) })

	var seen uint64
	var seenAt time.Time
	b.every(upkeepTime, "repairing buffers", func(ctx context.Context) error {
		epoch := b.volunteers.Epoch()
		if !b.isClerk() || !b.volunteers.Settled() || epoch == seen && time.Since(seenAt) < sweepTime {
			return nil
		}
		err := b.buffers.Repair(ctx)
		if err == nil {
			seen, seenAt = epoch, time.Now()
		}
		return err
	})
}

// every repeats a chore, more slowly while it fails.
func (b *Bank) every(pause time.Duration, name string, chore func(context.Context) error) {
	b.workers.Go(func() {
		for next := pause; ; {
			select {
			case <-b.ctx.Done():
				return
			case <-time.After(next):
			}
			if err := chore(b.ctx); err != nil {
				b.config.Logger.Debug("the bank's upkeep failed", zap.String("while", name), zap.Error(err))
				next = min(2*next, 8*pause)
			} else {
				next = pause
			}
		}
	})
}

// isClerk reports whether this node does the chores that one does for all. Two
// clerks at once only waste work.
func (b *Bank) isClerk() bool {
	nodes := *b.nodes.Load()
	listed := slices.ContainsFunc(nodes, func(n Node) bool { return n.Name == b.config.Node })
	return len(nodes) == 0 || listed && !slices.ContainsFunc(nodes, func(n Node) bool { return n.Name < b.config.Node })
}

// sweep frees the journals and buffers whose record was never written, or
// whose holders missed the word that it is gone.
func (b *Bank) sweep(ctx context.Context, idle time.Duration, volunteersToo bool) error {
	ctx, cancel := context.WithTimeout(ctx, sweepTime)
	defer cancel()
	hosts := []journal.Holder{{Name: b.config.Node}}
	for _, v := range b.volunteers.Present() {
		if volunteersToo && !v.Stalled() {
			hosts = append(hosts, journal.Holder{Name: v.Name, Volunteer: true})
		}
	}
	var live map[uint64]bool
	for _, h := range hosts {
		ids, _ := shelf.Result(holders{b}.Call(ctx, h, shelf.Request{Op: shelf.List, A: uint64(idle.Seconds())}.Encode(nil)))
		if len(ids) > 0 && live == nil {
			live = map[uint64]bool{}
			if err := errors.Join(b.config.Store.Sync(ctx), b.journals.AddLive(live), b.buffers.AddLive(live)); err != nil {
				return err
			}
		}
		for ; len(ids) >= 8; ids = ids[8:] {
			if id := binary.BigEndian.Uint64(ids); !live[id] {
				if _, err := (holders{b}).Call(ctx, h, shelf.Request{Op: shelf.Delete, Lasting: true, ID: id, A: 1}.Encode(nil)); err != nil {
					break
				}
			}
		}
	}
	return nil
}
