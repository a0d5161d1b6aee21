package journal

import (
	"context"
	"crypto/cipher"
	"encoding/binary"
	"fmt"

	"golang.org/x/sync/errgroup"

	"github.com/cardd/cardd/backend"
	core "github.com/cardd/cardd/internal/core/journal"
	"github.com/cardd/cardd/replication/internal/records"
)

const (
	// parallelWrites bounds one volume's writes to the disk at a time.
	parallelWrites = 32
	// keptBuffer bounds the buffer that a log keeps between batches.
	keptBuffer = 128 << 10
)

// site is a volume's way to its disk, holders and record in one term. It is the owner's core.Node.
type site struct {
	keeper *Keeper
	volume string
	term   uint64
	disk   backend.Disk
	// cipher and buffer serve the current log, which has one Append at a time.
	cipher cipher.AEAD
	buffer []byte
}

func (s *site) Propose() *core.Record {
	holders := s.keeper.choose(s.volume)
	if len(holders) == 0 {
		return nil
	}
	r := &core.Record{Term: s.term, Log: records.NewID(), Key: records.NewKey(), Holders: s.keeper.withSelf(holders), Owner: s.keeper.self.Name}
	s.cipher, _ = records.Cipher(r.Key) // the key's length is right
	return r
}

func (s *site) Review(r *core.Record) (gone, better bool) {
	holders, all := s.keeper.present(r)
	return !all, len(holders) < copies && len(s.keeper.choose(s.volume)) > len(holders)
}

func (s *site) Dirty() int64 { return s.keeper.Dirty.Load() }

func (s *site) Charge(cost int64) bool {
	if s.keeper.Dirty.Add(cost) > core.NodeBudget {
		s.Refund(cost)
		return false
	}
	return true
}

func (s *site) Refund(cost int64) { s.keeper.Dirty.Add(-cost) }

// perform does an action of either machine.
func (s *site) perform(ctx context.Context, a *core.Action) (r core.Result) {
	switch k := s.keeper; a.Op {
	case core.WriteThrough:
		r.Err = apply(s.disk, a.Change)
	case core.FlushDisk:
		r.Err = s.disk.Flush()
	case core.Destage:
		r.Err = destage(ctx, s.disk, a.Changes)
	case core.Append:
		r.Replies = s.append(ctx, a.Record, a.Batch)
	case core.Seal:
		r.Replies = k.seal(ctx, a.Record)
	case core.Fetch:
		r.Batches, r.Err = k.fetch(ctx, a.Record, a.Holder, a.Number)
	case core.Release:
		s.buffer = nil
		k.release(ctx, a.Record)
	case core.Accuse:
		k.hosts.Accuse(a.Record.Holders[a.Holder])
	case core.LookUp:
		r.Record, r.Err = k.lookUp(ctx, s.volume)
	case core.Enter, core.Erase, core.EraseReplayed, core.MarkLost:
		edited := *a // or every action would escape to the heap
		if r.Err = k.update(ctx, s.volume, edited.Edit); r.Err != nil && a.Op == core.Erase {
			r.Err = fmt.Errorf("%w: %w", r.Err, backend.ErrUnavailable)
		}
		*a = edited
	case core.Note:
		k.noteFinished(a.Record.Log)
	case core.Forget:
		k.forgetFinished(a.Record.Log)
	case core.Bequeath:
		k.noteFinished(a.Record.Log)
		k.bequeath(a.Record.Log)
	case core.KeepRemains:
		k.keepRemains(s.volume, a.Record, a.Changes)
	}
	return r
}

func (s *site) append(ctx context.Context, r *core.Record, b core.Batch) []core.Reply {
	request := appendRequest(s.buffer, b, r.Log, s.cipher)
	if cap(request) <= keptBuffer {
		s.buffer = request
	}
	replies := make([]core.Reply, len(r.Holders))
	for i, a := range s.keeper.ask(ctx, r.Holders, request) {
		replies[i] = core.Reply{Err: a.err, Leaving: a.err == nil && (len(a.result) == 0 || a.result[0] != 0)}
		if len(a.result) == 9 {
			replies[i].Share = max(1, int64(binary.BigEndian.Uint64(a.result[1:])))
		}
	}
	return replies
}

func apply(d backend.Disk, e core.Extent) error {
	if e.Data == nil {
		return d.Trim(e.Off, e.End-e.Off)
	}
	return d.Write(e.Data, e.Off)
}

// destage makes x durable on d. No two extents overlap, so order is free. It
// starts nothing once ctx has ended, and returns only when d is left alone.
func destage(ctx context.Context, d backend.Disk, x core.Extents) error {
	writes, writing := errgroup.WithContext(ctx)
	writes.SetLimit(parallelWrites)
	for len(x) > 0 && writing.Err() == nil {
		run := x[:x.Neighbours()]
		x = x[len(run):]
		writes.Go(func() error {
			e := run.Merged()
			if err := writing.Err(); err != nil {
				return err
			}
			return apply(d, e)
		})
	}
	if err := writes.Wait(); err != nil {
		return err
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	if err := d.Flush(); err != nil {
		// A file that failed a flush works again only once it is reopened.
		return fmt.Errorf("%w: %w", err, backend.ErrUnavailable)
	}
	return nil
}
