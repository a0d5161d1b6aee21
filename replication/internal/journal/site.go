package journal

import (
	"context"
	"crypto/cipher"
	"fmt"
	"sync"

	"github.com/cardd/cardd/backend"
	core "github.com/cardd/cardd/internal/core/journal"
	"github.com/cardd/cardd/replication/internal/records"
)

// site is a volume's way to its disk, holders and record in one term. It is the owner's core.Node.
type site struct {
	keeper *Keeper
	volume string
	term   uint64
	disk   backend.Disk
	// spoilt tells the owner of a holder's wrong bytes.
	spoilt func(log uint64, h Holder)

	logsMu sync.Mutex
	logs   map[uint64]*access
}

// access is what a site keeps for one log.
type access struct {
	key cipher.AEAD
	// syncs ends when the log is sealed, so that no flush waits on for a holder that has been given up.
	syncs    context.Context
	endSyncs context.CancelFunc
	// worked is the holder that last answered a lookup. The site's lock guards it.
	worked string
}

func (s *site) access(r *core.Record) (*access, error) {
	s.logsMu.Lock()
	defer s.logsMu.Unlock()
	if a := s.logs[r.Log]; a != nil {
		return a, nil
	}
	key, err := records.Cipher(r.Key)
	if err != nil {
		return nil, err
	}
	a := &access{key: key}
	a.syncs, a.endSyncs = context.WithCancel(context.Background())
	s.logs[r.Log] = a
	return a, nil
}

func (s *site) Propose(mode core.Mode, footing core.Footing) *core.Record {
	k := s.keeper
	holders, flush := k.choose(s.volume, mode, footing)
	if len(holders) == 0 {
		return nil
	}
	r := &core.Record{Term: s.term, Log: records.NewID(), Key: records.NewKey(), Holders: holders, Owner: k.Self.Name, Indexing: core.NodesIndex, Flush: flush}
	if k.Hosts.Older() {
		r.Indexing = core.OwnerIndexes
	}
	return r
}

func (s *site) Review(r *core.Record, mode core.Mode, footing core.Footing) (gone, better bool) {
	k := s.keeper
	if _, all := k.present(r.Holders); !all {
		return true, false
	}
	if footing == core.Stacked {
		footing = core.Bare
	}
	holders, flush := k.choose(s.volume, mode, footing)
	return false, len(holders) > len(r.Holders) && flush == r.Flush ||
		len(holders) > 0 && (flush == mode && r.Flush != mode || r.Indexing != core.NodesIndex && !k.Hosts.Older())
}

func (s *site) Spares(r *core.Record, sound []Holder) []Holder {
	return s.keeper.spares(s.volume, r, sound)
}

// perform does an action of either machine.
func (s *site) perform(ctx context.Context, a *core.Action) (r core.Result) {
	switch k := s.keeper; a.Op {
	case core.WriteThrough:
		r.Err = apply(s.disk, a.Change)
	case core.FlushDisk:
		if a.ID != 0 {
			r.Err = s.disk.Flush()
		} else {
			r.Err = settle(ctx, s.disk)
		}
	case core.Restore:
		if r.Err = applyAll(ctx, s.disk, a.Changes); r.Err == nil {
			r.Err = settle(ctx, s.disk)
		}
	case core.Mend:
		next, err := k.mend(ctx, a)
		r.Next, r.Err = int64(next), err
	case core.Accuse:
		k.Hosts.Accuse(a.Record.Holders[a.Holder])
	case core.LookUp:
		r.Record, r.Err = k.lookUp(ctx, s.volume)
	case core.Enter, core.MarkLost:
		edit := *a // or every action would escape to the heap
		if r.Err = k.update(ctx, s.volume, edit.Edit); r.Err != nil && a.Op == core.Enter {
			r.Err = fmt.Errorf("%w: %w", r.Err, backend.ErrUnavailable)
		}
	default:
		return s.performOnLog(ctx, a)
	}
	return r
}

// performOnLog is perform for the actions that need the log's access.
func (s *site) performOnLog(ctx context.Context, a *core.Action) (r core.Result) {
	log, err := s.access(a.Record)
	if err != nil {
		return failed(a, err)
	}
	switch k := s.keeper; a.Op {
	case core.Append:
		r.Replies = k.append(ctx, a, log.key)
	case core.Sync:
		defer context.AfterFunc(ctx, log.endSyncs)()
		r.Replies = k.sync(log.syncs, a.Record)
	case core.Seal:
		log.endSyncs()
		r.Replies = k.seal(ctx, a)
	case core.Destage:
		r.Next, r.Cost, r.Err = s.destage(ctx, a)
	case core.Fetch:
		h := a.Record.Holders[a.Holder]
		var p []byte
		if p, r.Err = k.fetch(ctx, a.Record, h, a.Number); r.Err == nil {
			r.Batches, r.Err = openBatches(p, a.Number, log.key, !h.Volunteer)
		}
	case core.Release:
		log.endSyncs()
		k.release(ctx, a.Record)
		s.logsMu.Lock()
		defer s.logsMu.Unlock()
		delete(s.logs, a.Record.Log)
	}
	return r
}

// failed is the result of an action that could not begin.
func failed(a *core.Action, err error) core.Result {
	r := core.Result{Err: err}
	if a.Record != nil {
		for range a.Record.Holders {
			r.Replies = append(r.Replies, core.Reply{Err: err})
		}
	}
	return r
}
