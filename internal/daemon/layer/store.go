package layer

import (
	"context"
	"encoding/hex"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"

	"go.uber.org/zap"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/pool"
)

// idleSweeps is how many calls of Sweep an unused layer stays open for.
const idleSweeps = 5

// Caller reaches the Store of another node.
type Caller interface {
	Call(ctx context.Context, node string, request, reply []byte) ([]byte, error)
}

// Store opens each read-only layer once, for all the volumes and peers that use it.
type Store struct {
	// Pool has the life of every layer. Dir has what only paths need: labels,
	// claims and litter.
	Pool *pool.Router
	Dir  *pool.Directory

	node  string
	state func() *catalog.State
	peers Caller
	log   *zap.Logger

	mu   sync.Mutex
	open map[string]*shared
	// guards has every handle that has not closed, and writers those that write, by layer.
	guards  map[*guard]bool
	writers map[string][]*guard
	// reserving counts the opens of a device that have not returned, by layer.
	reserving map[string]int
	// remotes has the open layers of other nodes' disks.
	remotes map[*remoteFile]bool
	ticks   int

	stopping atomic.Bool
	demand   atomic.Uint64
	// space is what the pool last said of its room.
	space atomic.Pointer[PoolSpace]
	// spoilt is about the layers that failed their last verification.
	spoilt atomic.Pointer[error]
	// copies holds the IDs of sealed layers that turned out to have been copied.
	copies sync.Map

	describer describer
	// backups is nil if the node has no store.
	backups *backups
}

// shared is an image with its users counted. It holds its parent open.
type shared struct {
	*image
	parent   *shared
	identity uint64
	opened   chan struct{}
	err      error
	// index is made when a chain first has this as its highest sealed layer.
	index func() *index

	// Guarded by Store.mu.
	key         string
	users, idle int
}

// NewStore returns the store of the named node.
func NewStore(node string, state func() *catalog.State, peers Caller, log *zap.Logger) *Store {
	dir := pool.NewDirectory(node, state, log)
	return &Store{Pool: &pool.Router{Directory: dir}, Dir: dir, node: node, state: state, peers: peers, log: log, open: map[string]*shared{}, guards: map[*guard]bool{}, writers: map[string][]*guard{}, reserving: map[string]int{}, remotes: map[*remoteFile]bool{}}
}

// signature changes whenever the layers of a chain must be opened anew.
func signature(chain []catalog.Layer) string {
	var b strings.Builder
	for _, layer := range chain {
		b.WriteString(layer.ID)
		b.WriteString(layer.Fingerprint)
		b.WriteByte('/')
	}
	return b.String()
}

// acquire opens chain[0] and all beneath it. An empty chain gives nil.
func (s *Store) acquire(chain []catalog.Layer) (*shared, error) {
	if len(chain) == 0 {
		return nil, nil
	}
	key := signature(chain)
	s.mu.Lock()
	entry, found := s.open[key]
	var stale *shared
	if found && entry.troubled() {
		stale, found = entry, false
		stale.users++
	}
	if !found {
		entry = &shared{key: key, opened: make(chan struct{})}
		entry.index = sync.OnceValue(entry.newIndex)
		s.open[key] = entry
	}
	entry.users++
	entry.idle = 0
	s.mu.Unlock()
	s.release(stale)

	if !found {
		if entry.err = s.load(entry, chain); entry.err != nil {
			s.retire(entry)
		}
		close(entry.opened)
	}
	<-entry.opened
	if entry.err != nil {
		s.release(entry)
		return nil, entry.err
	}
	return entry, nil
}

// troubled reports whether a handle of the chain fails, and so may never work again.
func (e *shared) troubled() bool {
	select {
	case <-e.opened:
		return e.err == nil && (e.trouble() != nil || e.parent != nil && e.parent.troubled())
	default:
		return false
	}
}

func (s *Store) load(entry *shared, chain []catalog.Layer) (err error) {
	if entry.parent, err = s.acquire(chain[1:]); err != nil {
		return err
	}
	var below backend.Disk
	if entry.parent != nil {
		below = entry.parent.view
	}
	entry.image, entry.identity, err = s.openReader(chain[0], below)
	return err
}

// retire makes the next acquire open the layer anew.
func (s *Store) retire(entry *shared) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.open[entry.key] == entry {
		delete(s.open, entry.key)
	}
}

func (s *Store) release(entry *shared) {
	if entry == nil {
		return
	}
	s.mu.Lock()
	entry.users--
	last := entry.users == 0 && s.open[entry.key] != entry
	s.mu.Unlock()
	if !last {
		return
	}
	if entry.image != nil {
		_ = entry.view.Close() // nothing was written
	}
	s.release(entry.parent)
}

// Demand counts the reads and writes of volumes that went past the RAM cache.
func (s *Store) Demand() uint64 { return s.demand.Load() }

// Sweep closes the layers that have gone unused for a few calls.
func (s *Store) Sweep() {
	s.closeIf(func(entry *shared) bool {
		entry.idle++
		return entry.idle > idleSweeps
	})
	s.closeOutdated()
}

// closeOutdated closes the unused layers that were deleted or changed, whose locks would be in the way.
func (s *Store) closeOutdated() {
	state := s.state()
	for s.closeIf(func(entry *shared) bool { return entry.key != signature(state.Chain(entry.record.ID)) }) {
	}
}

// Close closes each layer as soon as it is unused.
func (s *Store) Close() {
	for s.closeIf(func(*shared) bool { return true }) {
	}
}

func (s *Store) closeIf(expired func(unused *shared) bool) (closedAny bool) {
	var closing []*shared
	s.mu.Lock()
	for key, entry := range s.open {
		if entry.users == 0 && expired(entry) {
			delete(s.open, key)
			entry.users++
			closing = append(closing, entry)
		}
	}
	s.mu.Unlock()
	var releasing sync.WaitGroup // each may wait for storage that hangs
	for _, entry := range closing {
		releasing.Go(func() { s.release(entry) })
	}
	releasing.Wait()
	return len(closing) > 0
}

// Source opens a layer without the cache, for the misses that peers send here.
func (s *Store) Source(id [16]byte) (backend.Disk, func(), error) {
	entry, err := s.acquireID(id)
	if err != nil {
		return nil, nil, err
	}
	return entry.view, func() { s.release(entry) }, nil
}

func (s *Store) acquireID(id [16]byte) (*shared, error) {
	chain := s.state().Chain(hex.EncodeToString(id[:]))
	if len(chain) == 0 {
		return nil, fmt.Errorf("%w: node %s does not know layer %x", backend.ErrUnavailable, s.node, id)
	}
	// Only its owner knows the current tables of an open qcow2 layer.
	if top := chain[0]; !top.Sealed && (top.Format != catalog.Raw || top.DiskNode != "") {
		return nil, fmt.Errorf("%w: only its owner can read %s", backend.ErrUnavailable, top.Backend)
	}
	return s.acquire(chain)
}
