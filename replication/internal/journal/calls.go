package journal

import (
	"context"
	"crypto/cipher"
	"encoding/binary"
	"errors"
	"slices"
	"sync"
	"time"

	core "github.com/cardd/cardd/internal/core/journal"
	"github.com/cardd/cardd/internal/core/logstore"
	"github.com/cardd/cardd/internal/leaf/pagebuf"
	"github.com/cardd/cardd/replication/internal/held"
	"github.com/cardd/cardd/replication/internal/shelf"
)

type answer struct {
	result []byte
	err    error
}

func (k *Keeper) call(ctx context.Context, h Holder, request []byte) ([]byte, error) {
	return shelf.Result(k.Hosts.Call(ctx, h, request))
}

// callOne is call with a deadline of its own.
func (k *Keeper) callOne(ctx context.Context, h Holder, request []byte) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, k.timing.Holder)
	defer cancel()
	return k.call(ctx, h, request)
}

// each runs a call to every holder at once, and waits for them all.
func each(ctx context.Context, limit time.Duration, holders int, call func(ctx context.Context, holder int)) {
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	var calls sync.WaitGroup
	for i := range holders {
		if i == holders-1 {
			call(ctx, i)
		} else {
			calls.Go(func() { call(ctx, i) })
		}
	}
	calls.Wait()
}

// tell sends one request to all holders.
func (k *Keeper) tell(ctx context.Context, limit time.Duration, holders []Holder, r shelf.Request) []answer {
	r.Lasting = true
	answers, request := make([]answer, len(holders)), r.Encode(nil)
	each(ctx, limit, len(holders), func(ctx context.Context, i int) { answers[i].result, answers[i].err = k.call(ctx, holders[i], request) })
	return answers
}

// release frees a log that the catalog does not name. A holder that misses
// this is swept later, so it is not worth a long wait.
func (k *Keeper) release(ctx context.Context, r *core.Record) {
	k.tell(ctx, k.timing.Retry, r.Holders, shelf.Request{Op: shelf.Delete, ID: r.Log, A: 1})
}

// append encodes b once in each form that its holders need.
func (k *Keeper) append(ctx context.Context, a *core.Action, key cipher.AEAD) []core.Reply {
	r, b := a.Record, a.Batch
	size := int64(shelf.HeaderSize + 64)
	for _, e := range b.Changes {
		size += int64(len(e.Data)) + e.Cost()/64
	}
	const unindexed, indexed, synced = 0, 1, 2
	formOf := func(h Holder) int {
		switch {
		case !r.Indexes(h):
			return unindexed
		case a.Eager && r.Syncs(h):
			return synced
		}
		return indexed
	}
	var requests [3][]byte
	for _, h := range r.Holders {
		form := formOf(h)
		if requests[form] != nil {
			continue
		}
		buffer := pagebuf.Empty(int(size))
		defer buffer.Release() //nolint:gocritic // there are three at most
		header := shelf.Request{Op: shelf.Log, Lasting: true, Shard: shelf.AskShare, ID: r.Log, A: b.Number, B: b.Flushed}
		if form == synced {
			header.Shard |= shelf.AskSync
		} else if r.Flush == core.ToPeers {
			header.Shard |= shelf.AtRisk
		}
		if form == unindexed {
			requests[form] = appendRequest(buffer.Bytes, b, r.Log, key)
		} else {
			requests[form] = logstore.Encode(header.Encode(buffer.Bytes), b, key)
		}
	}
	replies := make([]core.Reply, len(r.Holders))
	each(ctx, k.timing.Holder, len(replies), func(ctx context.Context, i int) {
		h := r.Holders[i]
		result, err := k.call(ctx, h, requests[formOf(h)])
		replies[i] = core.Reply{Err: err, Leaving: err == nil && (len(result) == 0 || result[0] != 0)}
		if len(result) >= 9 {
			replies[i].Synced = a.Eager && len(result) == 10 && result[9] == 1
			replies[i].Share = max(1, int64(binary.BigEndian.Uint64(result[1:])))
		}
	})
	return replies
}

func (k *Keeper) sync(ctx context.Context, r *core.Record) []core.Reply {
	replies, request := make([]core.Reply, len(r.Holders)), shelf.Request{Op: shelf.Sync, Lasting: true, ID: r.Log}.Encode(nil)
	each(ctx, k.timing.Sync, len(replies), func(ctx context.Context, i int) {
		if r.Syncs(r.Holders[i]) {
			_, replies[i].Err = k.call(ctx, r.Holders[i], request)
		}
	})
	return replies
}

