package volume

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/cluster"
	"github.com/cardd/cardd/internal/daemon/layer"
)

// opened runs once a term has its layers open, before the first command or
// replay writes to them. An error keeps the volume closed.
func (v *volume) opened(s *stack) error {
	state := v.m.cluster.State()
	record, exists := v.recordIn(state)
	if !state.Upgraded() || !exists || record.Term != s.term {
		return nil
	}
	chain := state.Chain(record.Top)
	top, err := v.m.layers.Begin(record, chain[0])
	if err != nil {
		return err
	}
	stamps := stampsAtOpen(record, chain, top)
	entered := v.m.enterStamps(record, stamps)
	// The mark can follow in its own time, and so can the end of samples that no check needs.
	urgent := slices.ContainsFunc(chain, func(l catalog.Layer) bool {
		stamp, changed := stamps[l.ID]
		if stamp.Mark = l.Stamp.Mark; layer.Unmistakable(stamp) {
			stamp.Rest = l.Stamp.Rest
		}
		return changed && stamp != l.Stamp
	})
	if urgent {
		if err := <-entered; err != nil {
			return err
		}
	}
	for i, below := range chain[1:] {
		stamp, changed := stamps[below.ID]
		if changed {
			below.Stamp = stamp
		}
		if changed || i == 0 && below.ID != record.Base && below.Stamp.Cover != "" {
			v.cover(record, below)
		}
	}
	return nil
}

// stampsAtOpen decides which stamps a new term changes. What a layer looked like
// at rest ends with the first write, and the volume's former tops are covered.
func stampsAtOpen(record catalog.Volume, chain []catalog.Layer, top catalog.Stamp) map[string]catalog.Stamp {
	stamps := map[string]catalog.Stamp{chain[0].ID: top}
	for i, below := range chain[1:] {
		stamp := below.Stamp
		switch {
		case below.ID == record.Base:
			return stamps
		case !below.Sealed:
			stamp.Rest, stamp.Cover = catalog.Rest{}, chain[i].ID
		case stamp.Cover == "" && (below.Created || below.Backend == record.Origin):
			stamp.Cover = chain[i].ID
		}
		if stamp != below.Stamp {
			stamps[below.ID] = stamp
		}
	}
	return stamps
}

func (v *volume) cover(record catalog.Volume, below catalog.Layer) {
	if err := v.m.layers.Cover(record, below); err != nil {
		v.log.Warn("cannot note beside a layer that it holds old data; if the catalog is lost, do not serve it as the volume",
			zap.String("layer", below.Backend), zap.Error(err))
	}
}

// closed runs once a term's layers were flushed and closed in order. What it
// returns, if not nil, changes the catalog along with the end of the term.
func (v *volume) closed(s *stack) func(*catalog.Tx, *catalog.Volume) {
	state := v.m.cluster.State()
	record, exists := v.recordIn(state)
	top, known := state.Layers[s.layers[0].ID]
	if !state.Upgraded() || !exists || !known || record.Term != s.term {
		return nil
	}
	top.Stamp.Written = cmp.Or(s.chain.LastWrite(), top.Stamp.Written)
	stamp, err := v.m.layers.End(record, top)
	if err != nil {
		v.log.Warn("cannot describe the closed layer, so the next term takes it as after a crash", zap.Error(err))
		return nil
	}
	// A node that stops closes all its volumes at once, and waits for the queue.
	if v.m.stopping.Load() {
		v.m.enterStamps(record, map[string]catalog.Stamp{top.ID: stamp})
		return nil
	}
	return func(tx *catalog.Tx, _ *catalog.Volume) { putStamp(tx, top.ID, stamp) }
}

func putStamp(tx *catalog.Tx, id string, stamp catalog.Stamp) {
	if record, exists := tx.Layers[id]; exists && record.Stamp != stamp {
		record.Stamp = stamp
		tx.PutLayer(record)
	}
}

// Identify gives an identity to the layers of open volumes that have none: after
// an upgrade, or after a crash within a merge.
func (m *Manager) Identify() error {
	volumes := m.refresh()
	// One at a time, each volume would wait out the pause between two changes.
	var work errgroup.Group
	work.SetLimit(maxIdentifying)
	for _, v := range volumes.byName {
		record := *v.record.Load()
		stamped := volumes.state.Layers[record.Top].Stamp.Taken
		if v.readOnly || v.stack.Load() == nil || stamped && halfMerged(volumes.state, record) == nil {
			continue
		}
		work.Go(func() error {
			if !v.control.TryLock() {
				return nil
			}
			defer v.control.Unlock()
			switch s := v.stack.Load(); {
			case s == nil:
				return nil
			case stamped:
				return v.endSwap(s)
			default:
				return v.opened(s)
			}
		})
	}
	return work.Wait()
}

