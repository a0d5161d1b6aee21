package cluster

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/cespare/xxhash/v2"
	"github.com/hashicorp/raft"

	"github.com/cardd/cardd/internal/daemon/cluster/raftdb"
)

const (
	snapshotsDir   = "snapshots"
	recordSnapshot = "snapshot"
)

// snapshotRecord names the snapshot that the log builds on. Raft checks a
// snapshot's data, but not its index, its voters, or that it is still there.
type snapshotRecord struct {
	ID    string `json:"id"`
	Index uint64 `json:"index"`
	Sum   uint64 `json:"sum"`
}

func describeSnapshot(meta *raft.SnapshotMeta) snapshotRecord {
	text := fmt.Sprintln(meta.Version, meta.Index, meta.Term, meta.Size, meta.ConfigurationIndex)
	for _, server := range meta.Configuration.Servers {
		text += fmt.Sprintln(int(server.Suffrage), server.ID, server.Address)
	}
	return snapshotRecord{ID: meta.ID, Index: meta.Index, Sum: xxhash.Sum64String(text)}
}

// open fails unless the snapshot is whole.
func (r snapshotRecord) open(files raft.SnapshotStore) (*raft.SnapshotMeta, io.ReadCloser, error) {
	meta, data, err := files.Open(r.ID)
	if err != nil {
		return nil, nil, fmt.Errorf("snapshot %s: %w", r.ID, err)
	}
	if describeSnapshot(meta) != r {
		data.Close()
		return nil, nil, fmt.Errorf("snapshot %s: its checksum is wrong", r.ID)
	}
	return meta, data, nil
}

// snapshots is a raft.SnapshotStore that offers only the recorded snapshot.
type snapshots struct {
	files raft.SnapshotStore
	dir   string
	db    *raftdb.DB
	// spoiled is set from a failure to read the snapshot until there is another.
	spoiled atomic.Bool
	closing sync.Mutex
	latest  atomic.Pointer[raft.SnapshotMeta]
}

// sweep removes what a crash left half made, or made and not recorded.
func (s *snapshots) sweep() {
	entries, _ := os.ReadDir(s.dir) // what cannot be listed stays
	for _, entry := range entries {
		if latest := s.latest.Load(); latest == nil || entry.Name() != latest.ID {
			_ = os.RemoveAll(filepath.Join(s.dir, entry.Name()))
		}
	}
}

func (s *snapshots) List() ([]*raft.SnapshotMeta, error) {
	if latest := s.latest.Load(); latest != nil {
		return []*raft.SnapshotMeta{latest}, nil
	}
	return nil, nil
}

func (s *snapshots) Open(id string) (*raft.SnapshotMeta, io.ReadCloser, error) {
	latest := s.latest.Load()
	if latest == nil || latest.ID != id {
		return nil, nil, fmt.Errorf("snapshot %s has been replaced", id)
	}
	meta, data, err := describeSnapshot(latest).open(s.files)
	s.spoiled.Store(err != nil)
	return meta, data, err
}

func (s *snapshots) Create(version raft.SnapshotVersion, index, raftTerm uint64, servers raft.Configuration, serversIndex uint64, net raft.Transport) (raft.SnapshotSink, error) {
	sink, err := s.files.Create(version, index, raftTerm, servers, serversIndex, net)
	if err != nil {
		return nil, err
	}
	return &recordedSink{SnapshotSink: sink, store: s}, nil
}

type recordedSink struct {
	raft.SnapshotSink
	store *snapshots
	ended bool
}

func (k *recordedSink) Cancel() error {
	if k.ended {
		return nil
	}
	k.ended = true
	defer os.RemoveAll(filepath.Join(k.store.dir, k.ID()+".tmp")) // Raft leaves it on a full disk
	return k.SnapshotSink.Cancel()
}

func (k *recordedSink) Close() error {
	if k.ended {
		return nil
	}
	k.ended = true
	s := k.store
	s.closing.Lock()
	defer s.closing.Unlock()
	drop := func(id string) {
		if latest := s.latest.Load(); latest == nil || latest.ID != id {
			_ = os.RemoveAll(filepath.Join(s.dir, id)) // or else the next start does
		}
	}
	err := k.SnapshotSink.Close()
	var meta *raft.SnapshotMeta
	if err == nil {
		var data io.ReadCloser
		if meta, data, err = s.files.Open(k.ID()); err == nil {
			data.Close()
		}
	}
	last := s.latest.Load()
	if err == nil && last != nil && last.Index > meta.Index {
		err = fmt.Errorf("snapshot %s was overtaken", meta.ID)
	}
	if err != nil {
		drop(k.ID() + ".tmp")
		drop(k.ID())
		return err
	}
	record, _ := json.Marshal(describeSnapshot(meta)) // it has only text and numbers
	if err := s.db.Keep(recordSnapshot, record); err != nil {
		return err
	}
	s.latest.Store(meta)
	s.spoiled.Store(false)
	if last != nil {
		drop(last.ID)
	}
	return nil
}
