package volume

import (
	"context"
	"errors"
	"fmt"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/leaf/clock"
)

const (
	catalogTimeout = 10 * time.Second
	offerTimeout   = 3 * time.Second
)

// ErrNotHere means that the volume is not open on this node, or was closed
// during the operation. Its owner can be asked again.
var ErrNotHere = errors.New("the volume is not open on this node")

// succession says how a term ends. Every planned change, of owner or of
// layers, is one: the stack closes in order and the next term opens afresh.
type succession struct {
	// to is the next owner, which may be this node.
	to string
	// dwell, if not 0, is how long the next owner keeps the volume at least.
	dwell time.Duration
	// announce raises the unit attention for a change of ALUA state.
	announce bool
	// last runs when no command does, before the layers close.
	last func() error
	// closed runs once they have, before the catalog changes.
	closed func() error
	// change amends the catalog together with the term.
	change func(tx *catalog.Tx, record *catalog.Volume) error
	// seals says that change seals the top layer.
	seals bool
	// manual says that an operator asked for it.
	manual bool
}

// endTerm carries out a succession. The caller holds v.control.
func (v *volume) endTerm(s *stack, next succession) error {
	if err := s.secure(v.m.leaseContext()); err != nil {
		return fmt.Errorf("flush volume %s: %w", v.name, err)
	}
	if err := v.closeStack(s, next.last); err != nil {
		return err
	}
	h, note := v.describe(s, next), v.closed(s)
	if !next.seals {
		h.Versions = s.chain.EndTerm()
	}
	v.inherited.Store(h)
	if next.closed != nil {
		if err := next.closed(); err != nil {
			if next.seals {
				h.Versions = s.chain.EndTerm()
			}
			return err
		}
	}
	if next.to != v.m.name {
		sent := *h
		sent.PortsChanged = next.announce || h.WatchesPorts
		if err := v.tell(next.to, opOffer, sent.encode()); err != nil {
			return err
		}
	}
	err := v.amend(v.m.leaseContext(), s.term, func(tx *catalog.Tx, record *catalog.Volume) error {
		node := tx.Nodes[next.to]
		if !node.Live {
			return fmt.Errorf("node %s is down", next.to)
		}
		record.Assign(node, true)
		if note != nil {
			note(tx, record)
		}
		if next.change == nil {
			return nil
		}
		return next.change(tx, record)
	})
	switch {
	case next.seals && err == nil:
		s.chain.Seal()
	case next.seals:
		h.Versions = s.chain.EndTerm()
	case err == nil && next.to != v.m.name:
		v.inherited.CompareAndSwap(h, nil)
		v.log.Info("handed the volume over", zap.String("to", next.to), zap.Uint64("term", h.Term))
		// The next owner is quicker to hear it from here than from Raft.
		v.m.background(func() { _ = v.tell(next.to, opCatchUp, nil) })
	}
	return err
}

func (v *volume) closeStack(s *stack, last func() error) error {
	v.stack.Store(nil)
	if err := s.close(last); err != nil {
		v.noteFlushFailure(s)
		return fmt.Errorf("close volume %s: %w", v.name, err)
	}
	return nil
}

// describe makes the handover of a closed stack, but for the versions.
func (v *volume) describe(s *stack, next succession) *handover {
	h := &handover{
		Format: handoverFormat, Term: s.term + 1, Top: s.layers[0].ID, Fingerprint: v.m.layers.FileFingerprint(s.layers[0]),
		Unit: s.unit.Export(), Senders: s.senders.export(), Tenure: s.follower.staying(clock.Now()),
		WatchesPorts: v.watchesPorts.Load(), Hints: s.medium.prefetcher.Unread(maxCarriedHints),
	}
	h.Senders[v.m.name], _ = v.m.cluster.Lease()
	if next.dwell > 0 {
		h.Tenure.Dwell = next.dwell
	}
	return h
}

// handOver moves the volume to another node, if that node can open it.
func (v *volume) handOver(s *stack, next succession) error {
	if err := v.askProbe(next.to, next.manual); err != nil {
		return err
	}
	return v.endTerm(s, next)
}

// handAway moves the volume to the first of the other nodes that takes it.
func (v *volume) handAway(s *stack) error {
	err := errors.New("no other node can take it")
	for _, node := range v.m.successors(v.id) {
		if err = v.handOver(s, succession{to: node}); v.stack.Load() != s {
			break
		}
	}
	return err
}

func (v *volume) askProbe(node string, manual bool) error {
	if manual {
		return v.tell(node, opProbe, nil)
	}
	return v.tell(node, opProbe, []byte{1})
}

// probe is a node's answer to whether it could serve the volume. It declines an
// automatic move for a while after a failure that a probe would not show.
func (v *volume) probe(automatic bool) error {
	state := v.m.cluster.State()
	if v.m.stopping.Load() || !v.leased() {
		return errors.New("it is stopping or has no lease")
	}
	if err := v.health.grudge(clock.Now()); err != nil && automatic {
		return err
	}
	err := v.reach(state.Chain(state.Volumes[v.name].Top))
	if steady := v.health.probed(clock.Now(), err); err == nil && !steady && automatic {
		return errors.New("it has only just got its own path back")
	}
	return err
}

// reach reports whether this node could open the layers now.
func (v *volume) reach(layers []catalog.Layer) error {
	for _, l := range layers {
		if err := v.m.layers.Stuck(l.ID); err != nil {
			return err
		}
	}
	return v.m.layers.Probe(layers)
}

func (v *volume) tell(node string, o op, body []byte) error {
	ctx, cancel := context.WithTimeout(v.m.leaseContext(), offerTimeout)
	defer cancel()
	if _, err := v.m.peers.Call(ctx, node, append(appendAddress(nil, o, v.id), body...), nil); err != nil {
		return fmt.Errorf("node %s cannot take volume %s: %w", node, v.name, err)
	}
	return nil
}

// amend changes the volume's record, provided that term is still this node's.
func (v *volume) amend(ctx context.Context, term uint64, change func(*catalog.Tx, *catalog.Volume) error) error {
	ctx, cancel := context.WithTimeout(ctx, catalogTimeout)
	defer cancel()
	return v.m.cluster.Update(ctx, func(tx *catalog.Tx) error {
		record, exists := v.recordIn(tx.State)
		if !exists || record.Term != term || record.Owner != v.m.name || !tx.Owned(record) {
			return ErrNotHere
		}
		if err := change(tx, &record); err != nil {
			return err
		}
		tx.PutVolume(record)
		return nil
	})
}

// recordIn finds this volume, and not a later one of the same name.
func (v *volume) recordIn(state *catalog.State) (catalog.Volume, bool) {
	record := state.Volumes[v.name]
	return record, record.ID == v.record.Load().ID
}
