package volume

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/coop"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/layer"
	"github.com/cardd/cardd/internal/leaf/clock"
	"github.com/cardd/cardd/replication"
	"github.com/cardd/cardd/target"
)

const (
	// secureLimit is how long a planned change waits for its first flush.
	secureLimit  = 20 * time.Second
	abandonLimit = time.Second
)

var errAbandoned = errors.New("this node no longer serves the volume")

// stack is a volume that is open on this node, for one term if it is writable:
// unit -> medium -> journal -> chain.
type stack struct {
	// epoch is the node lease under which term was opened.
	term, epoch uint64
	fenceKey    uint64
	layers      []catalog.Layer
	// matches is the last revision of the catalog that still described this stack.
	matches   atomic.Uint64
	signature string
	tuning    atomic.Pointer[tuning]

	gate     *gate
	unit     *target.DiskUnit
	medium   *medium
	journal  *replication.Journal // nil if read-only
	chain    *layer.Chain
	grants   *grants
	senders  *senders
	follower *follower
	// reclaiming paces the work on an unsettled layer.
	reclaiming chore
}

// tuning is the settings that a stack acts on.
type tuning struct {
	cache    coop.Options
	journal  replication.JournalOptions
	prefetch bool
}

func tuningOf(record catalog.Volume) tuning {
	settings := record.Settings
	return tuning{
		cache:    coop.Options{Policy: settings.Policy, Reliability: settings.Reliability},
		journal:  replication.JournalOptions{WriteBack: settings.Write == "back", FlushToPeers: settings.Flush == "peers"},
		prefetch: settings.Prefetch != "off",
	}
}

// openStack opens the volume as record describes it. From is what the term
// before left behind, or nil.
func (v *volume) openStack(state *catalog.State, record catalog.Volume, from *handover) (*stack, error) {
	layers, tuned := state.Chain(record.Top), tuningOf(record)
	s := &stack{
		term: record.Term, epoch: record.OwnerEpoch, layers: layers, signature: layer.Signature(layers),
		gate: newGate(), grants: &grants{now: clock.Now, revoke: v.revoke},
	}
	s.tuning.Store(&tuned)
	options := v.unitOptions()
	if from == nil {
		from = &handover{}
		options.PowerOn = !v.readOnly && !record.Clean
	}
	s.senders = &senders{epochs: from.Senders, lost: func(node string) { s.unit.DetachPort(v.m.cluster.State().Nodes[node].Port) }}

	var err error
	if v.readOnly {
		s.chain, err = v.m.layers.OpenSealed(v.m.cache, layers, record.Size, tuned.cache)
		s.medium = &medium{storage: s.chain}
	} else {
		err = v.openWritable(s, state, record, from)
		s.medium = &medium{storage: s.journal}
		options.State = from.Unit
		if options.State == nil {
			options.State = record.Reservations
		}
		options.Persist = func(reservations []byte) error { return v.persist(s.term, reservations) }
		options.BeforeChange = func() func() {
			s.grants.beginWrite(allExtents)
			return func() { s.grants.endWrite(allExtents) }
		}
	}
	if err != nil {
		return nil, err
	}
	s.follower = newFollower(clock.Now(), from.Tenure)
	s.medium.chain, s.medium.grants, s.medium.health = s.chain, s.grants, &v.health
	s.medium.owed = func() error { return v.owedFlushError(s.term) }
	s.medium.prefetcher = v.m.cache.NewPrefetcher(s.chain.Size, s.chain.Resolve)
	s.medium.prefetcher.SetAuto(tuned.prefetch)
	s.medium.onFirstRead = func() {
		isClone := slices.ContainsFunc(layers, func(l catalog.Layer) bool { return l.ID == record.Base })
		if isClone && !from.Tenure.Used && s.tuning.Load().prefetch {
			v.startProfile(s.medium.prefetcher, record.Base)
		}
	}
	if s.unit, err = target.NewDiskUnit(s.medium, options); err != nil {
		s.abandon()
		return nil, err
	}
	for _, hint := range from.Hints {
		s.medium.prefetcher.Hint(hint[0], hint[1])
	}
	if from.PortsChanged {
		s.unit.PortsChanged()
	}
	s.chain.Attend(true)
	return s, nil
}

