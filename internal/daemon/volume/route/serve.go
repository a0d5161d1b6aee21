package route

import (
	"context"
	"fmt"

	"github.com/cardd/cardd/internal/core/ownership"
	"github.com/cardd/cardd/internal/core/readlease"
	"github.com/cardd/cardd/internal/core/routing"
	"github.com/cardd/cardd/internal/daemon/volume/owner"
	"github.com/cardd/cardd/internal/leaf/clock"
	"github.com/cardd/cardd/target"
)

// serve answers a message from another node's Router.
func (router *Router) serve(ctx context.Context, from string, message, reply []byte) ([]byte, error) {
	if len(message) < addressSize {
		return nil, errMalformed
	}
	o, id, body := op(message[0]), [16]byte(message[1:]), message[addressSize:]
	u := unitOf(router.keeper.Known().ByID[id])
	if u == nil {
		u = unitOf(router.keeper.CatchUp(ctx).ByID[id])
	}
	switch {
	case o == opCommand || o == opReset || o == opDetach:
		r, reply, err := parseRequest(o, body, reply)
		if err != nil {
			return nil, err
		}
		result, versions := routing.Deferred, []uint64(nil)
		if u != nil {
			result, versions = u.serve(ctx, from, r)
		}
		return finishReply(reply, result, clock.Now(), r.command, versions), nil
	case u == nil:
		return nil, fmt.Errorf("node %s does not know the volume", router.keeper.Node)
	case o == opRecall && len(body) == 16:
		u.leases.recall(readlease.Extents{First: max(0, int64(be.Uint64(body))), Last: max(0, int64(be.Uint64(body[8:])))})
		return reply, nil
	case o == opProbe:
		return reply, u.Probed(len(body) == 0)
	case o == opOffer:
		h, err := ownership.DecodeHandover(body)
		if err != nil {
			return nil, err
		}
		if u.Offered(h); router.keeper.Stopping() { // in this order, so that a stop knows of every offer that was accepted
			return nil, fmt.Errorf("node %s is stopping", router.keeper.Node)
		}
		return reply, nil
	case o == opCatchUp:
		router.keeper.CatchUp(ctx)
		return reply, nil
	case o == opExpect:
		return reply, u.serveExpect(from, body)
	case o == opSibling:
		return u.serveSibling(body, reply)
	}
	return nil, errMalformed
}

// tryServe answers a forwarded read that is cached, without waiting.
func (router *Router) tryServe(from string, message, reply []byte) ([]byte, bool) {
	if len(message) < addressSize+requestHeadSize || op(message[0]) != opCommand {
		return nil, false
	}
	u := unitOf(router.keeper.Known().ByID[[16]byte(message[1:])])
	if u == nil || u.throttle.limited.Load() {
		return nil, false
	}
	r, reply, err := parseRequest(opCommand, message[addressSize:], reply)
	s := u.Stack()
	if err != nil || s == nil || s.Term != r.term || !s.Leased() || !s.Enter() {
		return nil, false
	}
	defer s.Exit()
	if kind, _, _ := r.command.Access(u.sectorSize); kind != target.AccessRead || !s.KnowsSender(from, r.epoch) || !u.serves(r) || !u.welcome(from, r) {
		return nil, false
	}
	versions := u.offerLease(s, from, r)
	if !s.Unit.TryExecute(r.command) {
		return nil, false
	}
	return finishReply(reply, routing.Executed, clock.Now(), r.command, ifGood(r.command, versions)), true
}

func (u *unit) serve(ctx context.Context, from string, r request) (routing.Verdict, []uint64) {
	s := u.Stack()
	if s == nil {
		return u.absence(), nil
	}
	if s.Term != r.term || !s.AdmitSender(from, r.epoch) || !u.serves(r) || !u.welcome(from, r) {
		return routing.Deferred, nil
	}
	versions := u.offerLease(s, from, r)
	return u.execute(ctx, s, r, false), ifGood(r.command, versions)
}

// welcome notes a forwarded command, and reports false if the volume is about
// to move to its sender instead.
func (u *unit) welcome(from string, r request) bool {
	if r.flags&flagWatchesPorts != 0 {
		u.WatchesPorts.Store(true)
	}
	kind, _, _ := r.command.Access(u.sectorSize)
	return !isTraffic(kind, r.command) || !u.Forwarded(from)
}

// offerLease comes before the read, so that any write after it recalls the lease.
func (u *unit) offerLease(s *owner.Stack, from string, r request) []uint64 {
	kind, off, length := r.command.Access(u.sectorSize)
	// Reads under a lease would escape the volume's limits.
	if r.flags&flagWantsLease == 0 || kind != target.AccessRead || u.throttle.limited.Load() ||
		off < 0 || length <= 0 || length != int64(len(r.command.DataIn)) || off > s.Chain.Size()-length {
		return nil
	}
	versions := s.Grant(from, readlease.Of(off, length))
	if !s.Unit.Quiet(r.command.Nexus.Port) {
		return nil
	}
	return versions
}

func ifGood(c *target.Command, versions []uint64) []uint64 {
	if c.Status != 0 {
		return nil
	}
	return versions
}
