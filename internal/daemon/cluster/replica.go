package cluster

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/raft"
	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/leaf/wake"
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
	changed *wake.Signal
	log     *zap.Logger

	closing   chan struct{}
	mirroring sync.WaitGroup

	mu sync.Mutex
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

func openReplica(dir string, changed *wake.Signal, log *zap.Logger) (*replica, error) {
	m := &mirror{path: filepath.Join(dir, mirrorFile)}
	state, err := m.load(log)
	if err != nil {
		return nil, err
	}
	r := &replica{changed: changed, log: log, closing: make(chan struct{})}
	r.state.Store(state)
	r.mirroring.Go(func() { r.keepMirror(m, state.Revision, r.closing) })
	return r, nil
}

// close waits for the mirror, which may hang.
func (r *replica) close() {
	r.mu.Lock()
	r.halted = errClosed
	r.mu.Unlock()
	close(r.closing)
	r.mirroring.Wait()
}

func (r *replica) err() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.halted
}

// halt ends this node's part in the cluster: it takes no more changes, and so no lease.
func (r *replica) halt(reason error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.halted == nil {
		r.halted = reason
		r.log.Error("this node takes no more work: " + reason.Error())
		r.changed.Fire()
	}
}

// A log entry is the proposing leader's Raft term and then an encoded change:
//
//	0           8
//	+-----------+--------+
//	| Raft term | change
//	+-----------+--------+
//
// An entry that reached the log in another Raft term is void, because the leases
// that its leader knew of may have been renewed in between.
func logEntry(raftTerm uint64, change []byte) []byte {
	return append(binary.BigEndian.AppendUint64(nil, raftTerm), change...)
}

// changeIn returns an entry's change, or nil if it has none that counts.
func changeIn(entry *raft.Log) []byte {
	if entry.Type != raft.LogCommand || len(entry.Data) <= 8 || binary.BigEndian.Uint64(entry.Data) != entry.Term {
		return nil
	}
	return entry.Data[8:]
}

// Apply implements raft.FSM.
func (r *replica) Apply(entry *raft.Log) any {
	if change := changeIn(entry); change != nil {
		r.apply(change)
	}
	return nil
}

func (r *replica) apply(encoded []byte) {
	change, err := catalog.DecodeChange(encoded)
	if errors.Is(err, catalog.ErrDamaged) {
		err = fmt.Errorf("%w; restart this node, which then heals from the others", err)
	}
	if err != nil {
		r.halt(fmt.Errorf("the catalog cannot be followed any further: %w", err))
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.halted != nil {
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
	r.publish(next)
}

func (r *replica) publish(state *catalog.State) {
	r.state.Store(state)
	r.changed.Fire()
}

// since returns the current revision and the changes after base, or none if
// they are not all remembered.
func (r *replica) since(base uint64) (revision uint64, changes []applied) {
	state, changes := r.after(base)
	return state.Revision, changes
}

func (r *replica) after(base uint64) (state *catalog.State, changes []applied) {
	r.mu.Lock()
	defer r.mu.Unlock()
	state = r.state.Load()
	if revision := state.Revision; base < revision && revision-base <= uint64(len(r.recent)) {
		changes = append(changes, r.recent[len(r.recent)-int(revision-base):]...)
	}
	return state, changes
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
	if errors.Is(err, catalog.ErrNewerFormat) {
		r.halt(err)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if err == nil && state.Revision > r.state.Load().Revision {
		r.recent, r.recentBytes = nil, 0
		r.publish(state)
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