func (v *volume) openWritable(s *stack, state *catalog.State, record catalog.Volume, from *handover) (err error) {
	started, tuned := clock.Now(), s.tuning.Load()
	writer := v.writer(state, record)
	writer.Versions = from.versionsFor(s.layers[0], v.m.layers)
	if id := v.reclaimable.Swap(nil); id != nil && len(s.layers) > 1 {
		writer.Reclaim = *id == s.layers[1].ID
	}
	if s.chain, err = v.m.layers.OpenWritable(v.m.cache, s.layers, record.Size, tuned.cache, writer); err != nil {
		return err
	}
	s.fenceKey = writer.FenceKey
	// From here on the cache may hold blocks of this term.
	v.spentTerm.Store(record.Term)
	// The read leases of a term that crashed cannot be recalled.
	if !record.Clean && from.Term == 0 && len(state.Nodes) > 1 {
		time.Sleep(started + readLeaseAtOwner - clock.Now())
	}
	if err = v.opened(s); err == nil {
		s.journal, err = v.m.bank.Journal(v.m.leaseContext(), record.ID, record.Term, s.chain, tuned.journal)
	}
	if err != nil {
		err = errors.Join(err, s.chain.Close())
		s.chain.Forget()
	}
	return err
}

func (s *stack) tune(t tuning) {
	s.tuning.Store(&t)
	s.chain.SetOptions(t.cache)
	s.medium.prefetcher.SetAuto(t.prefetch)
	if s.journal != nil {
		s.journal.SetOptions(t.journal)
	}
}

// secure stores what only this stack can. A stack closes even if that fails,
// so a planned change tries it first, while the volume can still go on. That
// also leaves little to flush while commands wait.
func (s *stack) secure(ctx context.Context) error {
	if err := s.chain.Trouble(); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, secureLimit)
	defer cancel()
	drained := make(chan error, 1)
	go func() { drained <- s.journal.Drain(ctx) }() // the stack's end ends it
	select {
	case err := <-drained:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// close ends the stack in order: commands drained, leases recalled, data
// durable. Last, if not nil, runs just before the layers close. After an error
// the stack is closed all the same. Without one, the caller of a writable stack
// must still end the chain's cache.
func (s *stack) close(last func() error) error {
	s.chain.Attend(false)
	s.gate.shut()
	<-s.gate.emptied
	s.medium.prefetcher.Close()
	if s.journal == nil {
		return s.chain.Close()
	}
	s.grants.beginWrite(allExtents)
	err := s.journal.Close()
	if err != nil {
		s.journal.Abandon()
	} else if err = s.chain.Flush(); err == nil && last != nil {
		err = last()
	}
	if err = errors.Join(err, s.chain.Close()); err != nil {
		s.chain.Forget()
	}
	return err
}

// abandon ends the stack without starting another write. Dirty data stays in
// the journal for the next owner. What is stuck ends in the background.
func (s *stack) abandon() {
	s.gate.shut()
	if s.journal != nil {
		s.chain.Cut(errAbandoned, true)
	}
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		if s.journal != nil {
			s.journal.Abandon()
		}
		<-s.gate.emptied
		s.medium.prefetcher.Close()
		_ = s.chain.Close() // the next term takes this one as crashed
		if s.journal != nil {
			s.chain.Forget()
		}
	}()
	pause(context.Background(), ended, abandonLimit)
}

func (v *volume) persist(term uint64, reservations []byte) error {
	return v.amend(v.m.leaseContext(), term, func(_ *catalog.Tx, record *catalog.Volume) error {
		record.Reservations = bytes.Clone(reservations)
		return nil
	})
}

// startProfile plays the boot profile of base, or records one if there is none.
// A short one may be only a host's probe of a new disk, so a boot can replace it.
func (v *volume) startProfile(prefetcher *coop.Prefetcher, base string) {
	key := catalog.ProfileKey(base)
	if profile := v.m.cluster.State().Blobs[key]; profile != nil && prefetcher.Play(profile) == nil && coversABoot(profile) {
		return
	}
	prefetcher.Record(func(profile []byte) {
		profile = bytes.Clone(profile)
		v.m.background(func() {
			ctx, cancel := context.WithTimeout(v.m.life, catalogTimeout)
			defer cancel()
			err := v.m.cluster.Update(ctx, func(tx *catalog.Tx) error {
				// Of clones that boot at once, the one that got furthest wins.
				if _, exists := tx.Layers[base]; exists && len(profile) > len(tx.Blobs[key]) {
					tx.PutProfile(key, profile)
				}
				return nil
			})
			if err != nil {
				v.log.Warn("cannot store the boot profile", zap.Error(err))
			}
		})
	})
}
