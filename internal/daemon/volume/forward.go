package volume

import (
	"context"
	"errors"
	"sync"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sync/semaphore"

	"github.com/cardd/cardd/internal/daemon/peer"
	"github.com/cardd/cardd/internal/leaf/clock"
	"github.com/cardd/cardd/internal/leaf/sabotage"
	"github.com/cardd/cardd/target"
)

const (
	// These bound what one volume's forwarded commands take of the owner's memory.
	maxForwarded      = 64
	maxForwardedBytes = target.MaxTransfer
	// clockSampleAge bounds the drift between two readings of the owner's clock,
	// and clockMargin is well above that drift.
	clockSampleAge = 30 * time.Second
	clockMargin    = 100 * time.Millisecond
	// isolationLimit is longer than a takeover, so it passes only if the owner
	// is alive and out of this node's reach.
	isolationLimit = 14 * time.Second
)

var errIsolated = errors.New("this node cannot reach the volume's owner")

var buffers = sync.Pool{New: func() any { return new([]byte) }}

// ownerLink is what a node knows of its way to a volume's owner.
type ownerLink struct {
	window *semaphore.Weighted

	mu sync.Mutex
	// The owner of term read its clock before this node read its own at
	// sampledAt, so adding offset to a local time never gives a later one.
	term              uint64
	offset, sampledAt time.Duration
	// The calls to the owner of failedTerm have all failed from failedFrom to failedAt.
	failedTerm           uint64
	failedFrom, failedAt time.Duration
}

// atOwner converts a deadline to the owner's clock. Without a sample it is 0,
// which the owner refuses with a reply that brings one.
func (l *ownerLink) atOwner(term uint64, now, deadline time.Duration) time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	if term != l.term || now-l.sampledAt > clockSampleAge {
		return 0
	}
	return deadline + l.offset - clockMargin
}

func (l *ownerLink) heard(term uint64, now, ownerNow time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.term, l.offset, l.sampledAt, l.failedTerm = term, ownerNow-now, now, 0
}

// failed reports whether the owner has now been out of reach for too long.
func (l *ownerLink) failed(term uint64, now time.Duration) (isolated bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if term != l.failedTerm || now-l.failedAt > isolationLimit {
		l.failedTerm, l.failedFrom = term, now
	}
	l.failedAt = now
	return now-l.failedFrom > isolationLimit
}

// forward makes one attempt to have the owner execute a request.
func (v *volume) forward(ctx context.Context, r request) verdict {
	state := v.m.cluster.State()
	record := state.Volumes[v.name]
	if v.readOnly || record.Owner == v.m.name || !state.Owned(record) {
		return v.absence()
	}
	weight := int64(min(max(len(r.command.DataIn)+len(r.command.DataOut), maxForwardedBytes/maxForwarded), maxForwardedBytes))
	if v.link.window.Acquire(ctx, weight) != nil {
		return deferred
	}
	r.term = record.Term
	result, err := v.call(ctx, record.Owner, r)
	v.link.window.Release(weight)
	if err == nil {
		return result
	}
	if ctx.Err() == nil && v.link.failed(r.term, clock.Now()) && diskNode(state, record) == "" {
		v.fail(errIsolated)
		v.dropSessions()
	}
	if errors.Is(err, peer.ErrNotSent) || repeatable(r, v.sectorSize) {
		return deferred
	}
	// The request may still be on its way. Only once the owner would refuse it
	// may the initiator hear that it failed.
	v.log.Debug("lost a forwarded command", zap.String("owner", record.Owner), zap.Error(err))
	for changed := v.changed.wait(); v.record.Load().Term <= r.term && clock.Now() < r.deadline && v.m.life.Err() == nil; changed = v.changed.wait() {
		pause(v.m.life, changed, r.deadline-clock.Now())
	}
	return unknown
}

// repeatable reports whether executing a request twice, or late, does no harm.
func repeatable(r request, sectorSize int) bool {
	kind, _, _ := r.command.Access(sectorSize)
	return r.op == opDetach || r.op == opCommand &&
		(kind == target.AccessRead || kind == target.AccessFlush || r.command.CDB[0] == testUnitReady)
}

func (v *volume) call(ctx context.Context, owner string, r request) (verdict, error) {
	c := r.command
	if !repeatable(r, v.sectorSize) {
		ctx = v.m.life // an abort must wait for the outcome
	}
	kind, off, _ := c.Access(v.sectorSize)
	if kind == target.AccessRead && v.record.Load().Settings.Policy != "none" {
		r.flags |= flagWantsLease
	}
	if v.watchesPorts.Load() {
		r.flags |= flagWatchesPorts
	}
	asked := v.leases.request()
	r.deadline = v.link.atOwner(r.term, asked.at, r.deadline)
	if sabotage.NoFence {
		r.epoch, _ = v.m.cluster.Lease()
	}

	out, in := buffers.Get().(*[]byte), buffers.Get().(*[]byte)
	defer buffers.Put(out)
	defer buffers.Put(in)
	*out = appendRequest(appendAddress((*out)[:0], r.op, v.id), r)
	reply, err := v.m.peers.Call(ctx, owner, *out, (*in)[:0])
	if err != nil {
		return unknown, err
	}
	*in = reply
	result, ownerNow, versions, err := parseReply(reply, c)
	if err != nil {
		return unknown, err
	}
	v.link.heard(r.term, clock.Now(), ownerNow)
	if len(versions) > 0 {
		v.leases.accept(asked, r.term, versions, c.DataIn, off)
	}
	return result, nil
}

// absence is the verdict of a node that does not have the volume open.
func (v *volume) absence() verdict {
	if needsOperator(v.trouble()) {
		return offline
	}
	return deferred
}

// revoke ends node's read leases on e, by its word or else by waiting.
func (v *volume) revoke(node string, e extents, until time.Duration) {
	ctx, cancel := context.WithTimeout(context.Background(), until-clock.Now())
	defer cancel()
	message := be.AppendUint64(be.AppendUint64(appendAddress(nil, opRecall, v.id), uint64(e.first)), uint64(e.last))
	if _, err := v.m.peers.Call(ctx, node, message, nil); err != nil {
		time.Sleep(until - clock.Now())
	}
}
