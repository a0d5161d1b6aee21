package volume

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/cluster"
	"github.com/cardd/cardd/internal/daemon/layer"
	"github.com/cardd/cardd/internal/leaf/clock"
	"github.com/cardd/cardd/internal/leaf/sabotage"
)

const (
	// lockPatience lets a former owner that is closing its file finish.
	lockPatience = time.Second
	reclaimPause = 2 * time.Second
	// reclaimRetry is the pause after a copy down has failed, as on a full disk.
	reclaimRetry = time.Minute
)

// fenceKeys gives a node's key for locks and reservations: 32 bits for the
// cluster, then 32 for the node. Release f751552 made IDs that are not hex, and
// from them keys that clusters share. Such a cluster changes its keys once
// every node knows the new ones, and former is the old.
func fenceKeys(state *catalog.State, node string) (key, former uint64) {
	id, port := catalog.IDBytes(state.ClusterID), uint64(state.Nodes[node].Port)
	key = uint64(be.Uint32(id[:]))<<32 | port
	if _, err := hex.DecodeString(state.ClusterID); err == nil || !state.Upgraded() {
		return key, 0
	}
	sum := sha256.Sum256([]byte(state.ClusterID))
	return uint64(be.Uint32(sum[:])|1)<<32 | port, key
}

// writer says how the term of record opens its layers.
func (v *volume) writer(state *catalog.State, record catalog.Volume) layer.Writer {
	w := layer.Writer{
		Term: record.Term, Fence: !sabotage.NoFence,
		Arm: func() (func(), error) { return v.m.cluster.ArmFor(record.OwnerEpoch) },
		// An older node cannot step over a lock, so a paused owner must die to free it.
		StaysArmed: !state.Upgraded(),
		Contested:  func(layer string) bool { return v.stuckOn(layer) != "" },
	}
	if w.FenceKey, w.FormerKey = fenceKeys(state, v.m.name); record.Clean {
		w.FormerKey = 0 // no node of this cluster has left a reservation
	}
	return w
}

// mayStepOver reports whether to stop waiting for the lock of a former owner.
// A node that has always been alone has none but itself.
func (v *volume) mayStepOver(state *catalog.State, record catalog.Volume) bool {
	p := v.recentProblem()
	return state.Upgraded() && p != nil && clock.Now()-p.since >= lockPatience &&
		(len(state.Nodes) > 1 || v.m.layers.Stuck(record.Top) != nil) && len(state.Chain(record.Top)) < catalog.MaxChain
}

// stepOver gives the volume a new top, beneath which a former owner's late
// writes can hide nothing. That owner's lease has run out, or it has cut the layer loose.
func (v *volume) stepOver(state *catalog.State, record catalog.Volume) error {
	old := state.Layers[record.Top]
	top, err := v.m.layers.NewTop(v.name, old, record.Size)
	if err != nil {
		return fmt.Errorf("a former owner still has the lock on %s, and no layer can be made over it: %w", old.Backend, err)
	}
	err = v.amend(v.m.leaseContext(), record.Term, func(tx *catalog.Tx, record *catalog.Volume) error {
		if record.Top != old.ID {
			return ErrNotHere
		}
		old := tx.Layers[old.ID]
		old.Unsettled, record.Top = true, top.ID
		tx.PutLayer(old)
		tx.PutLayer(top)
		return nil
	})
	if err == nil {
		v.log.Warn("a former owner still has the lock, so writes go to a new layer until it is free", zap.String("locked", old.Backend), zap.String("layer", top.Backend))
	} else if !errors.Is(err, cluster.ErrUnknownOutcome) {
		_ = v.m.layers.Remove(top) // it is empty, and nothing names it
	}
	return err
}

func (s *stack) unsettled() bool { return len(s.layers) > 1 && s.layers[1].Unsettled }

// checkSettled refuses to share layers that a late write may still change.
func (v *volume) checkSettled(s *stack) error {
	if node := v.stuckOn(s.layers[0].ID); node != "" {
		return api.Errorf(api.ErrConflict, "it takes no snapshot while node %s has a write stuck on its way to %s; repair that host's path, or reboot it", node, s.layers[0].Backend)
	}
	if !s.unsettled() {
		return nil
	}
	return api.Errorf(api.ErrConflict, "its latest writes lie in %s, and it takes no snapshot, until a former owner's lock on %s is free; "+
		"this ends by itself once that host is back or its NFS lease has run out, or at once with `cardd volume flatten %s`",
		s.layers[0].Backend, s.layers[1].Backend, v.name)
}

// reclaim makes one attempt to bring the volume back to its unsettled layer.
func (v *volume) reclaim(s *stack) {
	select {
	case v.maintenance <- struct{}{}:
		defer func() { <-v.maintenance }()
	default:
		return
	}
	var err error
	switch {
	case s.chain.Lowering():
		err = v.lower(s)
	case v.m.layers.TryLock(s.layers[1], v.writer(v.m.cluster.State(), *v.record.Load())) == nil:
		err = v.onStack(s, func() error {
			v.reclaimable.Store(&s.layers[1].ID)
			return v.endTerm(s, succession{to: v.m.name})
		})
	}
	if err != nil && v.stack.Load() == s && v.m.life.Err() == nil {
		v.log.Warn("cannot return to the volume's own layer yet", zap.String("layer", s.layers[1].Backend), zap.Error(err))
		s.reclaiming.rest(reclaimRetry)
	}
}

// onStack runs work under v.control, if s is still the open stack.
func (v *volume) onStack(s *stack, work func() error) error {
	return v.exclusively(func(current *stack, _ catalog.Volume) error {
		if current != s {
			return errSuperseded
		}
		return work()
	})
}

// lower copies the top down while the volume serves, and leaves it unused, to be collected.
func (v *volume) lower(s *stack) error {
	s.chain.BeginLowering()
	for off := int64(0); off < s.chain.Size(); {
		err := v.within(v.m.life, s, func() (err error) {
			off, err = s.chain.Lower(off)
			return err
		})
		if err != nil {
			return err
		}
	}
	top := s.layers[0]
	err := v.onStack(s, func() error {
		return v.endTerm(s, succession{to: v.m.name, last: s.chain.FinishLowering, change: func(tx *catalog.Tx, record *catalog.Volume) error {
			if layer.Signature(tx.Chain(record.Top)) != s.signature {
				return errSuperseded
			}
			base := tx.Layers[top.Parent]
			base.Unsettled, record.Top = false, base.ID
			tx.PutLayer(base)
			return nil
		}})
	})
	if err != nil {
		return err
	}
	v.log.Info("the volume is back on its own layer", zap.String("layer", s.layers[1].Backend))
	return nil
}
