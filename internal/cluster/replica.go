package cluster

import (
	"encoding/binary"
	"errors"
	"io"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/raft"
	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/catalog"
)

const (
	maxChange = 4 << 20
	// A replica remembers this many recent changes, for followers to catch up on.
	maxRecent      = 1024
	maxRecentBytes = maxChange
)

// replica is this node's copy of the catalog, and Raft's state machine.
//
// A committed change may also arrive straight from the leader, ahead of Raft.
// Each names the revision it follows, so it takes effect once either way.
type replica struct {
	state   atomic.Pointer[catalog.State]
	changed *signal
	log     *zap.Logger

	mu     sync.Mutex
	mirror mirror
	// recent ends with the change that made the current state.
	recent      []applied
	recentBytes int
	// halted is set once a change could not be read. None after it is applied.
	halted error
}

type applied struct {
	id      uint64
	encoded []byte
}

func openReplica(dir string, changed *signal, log *zap.Logger) (*replica, error) {
	r := &replica{changed: changed, log: log, mirror: mirror{path: filepath.Join(dir, mirrorFile)}}
	state, err := r.mirror.load()
	r.state.Store(state)
	return r, err
}

func (r *replica) close() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.mirror.close()
	r.halted = errClosed
}

func (r *replica) err() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.halted
}

// A log entry is the proposing leader's term and then an encoded change:
//
//	0      8
//	+------+--------+
//	| term | change
//	+------+--------+
//
// An entry that reached the log in another term is void, because the leases
// that its leader knew of may have been renewed in between.
func logEntry(term uint64, change []byte) []byte {
	return append(binary.BigEndian.AppendUint64(nil, term), change...)
}

// Apply implements raft.FSM.
func (r *replica) Apply(entry *raft.Log) any {
	if len(entry.Data) > 8 && binary.BigEndian.Uint64(entry.Data) == entry.Term {
		r.apply(entry.Data[8:])
	}
	return nil
}

func (r *replica) apply(encoded []byte) {
	change, err := catalog.DecodeChange(encoded)
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.halted != nil {
		return
	}
	if err != nil {
		r.halted = err
		r.log.Error("the catalog cannot be followed any further", zap.Error(err))
		return
	}
	next, ok := r.state.Load().Apply(change)
	if !ok {
		return
	}
	r.recent = append(r.recent, applied{change.ID, encoded})
	r.recentBytes += len(encoded)
	for len(r.recent) > maxRecent || r.recentBytes > maxRecentBytes {
		r.recentBytes -= len(r.recent[0].encoded)
		r.recent[0] = applied{}
		r.recent = r.recent[1:]
	}
	r.publish(next, encoded)
}

func (r *replica) publish(state *catalog.State, change []byte) {
	if err := r.mirror.record(state, change); err != nil {
		r.log.Warn("cannot save the catalog for a restart without quorum", zap.Error(err))
	}
	r.state.Store(state)
	r.changed.notify()
}

// since returns the current revision and the changes after base, or none if
// they are not all remembered.
func (r *replica) since(base uint64) (revision uint64, changes []applied) {
	r.mu.Lock()
	defer r.mu.Unlock()
	revision = r.state.Load().Revision
	if base < revision && revision-base <= uint64(len(r.recent)) {
		changes = append(changes, r.recent[len(r.recent)-int(revision-base):]...)
	}
	return revision, changes
}

// Snapshot implements raft.FSM.
func (r *replica) Snapshot() (raft.FSMSnapshot, error) { return snapshot{r.state.Load()}, r.err() }

// Restore implements raft.FSM.
func (r *replica) Restore(source io.ReadCloser) error {
	defer source.Close()
	data, err := io.ReadAll(source)
	if err != nil {
		return err
	}
	state, err := catalog.DecodeState(data)
	r.mu.Lock()
	defer r.mu.Unlock()
	if errors.Is(err, catalog.ErrNewerFormat) {
		r.halted = err
	}
	if err == nil && state.Revision > r.state.Load().Revision {
		r.recent, r.recentBytes = nil, 0
		r.publish(state, nil)
	}
	return err
}

type snapshot struct{ state *catalog.State }

func (s snapshot) Persist(sink raft.SnapshotSink) error {
	data, err := s.state.Encode()
	if err == nil {
		_, err = sink.Write(data)
	}
	if err != nil {
		return errors.Join(err, sink.Cancel())
	}
	return sink.Close()
}

func (snapshot) Release() {}

// signal wakes all who wait for the next event.
type signal struct{ next atomic.Pointer[chan struct{}] }

func (s *signal) wait() <-chan struct{} {
	for {
		if next := s.next.Load(); next != nil {
			return *next
		}
		next := make(chan struct{})
		if s.next.CompareAndSwap(nil, &next) {
			return next
		}
	}
}

func (s *signal) notify() {
	if next := s.next.Swap(nil); next != nil {
		close(*next)
	}
}
