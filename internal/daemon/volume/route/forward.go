package route

import (
	"context"
	"errors"
	"io/fs"
	"slices"

	"go.uber.org/zap"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/ownership"
	"github.com/cardd/cardd/internal/core/readlease"
	"github.com/cardd/cardd/internal/core/routing"
	"github.com/cardd/cardd/internal/daemon/layer"
	"github.com/cardd/cardd/internal/daemon/peer"
	"github.com/cardd/cardd/internal/leaf/clock"
	"github.com/cardd/cardd/internal/leaf/pagebuf"
	"github.com/cardd/cardd/internal/leaf/sabotage"
	"github.com/cardd/cardd/internal/leaf/wake"
	"github.com/cardd/cardd/replication"
	"github.com/cardd/cardd/target"
)

const (
	// These bound what one volume's forwarded commands take of the owner's memory.
	maxForwarded      = 64
	maxForwardedBytes = target.MaxTransfer
)

var errIsolated = errors.New("this node cannot reach the volume's owner")

// forward makes one attempt to have the owner execute a request.
func (u *unit) forward(ctx context.Context, r request) routing.Verdict {
	state := u.keeper.Cluster.State()
	record := state.Volumes[u.Name]
	if u.ReadOnly || record.Owner == u.keeper.Node || !state.Owned(record) {
		return u.absence()
	}
	if !r.borrower.lentFor(record.Term) {
		return routing.Deferred
	}
	weight := int64(min(max(len(r.command.DataIn)+len(r.command.DataOut), maxForwardedBytes/maxForwarded), maxForwardedBytes))
	if u.window.Acquire(ctx, weight) != nil {
		return routing.Deferred
	}
	r.term = record.Term
	result, err := u.call(ctx, record.Owner, r)
	u.window.Release(weight)
	if err == nil {
		return result
	}
	if ctx.Err() == nil && u.linkFailed(r.term) && ownership.DiskNode(state, &record) == "" {
		u.Unserved(errIsolated)
		u.DropSessions()
	}
	if errors.Is(err, peer.ErrNotSent) || repeatable(r, u.sectorSize) {
		return routing.Deferred
	}
	// The request may still be on its way. Only once the owner would refuse it
	// may the initiator hear that it failed.
	u.Log.Debug("lost a forwarded command", zap.String("owner", record.Owner), zap.Error(err))
	for changed := u.Changed(); u.Record().Term <= r.term && clock.Now() < r.deadline && u.keeper.Life().Err() == nil; changed = u.Changed() {
		wake.Pause(u.keeper.Life(), changed, r.deadline-clock.Now())
	}
	return routing.Unknown
}

func (u *unit) linkFailed(term uint64) (isolated bool) {
	u.linking.Lock()
	defer u.linking.Unlock()
	return u.link.Failed(clock.Now(), term)
}

// repeatable reports whether executing a request twice, or late, does no harm.
func repeatable(r request, sectorSize int) bool {
	kind, _, _ := r.command.Access(sectorSize)
	onlyAsks := kind == target.AccessOther && len(r.command.DataIn) > 0 || r.command.CDB[0] == testUnitReady
	return r.op == opDetach || r.op == opCommand && (kind == target.AccessRead || kind == target.AccessFlush || onlyAsks)
}

func (u *unit) call(ctx context.Context, node string, r request) (routing.Verdict, error) {
	c := r.command
	if !repeatable(r, u.sectorSize) {
		ctx = u.keeper.Life() // an abort must wait for the outcome
	}
	kind, off, _ := c.Access(u.sectorSize)
	if kind == target.AccessRead && u.Record().Settings.Policy != "none" {
		r.flags |= flagWantsLease
	}
	if u.WatchesPorts.Load() {
		r.flags |= flagWatchesPorts
	}
	asked := u.leases.ask()
	u.linking.Lock()
	r.deadline = u.link.AtOwner(clock.Now(), r.term, r.deadline)
	u.linking.Unlock()
	if sabotage.NoFence {
		r.epoch, _ = u.keeper.Cluster.Lease()
	}

	out := pagebuf.Empty(addressSize + requestHeadSize + len(c.Nexus.Initiator) + len(c.DataOut))
	defer out.Release()
	reply, release, err := u.router.peers.Borrow(ctx, node, appendRequest(appendAddress(out.Bytes, r.op, u.ID), r))
	if err != nil {
		return routing.Unknown, err
	}
	defer release()
	result, ownerNow, versions, err := parseReply(reply, c)
	if err != nil {
		return routing.Unknown, err
	}
	u.linking.Lock()
	u.link.Heard(clock.Now(), r.term, ownerNow)
	u.linking.Unlock()
	if len(versions) > 0 {
		u.leases.accept(asked, r.term, versions, c.DataIn, off)
	}
	return result, nil
}

// absence is the verdict of a node that does not have the volume open.
func (u *unit) absence() routing.Verdict {
	// Waiting is unlikely to end these.
	lasting := []error{replication.ErrJournalLost, layer.ErrReplaced, backend.ErrFenced, fs.ErrNotExist, fs.ErrPermission}
	if err := u.Problem(); !ownership.MayPass(err) && slices.ContainsFunc(lasting, func(kind error) bool { return errors.Is(err, kind) }) {
		return routing.Offline
	}
	return routing.Deferred
}

func (u *unit) tell(ctx context.Context, node string, o op, body []byte) error {
	_, err := u.router.peers.Call(ctx, node, append(appendAddress(nil, o, u.ID), body...), nil)
	return err
}

func (u *unit) Recall(ctx context.Context, node string, e readlease.Extents) error {
	return u.tell(ctx, node, opRecall, be.AppendUint64(be.AppendUint64(nil, uint64(e.First)), uint64(e.Last)))
}

func (u *unit) Probe(ctx context.Context, node string, manual bool) error {
	if manual {
		return u.tell(ctx, node, opProbe, nil)
	}
	return u.tell(ctx, node, opProbe, []byte{1})
}

func (u *unit) Offer(ctx context.Context, node string, h *ownership.Handover) error {
	return u.tell(ctx, node, opOffer, h.Encode())
}

func (u *unit) Prompt(ctx context.Context, node string) error {
	return u.tell(ctx, node, opCatchUp, nil)
}
