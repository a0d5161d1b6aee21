package owner

import (
	"context"
	"reflect"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/ownership"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/fault"
)

const catchUpTimeout = time.Second

// Index is the volumes at one revision of the catalog. It never changes.
type Index struct {
	State  *catalog.State
	ByName map[string]*Volume
	ByID   map[[16]byte]*Volume
	// deleted volumes stay here until they are closed.
	deleted    []*Volume
	hasOrphans bool
}

func (i *Index) all(yield func(*Volume) bool) {
	for _, v := range i.deleted {
		if !yield(v) {
			return
		}
	}
	for _, v := range i.ByName {
		if !yield(v) {
			return
		}
	}
}

// Known is the index as it stands. It takes no lock.
func (k *Keeper) Known() *Index { return k.index.Load() }

// CatchUp fetches changes that another node has made and this one not yet seen.
func (k *Keeper) CatchUp(ctx context.Context) *Index {
	ctx, cancel := context.WithTimeout(ctx, catchUpTimeout)
	defer cancel()
	_ = k.Cluster.Sync(ctx) // without a quorum nothing has changed
	defer k.wake()
	return k.Refresh()
}

// Find catches up first, since the node that asks may have just changed the catalog.
// It keeps to the caller's scope, since the name may have passed to another volume.
func (k *Keeper) Find(ctx context.Context, name string) (*Volume, error) {
	if v := k.CatchUp(ctx).ByName[name]; v != nil && api.CallerOf(ctx).Sees(v.Record().Settings.Labels) {
		return v, nil
	}
	return nil, fault.ErrNotHere
}

// Refresh brings the index up to the catalog that this node has.
func (k *Keeper) Refresh() *Index {
	k.indexing.Lock()
	defer k.indexing.Unlock()
	old, state := k.Known(), k.Cluster.State()
	if old.State == state {
		return old
	}
	next := &Index{State: state, ByName: make(map[string]*Volume, len(state.Volumes)), ByID: make(map[[16]byte]*Volume, len(state.Volumes))}
	for name, record := range state.Volumes {
		v := old.ByName[name]
		if v == nil || v.Record().ID != record.ID {
			var err error
			if v, err = newVolume(k, record); err != nil {
				k.Logger.Error("cannot serve the volume", zap.String("volume", name), zap.Error(err))
				continue
			}
			if renamed := old.ByID[v.ID]; renamed != nil {
				if h := ask(renamed, (*ownership.Machine).Bequeath); h != nil {
					v.Offered(h)
				}
			}
		} else if !reflect.DeepEqual(v.Record(), &record) {
			v.Front.Updated(v.record.Swap(&record))
			v.changed.Fire()
		}
		next.ByName[name], next.ByID[v.ID] = v, v
		next.hasOrphans = next.hasOrphans || !record.ReadOnly && !state.Owned(record)
	}
	for _, v := range old.deleted {
		if ask(v, (*ownership.Machine).State) != ownership.Idle {
			next.deleted = append(next.deleted, v)
		}
	}
	for _, v := range old.ByName {
		if next.ByID[v.ID] != v {
			next.deleted = append(next.deleted, v)
			v.step(ownership.Retire{})
			v.Front.Deleted()
		}
	}
	k.index.Store(next)
	return next
}