func halfMerged(state *catalog.State, record catalog.Volume) *catalog.Layer {
	for _, snapshot := range state.SnapshotsOf(record) {
		if state.Layers[snapshot.Layer].Merging {
			return new(state.Layers[snapshot.Layer])
		}
	}
	return nil
}

// endSwap records whichever file a merge that was cut short has left. Both read
// the same over the old chain. The caller holds v.control, so no merge swaps now.
func (v *volume) endSwap(s *stack) error {
	state := v.m.cluster.State()
	old := halfMerged(state, state.Volumes[v.name])
	if old == nil {
		return nil
	}
	now, err := v.m.layers.Accept(*old)
	if err != nil {
		return err
	}
	now.Merging, now.Stamp.Mark, now.Stamp.Cover = false, old.Stamp.Mark, old.Stamp.Cover
	return v.amend(v.m.leaseContext(), s.term, func(tx *catalog.Tx, _ *catalog.Volume) error {
		if tx.Layers[old.ID] == *old {
			tx.PutLayer(now)
		}
		return nil
	})
}

const (
	// maxStampBatch keeps one change of the catalog small.
	maxStampBatch = 1000
	// maxIdentifying is how many open volumes get their identities at once.
	maxIdentifying = 64
	// stampPause, for each volume of the cluster, lies between two changes.
	stampPause = 100 * time.Microsecond
)

// stampQueue enters the stamps of many volumes that open at once in few changes.
type stampQueue struct {
	mu      sync.Mutex
	waiting []stampRequest
	running bool
}

type stampRequest struct {
	volume catalog.Volume
	stamps map[string]catalog.Stamp
	done   chan error
}

// enterStamps stores stamps, provided that the volume's term is still the same.
func (m *Manager) enterStamps(volume catalog.Volume, stamps map[string]catalog.Stamp) <-chan error {
	q, request := &m.stamps, stampRequest{volume, stamps, make(chan error, 1)}
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.running = q.running || m.background(m.drainStamps); !q.running {
		request.done <- ErrNotHere
	} else {
		q.waiting = append(q.waiting, request)
	}
	return request.done
}

func (m *Manager) drainStamps() {
	for q := &m.stamps; ; {
		q.mu.Lock()
		batch := q.waiting[:min(len(q.waiting), maxStampBatch)]
		q.waiting, q.running = q.waiting[len(batch):], len(batch) > 0
		q.mu.Unlock()
		if len(batch) == 0 {
			return
		}
		verdicts := make([]error, len(batch))
		// The first term after an upgrade stamps a volume's whole chain.
		err := cluster.InParts(len(batch), func(from, to int) error {
			return m.updateStamps(func(tx *catalog.Tx) error {
				for i := from; i < to; i++ {
					verdicts[i] = batch[i].apply(tx)
				}
				return nil
			})
		})
		for i, request := range batch {
			request.done <- errors.Join(err, verdicts[i])
		}
		// Every node looks at every volume after a change, so a large cluster makes few.
		if err == nil && len(batch) < maxStampBatch {
			time.Sleep(time.Duration(len(m.cluster.State().Volumes)) * stampPause)
		}
	}
}

func (m *Manager) updateStamps(change func(*catalog.Tx) error) error {
	ctx, patience := m.leaseContext(), catalogTimeout
	if m.stopping.Load() {
		if !m.cluster.Quorum() {
			return cluster.ErrNoQuorum
		}
		ctx, patience = context.WithoutCancel(ctx), offerTimeout
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	return m.cluster.Update(ctx, change)
}

func (r stampRequest) apply(tx *catalog.Tx) error {
	if now := tx.Volumes[r.volume.Name]; now.ID != r.volume.ID || now.Term != r.volume.Term {
		return ErrNotHere
	}
	for id, stamp := range r.stamps {
		if id != r.volume.Top || tx.Layers[id].Stamp.Mark <= stamp.Mark { // or else the term has closed meanwhile
			putStamp(tx, id, stamp)
		}
	}
	return nil
}
