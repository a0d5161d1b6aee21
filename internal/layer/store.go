package layer

import (
	"context"
	"encoding/hex"
	"fmt"
	"strings"
	"sync"

	"go.uber.org/zap"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/catalog"
)

// idleSweeps is how many calls of Sweep an unused layer stays open for.
const idleSweeps = 5

// Caller reaches the Store of another node.
type Caller interface {
	Call(ctx context.Context, node string, request, reply []byte) ([]byte, error)
}

// Store opens each read-only layer once, for all the volumes and peers that use it.
type Store struct {
	whereabouts
	node  string
	state func() *catalog.State
	peers Caller
	log   *zap.Logger

	mu   sync.Mutex
	open map[string]*shared
}

// shared is an image with its users counted. It holds its parent open.
type shared struct {
	*image
	parent   *shared
	identity uint64
	opened   chan struct{}
	err      error

	// Guarded by Store.mu.
	key         string
	users, idle int
}

// NewStore returns the store of the named node.
func NewStore(node string, state func() *catalog.State, peers Caller, log *zap.Logger) *Store {
	return &Store{node: node, state: state, peers: peers, log: log, open: map[string]*shared{}}
}

// Signature changes whenever the layers of a chain must be opened anew.
func Signature(chain []catalog.Layer) string {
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
	key := Signature(chain)
	s.mu.Lock()
	entry, found := s.open[key]
	if !found {
		entry = &shared{key: key, opened: make(chan struct{})}
		s.open[key] = entry
	}
	entry.users++
	entry.idle = 0
	s.mu.Unlock()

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

func (s *Store) load(entry *shared, chain []catalog.Layer) (err error) {
	if entry.parent, err = s.acquire(chain[1:]); err != nil {
		return err
	}
	file, identity, err := s.openFile(chain[0])
	if err != nil {
		return err
	}
	entry.identity = identity
	var below backend.Disk
	if entry.parent != nil {
		below = entry.parent.view
	}
	entry.image, err = newImage(chain[0], file, below, true)
	return err
}

func (s *Store) openFile(record catalog.Layer) (file backend.Disk, identity uint64, err error) {
	if record.DiskNode != "" && record.DiskNode != s.node {
		file, err = openRemote(s.peers, record)
		return file, 0, err
	}
	location, err := s.locate(record)
	if err != nil {
		return nil, 0, err
	}
	if file, err = backend.Open(location, backend.Options{ReadOnly: true, Logger: s.log}); err != nil {
		return nil, 0, err
	}
	if identity, err = s.verify(record, file); err != nil {
		_ = file.Close()
		return nil, 0, err
	}
	return file, identity, nil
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

// Sweep closes the layers that have gone unused for a few calls.
func (s *Store) Sweep() {
	s.closeIf(func(entry *shared) bool {
		entry.idle++
		return entry.idle > idleSweeps
	})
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
	for _, entry := range closing {
		s.release(entry)
	}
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

// Probe reports whether this node can open every layer of a chain.
func (s *Store) Probe(chain []catalog.Layer) error {
	for _, record := range chain {
		file, _, err := s.openFile(record)
		if err != nil {
			return err
		}
		_ = file.Close()
	}
	return nil
}
