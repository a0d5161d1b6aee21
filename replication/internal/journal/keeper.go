// Package journal does the I/O for the write-back state machines of
// internal/core/journal, which has the rules that keep data safe. It also
// chooses holders, and encrypts what they get.
package journal

import (
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"sync"
	"sync/atomic"

	"go.uber.org/zap"

	core "github.com/cardd/cardd/internal/core/journal"
	"github.com/cardd/cardd/replication/internal/records"
)

const recordPrefix = "journal/"

// Holder is a node or volunteer that keeps logs.
type Holder = core.Holder

// ErrLost means that no holder can supply a volume's log.
var ErrLost = core.ErrLost

// Hosts reaches holders. Only Call may block.
type Hosts interface {
	// Candidates lists the holders fit for a log now, never this node.
	Candidates() []Holder
	// Alone reports whether the cluster has no other node, and Older whether one may be of release f751552.
	Alone() bool
	Older() bool
	// Call sends a shelf request and returns the reply.
	Call(ctx context.Context, h Holder, request []byte) ([]byte, error)
	// Clean reports whether this node has the log, and it surely has nothing from off to end.
	Clean(log uint64, v core.View, off, end int64) bool
	// Accuse reports that h returned wrong bytes.
	Accuse(h Holder)
}

// Config is what a Keeper works with.
type Config struct {
	Store records.Store
	Hosts Hosts
	Self  Holder
	// Durable says that this node's copies outlast its process.
	Durable bool
	// Dir may have notes of finished logs.
	Dir string
	Log *zap.Logger
}

// Keeper is what the journals of one node share.
type Keeper struct {
	Config
	timing core.Timing
	seed   maphash.Seed

	// Dirty is the sum of the volumes' dirty bytes; the others only grow.
	Dirty               atomic.Int64
	Journaled, Destaged atomic.Uint64
	// destaging is the memory that dirty data takes on its way to the disks.
	destaging atomic.Int64

	mu sync.Mutex
	// shunned holders failed, and are passed over until they answer Probe.
	shunned map[Holder]error
	// finished logs wait for Tidy.
	finished []uint64
}

// NewKeeper returns the keeper for a node.
func NewKeeper(c Config) *Keeper {
	return &Keeper{Config: c, finished: finishedIn(c.Dir), seed: maphash.MakeSeed(), shunned: map[Holder]error{}, timing: core.DefaultTiming()}
}

func (k *Keeper) update(ctx context.Context, volume string, change func(old *core.Record) (*core.Record, error)) error {
	ctx, cancel := context.WithTimeout(ctx, k.timing.Catalog)
	defer cancel()
	return records.Update(ctx, k.Store, recordPrefix+volume, change)
}

func (k *Keeper) lookUp(ctx context.Context, volume string) (*core.Record, error) {
	if err := errors.Join(k.Store.Sync(ctx), k.Tidy(ctx)); err != nil {
		return nil, fmt.Errorf("looking for an unfinished journal: %w", err)
	}
	return records.Get[core.Record](k.Store, recordPrefix+volume)
}

// AcceptLoss lets the volume's next owner go on without a log that is lost.
func (k *Keeper) AcceptLoss(ctx context.Context, volume string) error {
	err := k.update(ctx, volume, core.AcceptLoss)
	if errors.Is(err, core.ErrNotLost) {
		return fmt.Errorf("%w: %w", records.ErrInvalid, err)
	}
	return err
}

// Drop discards the logs of a volume that no longer exists.
func (k *Keeper) Drop(ctx context.Context, volume string) error {
	var dropped *core.Record
	err := k.update(ctx, volume, func(r *core.Record) (*core.Record, error) {
		dropped = r
		return nil, nil
	})
	if err == nil {
		for _, log := range dropped.Logs() {
			k.release(ctx, log)
		}
	}
	return err
}

// Unfinished reports whether the catalog names a log for the volume.
func (k *Keeper) Unfinished(volume string) bool { return len(k.Store.Get(recordPrefix+volume)) > 0 }

// AddLive adds to ids every log that the catalog names, and its remains.
func (k *Keeper) AddLive(ids map[uint64]bool) error {
	for _, key := range k.Store.Keys(recordPrefix) {
		r, err := records.Get[core.Record](k.Store, key)
		if err != nil {
			return err
		}
		for _, log := range r.Logs() {
			ids[log.Log], ids[log.Remains().Log] = true, true
		}
	}
	return nil
}
