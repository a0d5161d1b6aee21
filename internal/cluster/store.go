package cluster

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"sync"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	"golang.org/x/sys/unix"

	"github.com/cardd/cardd/internal/catalog"
)

// The store is DATA_DIR/cluster:
//
//	lock        held by the running process
//	raft.db     Raft's log and vote, and the node's records below
//	snapshots/  Raft's snapshots of the catalog
//	catalog     the last applied state, see mirror
//
// The records are JSON. They share a file with Raft's vote, so that a node
// cannot lose the vote and keep the identity that cast it.
const (
	// storeVersion is taken on at the switch of formats. Until then it is 1.
	storeVersion = 2

	recordIdentity = "cardd/identity"
	recordKeys     = "cardd/keys"
	recordPeers    = "cardd/peers"
)

type identity struct {
	Version int    `json:"version"`
	Name    string `json:"name"`
	// Instance is the Raft server ID.
	Instance string `json:"instance"`
	// Group names the Raft history that the node shares. It is the ClusterID
	// until Recover starts a new one.
	Group string `json:"group,omitempty"`
	// Recovered is set from Recover until the volumes' terms have been moved on.
	Recovered bool `json:"recovered,omitempty"`
}

type store struct {
	dir       string
	instance  string
	lock      *os.File
	db        *raftboltdb.BoltStore
	snapshots *raft.FileSnapshotStore

	mu       sync.Mutex
	identity identity
}

func storeDir(dataDir string) string { return filepath.Join(dataDir, "cluster") }

func openStore(dataDir, name string, log hclog.Logger) (_ *store, err error) {
	s := &store{dir: storeDir(dataDir)}
	defer func() {
		if err != nil {
			s.close()
		}
	}()
	if err = os.MkdirAll(s.dir, 0o700); err == nil {
		s.lock, err = os.OpenFile(filepath.Join(s.dir, "lock"), os.O_CREATE|os.O_RDWR, 0o600)
	}
	if err != nil {
		return nil, &ConfigError{"data_dir", fmt.Errorf("%w; choose a directory that this user can write", err)}
	}
	if err := unix.Flock(int(s.lock.Fd()), unix.LOCK_EX|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		return nil, &ConfigError{"data_dir", fmt.Errorf("%s is in use by another cardd; stop it, or give each node its own directory", dataDir)}
	} else if err != nil {
		return nil, &ConfigError{"data_dir", fmt.Errorf("cannot lock %s: %w; use a local file system", dataDir, err)}
	}
	path := filepath.Join(s.dir, "raft.db")
	if info, err := os.Stat(path); (err != nil || info.Size() == 0) && exists(filepath.Join(s.dir, mirrorFile)) {
		return nil, fmt.Errorf("%s is missing or empty; restore it, or remove %s to join as a new node", path, s.dir)
	}
	if s.db, err = raftboltdb.NewBoltStore(path); err != nil {
		return nil, fmt.Errorf("open %s: %w", path, err)
	}
	if err := s.get(recordIdentity, &s.identity); err != nil {
		return nil, err
	}
	if s.identity.Version > storeVersion {
		return nil, fmt.Errorf("%s: %w", s.dir, catalog.ErrNewerFormat)
	}
	if s.identity.Instance == "" {
		s.identity = identity{Version: 1, Name: name, Instance: rand.Text()}
		if err := errors.Join(s.put(recordIdentity, s.identity), syncDir(s.dir), syncDir(dataDir)); err != nil {
			return nil, err
		}
	}
	s.instance = s.identity.Instance
	s.snapshots, err = raft.NewFileSnapshotStoreWithLogger(s.dir, 2, log)
	return s, err
}

func (s *store) close() {
	if s.db != nil {
		s.db.Close()
	}
	if s.lock != nil {
		// A child between fork and exec would otherwise keep the lock.
		_ = unix.Flock(int(s.lock.Fd()), unix.LOCK_UN)
		s.lock.Close()
	}
}

// get leaves record as it is if the store has none.
func (s *store) get(key string, record any) error {
	data, err := s.db.Get([]byte(key))
	if errors.Is(err, raftboltdb.ErrKeyNotFound) {
		return nil
	}
	if err == nil {
		err = json.Unmarshal(data, record)
	}
	if err != nil {
		return fmt.Errorf("read %s from %s: %w", key, s.dir, err)
	}
	return nil
}

func (s *store) put(key string, record any) error {
	data, err := json.Marshal(record)
	if err == nil {
		err = s.db.Set([]byte(key), data)
	}
	if err != nil {
		return fmt.Errorf("write %s to %s: %w", key, s.dir, err)
	}
	return nil
}

func (s *store) self() identity {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.identity
}

// amend changes the identity durably, or not at all.
func (s *store) amend(change func(*identity)) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	next := s.identity
	if change(&next); next == s.identity {
		return nil
	}
	if err := s.put(recordIdentity, next); err != nil {
		return err
	}
	s.identity = next
	return nil
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return !errors.Is(err, fs.ErrNotExist)
}

func syncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Sync()
}

// replaceFile gives path new content, atomically and durably.
func replaceFile(path string, content []byte, mode fs.FileMode) error {
	file, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path)+".*")
	if err != nil {
		return err
	}
	defer os.Remove(file.Name())
	_, err = file.Write(content)
	if err = errors.Join(err, file.Chmod(mode), file.Sync(), file.Close()); err != nil {
		return err
	}
	if err := os.Rename(file.Name(), path); err != nil {
		return err
	}
	return syncDir(filepath.Dir(path))
}
