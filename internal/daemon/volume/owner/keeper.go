// Package owner does the I/O of ownership. Each Volume feeds events to an
// ownership.Machine and carries out its actions, and while the volume is open
// here it has a Stack: a SCSI unit and all that lies beneath it.
package owner

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/coop"
	"github.com/cardd/cardd/internal/core/ownership"
	"github.com/cardd/cardd/internal/daemon/cluster"
	"github.com/cardd/cardd/internal/daemon/layer"
	"github.com/cardd/cardd/internal/leaf/sabotage"
	"github.com/cardd/cardd/internal/leaf/wake"
	"github.com/cardd/cardd/replication"
)

const (
	tick = 100 * time.Millisecond
	// tickPerVolume slows the rounds of a large cluster, where each costs more.
	tickPerVolume = 100 * time.Microsecond
)

// ErrNoLease is why a node serves no writable volume.
var ErrNoLease = errors.New("this node has no lease from the cluster, so it serves no writable volume")

// Config is what a Keeper works with.
type Config struct {
	Node, DataDir string
	// Portal is what discovery reports for this node; empty means the address that the client reached.
	Portal  string
	Cluster *cluster.Cluster
	Cache   *coop.Cache
	Layers  *layer.Store
	Bank    *replication.Bank
	Logger  *zap.Logger
}

// Fronts is the side of a node that initiators see.
type Fronts interface {
	NewFront(*Volume) (Front, error)
	// Attached names the volumes that have sessions here.
	Attached() map[string]bool
	// DropWriters ends the sessions of all but read-only volumes.
	DropWriters()
}

// Keeper has this node's Volume for each of the catalog's.
type Keeper struct {
	Config
	fronts Fronts
	onOpen func(*Stack)

	index    atomic.Pointer[Index]
	indexing sync.Mutex
	attached atomic.Pointer[map[string]bool]
	woken    chan struct{}
	commits  commits
	usage    usage
	// savedHung stops the search for saved handovers in a data_dir that hangs.
	savedHung atomic.Bool
	stopping  atomic.Bool
	scarcity  atomic.Pointer[scarcity]

	life     context.Context
	end      context.CancelFunc
	tasks    sync.WaitGroup
	mu       sync.Mutex
	lease    context.Context // ends when the node's lease lapses
	endLease context.CancelFunc
}

// NewKeeper returns a keeper that does nothing until Run.
func NewKeeper(c Config) *Keeper {
	k := &Keeper{Config: c, woken: make(chan struct{}, 1), commits: commits{urgent: make(chan struct{}, 1)}}
	k.life, k.end = context.WithCancel(context.Background())
	k.lease, k.endLease = context.WithCancel(k.life)
	k.index.Store(&Index{})
	k.attached.Store(new(map[string]bool))
	return k
}

// Run begins to follow the catalog. OnOpen runs in the background for each stack that starts to serve.
func (k *Keeper) Run(fronts Fronts, onOpen func(*Stack)) {
	k.fronts, k.onOpen = fronts, onOpen
	k.Cluster.OnLapse(k.lapse)
	k.Cluster.KeepLifelines(k.Layers.Pool.Locate)
	k.Background(k.tickVolumes)
	k.Background(k.sampleTraffic)
	k.Background(k.watchUsage)
	k.Background(func() {
		for wake.Pause(k.life, nil, layer.WatchInterval) {
			k.Layers.Watch()
		}
	})
}

// Life ends when the keeper has stopped.
func (k *Keeper) Life() context.Context { return k.life }

// Background runs work unless the keeper has stopped, and makes Stop wait for it.
func (k *Keeper) Background(work func()) (started bool) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.life.Err() != nil {
		return false
	}
	k.tasks.Go(work)
	return true
}

func (k *Keeper) leaseContext() context.Context {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.lease
}

func (k *Keeper) wake() { nudge(k.woken) }

func nudge(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

func (k *Keeper) tickVolumes() {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for {
		changed := k.Cluster.Changed()
		volumes := k.Refresh()
		ticker.Reset(max(tick, time.Duration(len(volumes.ByName))*tickPerVolume))
		if volumes.hasOrphans {
			k.attached.Store(new(k.fronts.Attached()))
		}
		for v := range volumes.all {
			v.step(ownership.Tick{})
		}
		select {
		case <-changed:
		case <-k.woken:
		case <-ticker.C:
		case <-k.life.Done():
			return
		}
	}
}

// lapse runs when the node's lease has ended. No write starts once it returns.
// If one is still on its way a second later, the kill timer fires.
func (k *Keeper) lapse() {
	if sabotage.NoFence {
		return
	}
	k.mu.Lock()
	k.endLease()
	k.mu.Unlock()
	k.fronts.DropWriters()
	k.Layers.CutWriters(ErrNoLease)
	k.mu.Lock()
	defer k.mu.Unlock()
	k.lease, k.endLease = context.WithCancel(k.life)
	k.wake()
}

// Unreached lists the volumes that went to other nodes since this one cannot reach their storage.
func (k *Keeper) Unreached() (faults []error) {
	for _, v := range k.Known().ByName {
		if why := ask(v, (*ownership.Machine).Away); why != nil {
			faults = append(faults, fmt.Errorf("it cannot reach the storage of volume %s: %w", v.Name, why))
		}
	}
	return faults
}

// Ready is nil once the node has a lease, and has tried each volume that is its
// to open. One that it cannot serve is that volume's fault, not the node's.
func (k *Keeper) Ready() error {
	volumes := k.Refresh()
	for _, v := range volumes.ByName {
		record := v.Record()
		only := ownership.DiskNode(volumes.State, record)
		elsewhere := only != "" && only != k.Node || record.Owner != k.Node && volumes.State.Owned(*record)
		switch {
		case !v.Leased():
			return ErrNoLease
		case v.Stack() == nil && v.Problem() == nil && (v.ReadOnly || !elsewhere):
			return fmt.Errorf("volume %s is not open yet", v.Name)
		}
	}
	return nil
}
