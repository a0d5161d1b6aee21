package volume

import (
	"context"
	"fmt"

	"github.com/cardd/cardd/internal/leaf/clock"
	"github.com/cardd/cardd/target"
)

// Serve answers a message from another node's Manager.
func (m *Manager) Serve(ctx context.Context, from string, message, reply []byte) ([]byte, error) {
	if len(message) < addressSize {
		return nil, errMalformed
	}
	o, id, body := op(message[0]), [16]byte(message[1:]), message[addressSize:]
	v := m.index.Load().byID[id]
	if v == nil {
		m.catchUp(ctx)
		v = m.index.Load().byID[id]
	}
	switch {
	case o == opCommand || o == opReset || o == opDetach:
		r, reply, err := parseRequest(o, body, reply)
		if err != nil {
			return nil, err
		}
		result, versions := deferred, []uint64(nil)
		if v != nil {
			result, versions = v.serve(ctx, from, r)
		}
		return finishReply(reply, result, clock.Now(), r.command, versions), nil
	case v == nil:
		return nil, fmt.Errorf("node %s does not know the volume", m.name)
	case o == opRecall && len(body) == 16:
		v.leases.recall(extents{max(0, int64(be.Uint64(body))), max(0, int64(be.Uint64(body[8:])))})
		return reply, nil
	case o == opProbe:
		return reply, v.probe(len(body) > 0)
	case o == opOffer:
		return reply, v.inherit(body)
	case o == opCatchUp:
		m.catchUp(ctx)
		return reply, nil
	case o == opSibling:
		return v.serveSibling(body, reply)
	}
	return nil, errMalformed
}

// TryServe answers a forwarded read that is cached, without waiting.
func (m *Manager) TryServe(from string, message, reply []byte) ([]byte, bool) {
	if len(message) < addressSize+requestHeadSize || op(message[0]) != opCommand {
		return nil, false
	}
	v := m.index.Load().byID[[16]byte(message[1:])]
	if v == nil || v.throttle.limited.Load() {
		return nil, false
	}
	r, reply, err := parseRequest(opCommand, message[addressSize:], reply)
	s := v.stack.Load()
	if err != nil || s == nil || s.term != r.term || !v.mayServe(s) || !s.gate.enter() {
		return nil, false
	}
	defer s.gate.exit()
	if kind, _, _ := r.command.Access(v.sectorSize); kind != target.AccessRead || !s.senders.knows(from, r.epoch) || !v.welcome(s, from, r) {
		return nil, false
	}
	versions := v.offerLease(s, from, r)
	if !s.unit.TryExecute(r.command) {
		return nil, false
	}
	return finishReply(reply, executed, clock.Now(), r.command, ifGood(r.command, versions)), true
}

func (v *volume) serve(ctx context.Context, from string, r request) (verdict, []uint64) {
	s := v.stack.Load()
	if s == nil {
		return v.absence(), nil
	}
	if s.term != r.term || !s.senders.admit(from, r.epoch) || !v.welcome(s, from, r) {
		return deferred, nil
	}
	versions := v.offerLease(s, from, r)
	return v.execute(ctx, s, r, false), ifGood(r.command, versions)
}

// welcome notes a forwarded command, and reports false if the volume is about
// to move to its sender instead.
func (v *volume) welcome(s *stack, from string, r request) bool {
	if r.flags&flagWatchesPorts != 0 {
		v.watchesPorts.Store(true)
	}
	if kind, _, _ := r.command.Access(v.sectorSize); !isTraffic(kind, r.command) {
		return true
	}
	if s.follower.forwarded(clock.Now(), from, func() bool { return v.mayFollow(from) }) {
		v.m.wake()
		return false
	}
	return true
}

// offerLease comes before the read, so that any write after it recalls the lease.
func (v *volume) offerLease(s *stack, from string, r request) []uint64 {
	kind, off, length := r.command.Access(v.sectorSize)
	// Reads under a lease would escape the volume's limits.
	if r.flags&flagWantsLease == 0 || kind != target.AccessRead || v.throttle.limited.Load() ||
		off < 0 || length <= 0 || length != int64(len(r.command.DataIn)) || off > s.chain.Size()-length {
		return nil
	}
	versions := s.grants.grant(from, extentsOf(off, length), nil)
	if !s.unit.Quiet(r.command.Nexus.Port) {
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