// seal does not wait long for a holder once another has a copy that will do,
// if commands are waiting or it seems dead. The last owner is usually one of those.
func (k *Keeper) seal(ctx context.Context, a *core.Action) []core.Reply {
	r, wanted := a.Record, max(a.Number, a.Record.Last)
	hurried, hurry := context.WithCancel(ctx)
	defer hurry()
	enough := time.AfterFunc(core.Never, hurry)
	defer enough.Stop()
	replies, candidates := make([]core.Reply, len(r.Holders)), k.Hosts.Candidates()
	each(ctx, k.timing.Holder, len(replies), func(ctx context.Context, i int) {
		h, reply := r.Holders[i], &replies[i]
		if awaited := a.Number == 0 || r.Last == 0; awaited || !slices.Contains(candidates, h) {
			var cancel func()
			ctx, cancel = context.WithCancel(ctx)
			defer cancel()
			defer context.AfterFunc(hurried, cancel)()
		}
		request := shelf.Request{Op: shelf.Survey, Lasting: true, ID: r.Log, A: a.Number, B: a.Flushed}
		if !r.Indexes(h) {
			request = shelf.Request{Op: shelf.Seal, Lasting: true, ID: r.Log}
		}
		switch result, err := k.call(ctx, h, request.Encode(nil)); {
		case err != nil:
			reply.Err = err
		case r.Indexes(h):
			reply.Summary, reply.Err = held.ParseSummary(result)
		case len(result) != 8:
			reply.Err = core.ErrForged
		default:
			reply.Last = binary.BigEndian.Uint64(result)
		}
		if reply.Synced && (wanted == 0 && reply.Condition == core.Whole || wanted != 0 && reply.Last-wanted <= 1) {
			enough.Reset(k.timing.Retry)
		}
	})
	return replies
}

func (k *Keeper) fetch(ctx context.Context, r *core.Record, h Holder, first uint64) ([]byte, error) {
	return k.callOne(ctx, h, shelf.Request{Op: shelf.Fetch, Lasting: true, ID: r.Log, A: first}.Encode(nil))
}

// mend passes batches on as they are. The holder that gives them has checked them.
func (k *Keeper) mend(ctx context.Context, a *core.Action) (next uint64, err error) {
	r, target := a.Record, a.Record.Holders[a.Holder]
	if a.Anew {
		if _, err := k.callOne(ctx, target, shelf.Request{Op: shelf.Delete, Lasting: true, ID: r.Log, A: 1}.Encode(nil)); err != nil {
			return 0, err
		}
	}
	var batches []byte
	err = core.ErrMissing
	for _, h := range k.sources(r, "") {
		if h != target && err != nil {
			batches, err = k.fetch(ctx, r, h, a.Number)
		}
	}
	rest := batches
	for next = a.Number; err == nil && len(rest) > 0 && next <= a.View.Through; next++ {
		_, rest, err = logstore.CutBatch(rest)
	}
	if err != nil {
		return 0, err
	}
	request := shelf.Request{Op: shelf.Import, Lasting: true, ID: r.Log, A: a.Number, B: a.Flushed, Data: batches[:len(batches)-len(rest)]}
	if _, err = k.callOne(ctx, target, request.Encode(nil)); errors.Is(err, shelf.ErrNoRoom) || errors.Is(err, shelf.ErrStorage) {
		k.shun(target, err)
	}
	return next, err
}

// sources lists the holders that can look up a range, best first: this node, the one named, and those that seem alive.
func (k *Keeper) sources(r *core.Record, worked string) []Holder {
	sources := slices.DeleteFunc(slices.Clone(r.Holders), func(h Holder) bool { return !r.Indexes(h) })
	var candidates []Holder
	if !slices.ContainsFunc(sources, k.isSelf) || worked != k.Self.Name {
		candidates = k.Hosts.Candidates()
	}
	rank := func(h Holder) int {
		switch {
		case k.failure(h) != nil:
			return 3
		case k.isSelf(h):
			return 0
		case h.Name == worked:
			return 1
		case slices.Contains(candidates, h):
			return 2
		}
		return 4
	}
	slices.SortStableFunc(sources, func(a, b Holder) int { return rank(a) - rank(b) })
	return sources
}
