package volume

import (
	"context"
	"reflect"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/coop"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/cluster"
	"github.com/cardd/cardd/internal/daemon/layer"
	"github.com/cardd/cardd/internal/daemon/peer"
	"github.com/cardd/cardd/internal/leaf/sabotage"
	"github.com/cardd/cardd/replication"
	"github.com/cardd/cardd/target"
)

const (
	tick = 100 * time.Millisecond
	// tickPerVolume slows the rounds of a large cluster, where each costs more.
	tickPerVolume  = 100 * time.Microsecond
	catchUpTimeout = time.Second
)

// Config is what a Manager works with.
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

// Sessions is the iSCSI server that logs initiators in to the volumes.
type Sessions interface {
	Sessions() []target.Session
	Drop(match func(target.Session) bool)
}

// Manager serves all the catalog's volumes on one node.
type Manager struct {
	name, dataDir, portal string
	cluster               *cluster.Cluster
	peers                 peer.Channel
	cache                 *coop.Cache
	layers                *layer.Store
	bank                  *replication.Bank
	sessions              Sessions
	log                   *zap.Logger

	index    atomic.Pointer[index]
	indexing sync.Mutex
	woken    chan struct{}
	claims   claims
	stamps   stampQueue
	// savedHung stops the search for saved handovers in a data_dir that hangs.
	savedHung atomic.Bool
	complete  atomic.Bool // the config's volumes are all in the catalog
	stopping  atomic.Bool
	faults    atomic.Pointer[[]string]
	life      context.Context
	end       context.CancelFunc
	tasks     sync.WaitGroup
	mu        sync.Mutex
	lease     context.Context // ends when the node's lease lapses
	endLease  context.CancelFunc
}

// index is the volumes at one revision of the catalog. It never changes.
type index struct {
	state  *catalog.State
	byName map[string]*volume
	byID   map[[16]byte]*volume
	// deleted volumes stay here until they are closed.
	deleted []*volume
}

// NewManager returns a manager that does nothing until Start.
func NewManager(c Config) *Manager {
	m := &Manager{
		name: c.Node, dataDir: c.DataDir, portal: c.Portal, cluster: c.Cluster, peers: c.Cluster.Peers().Channel(peer.ServiceVolume).Elastic(),
		cache: c.Cache, layers: c.Layers, bank: c.Bank, log: c.Logger, woken: make(chan struct{}, 1),
	}
	m.life, m.end = context.WithCancel(context.Background())
	m.lease, m.endLease = context.WithCancel(m.life)
	m.index.Store(&index{})
	return m
}

// Start begins to follow the catalog.
func (m *Manager) Start(sessions Sessions) {
	m.sessions = sessions
	m.cluster.OnLapse(m.lapse)
	m.cluster.Peers().Handle(peer.ServiceVolume, m.Serve, m.TryServe)
	m.background(m.run)
	m.background(m.watch)
}

// SetComplete says that a target missing from the catalog is not merely late.
func (m *Manager) SetComplete() { m.complete.Store(true) }

// Complete reports whether SetComplete was called.
func (m *Manager) Complete() bool { return m.complete.Load() }

// background runs work unless the manager has stopped, and makes Stop wait for it.
func (m *Manager) background(work func()) (started bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.life.Err() != nil {
		return false
	}
	m.tasks.Go(work)
	return true
}

func (m *Manager) leaseContext() context.Context {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.lease
}

func (m *Manager) wake() {
	select {
	case m.woken <- struct{}{}:
	default:
	}
}

func (m *Manager) run() {
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	for {
		changed := m.cluster.Changed()
		volumes := m.refresh()
		ticker.Reset(max(tick, time.Duration(len(volumes.byName))*tickPerVolume))
		for _, v := range volumes.all() {
			if v.nextStep() != nil && v.control.TryLock() {
				if !m.background(func() { v.settle(); v.control.Unlock() }) {
					v.control.Unlock()
				}
			}
		}
		m.claim(volumes)
		select {
		case <-changed:
		case <-m.woken:
		case <-ticker.C:
		case <-m.life.Done():
			return
		}
	}
}

func (i *index) all() []*volume {
	volumes := append(make([]*volume, 0, len(i.byName)+len(i.deleted)), i.deleted...)
	for _, v := range i.byName {
		volumes = append(volumes, v)
	}
	return volumes
}

// catchUp fetches changes that another node has made and this one not yet seen.
func (m *Manager) catchUp(ctx context.Context) *index {
	ctx, cancel := context.WithTimeout(ctx, catchUpTimeout)
	defer cancel()
	_ = m.cluster.Sync(ctx) // without a quorum nothing has changed
	m.wake()
	return m.refresh()
}

// refresh brings the index up to the catalog that this node has.
func (m *Manager) refresh() *index {
	m.indexing.Lock()
	defer m.indexing.Unlock()
	old, state := m.index.Load(), m.cluster.State()
	if old.state == state {
		return old
	}
	next := &index{state: state, byName: make(map[string]*volume, len(state.Volumes)), byID: make(map[[16]byte]*volume, len(state.Volumes))}
	for name, record := range state.Volumes {
		v := old.byName[name]
		if v == nil || v.record.Load().ID != record.ID {
			if v = m.adopt(record); v == nil {
				continue
			}
		} else if !reflect.DeepEqual(v.record.Load(), &record) {
			v.update(record)
		}
		next.byName[name], next.byID[v.id] = v, v
	}
	for _, v := range old.deleted {
		if !v.idle() {
			next.deleted = append(next.deleted, v)
		}
	}
	for _, v := range old.byName {
		if next.byID[v.id] != v {
			next.deleted = append(next.deleted, v)
			v.dropSessions()
			v.leases.close()
		}
	}
	m.index.Store(next)
	return next
}

func (v *volume) idle() bool {
	if !v.control.TryLock() {
		return false
	}
	defer v.control.Unlock()
	return v.stack.Load() == nil
}

func (m *Manager) adopt(record catalog.Volume) *volume {
	v, err := newVolume(m, record)
	if err != nil {
		m.log.Error("cannot serve the volume", zap.String("volume", record.Name), zap.Error(err))
		return nil
	}
	if err := v.loadSaved(); err != nil {
		v.log.Warn("the cache starts cold", zap.Error(err))
	}
	return v
}

// lapse runs when the node's lease has ended. No write starts once it returns.
// If one is still on its way a second later, the kill timer fires.
func (m *Manager) lapse() {
	if sabotage.NoFence {
		return
	}
	m.mu.Lock()
	m.endLease()
	m.mu.Unlock()
	volumes := m.refresh()
	m.sessions.Drop(func(session target.Session) bool {
		v := volumes.byTarget(session.Target)
		return v == nil || !v.readOnly
	})
	m.layers.CutWriters(errNoLease)
	m.mu.Lock()
	defer m.mu.Unlock()
	m.lease, m.endLease = context.WithCancel(m.life)
	m.wake()
}
