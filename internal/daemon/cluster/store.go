package cluster

import (
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	"golang.org/x/sys/unix"

	"github.com/cardd/cardd/internal/daemon/cluster/raftdb"
	"github.com/cardd/cardd/internal/leaf/stall"
)

// The store is DATA_DIR/cluster:
//
//	lock        held by the running process
//	raft.db     Raft's log and vote, and the node's records below
//	snapshots/  Raft's snapshot of the catalog
//	catalog     the last applied state, see mirror
//	records     a copy of the records, for when raft.db is damaged
//	final       after a sole member's clean stop, the catalog's last revision
//	damaged-*/  files that were put aside, see heal
//
// The records are JSON. They share a file with Raft's vote, so that a node
// cannot lose the vote and keep the identity that cast it.
const (
	// storeVersion is taken on at the switch of formats. Until then it is 1.
	storeVersion = 2

	dbFile, recordsFile, finalFile = "raft.db", "records", "final"

	recordPrefix   = "cardd/"
	recordIdentity = recordPrefix + "identity"
	recordKeys     = recordPrefix + "keys"
	recordPeers    = recordPrefix + "peers"

	// diskPatience is how long the data directory may take over a write.
	diskPatience = 4 * time.Second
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
	// Healed says that the node lost its log, and so must not found a cluster.
	Healed bool `json:"healed,omitempty"`
	// Place is where the directory was at its last lease, see placeOf.
	Place string `json:"place,omitempty"`
}

type store struct {
	dir       string
	instance  string
	lock      *os.File
	db        *raftdb.DB
	snapshots *snapshots

	amending, copying sync.Mutex
	identity          atomic.Pointer[identity]
}

func storeDir(dataDir string) string { return filepath.Join(dataDir, "cluster") }

func (s *store) path(name string) string { return filepath.Join(s.dir, name) }

// lockStore takes the directory. Until open has succeeded, only close may follow.
func lockStore(dataDir string, log hclog.Logger) (_ *store, err error) {
	s := &store{dir: storeDir(dataDir)}
	defer func() {
		if err != nil {
			s.close()
		}
	}()
	if err = os.MkdirAll(s.dir, 0o700); err == nil {
		s.lock, err = os.OpenFile(s.path("lock"), os.O_CREATE|os.O_RDWR, 0o600)
	}
	if err != nil {
		return nil, &ConfigError{"data_dir", fmt.Errorf("%w; choose a directory that this user can write", err)}
	}
	if err := unix.Flock(int(s.lock.Fd()), unix.LOCK_EX|unix.LOCK_NB); errors.Is(err, unix.EWOULDBLOCK) {
		return nil, &ConfigError{"data_dir", fmt.Errorf("%s is in use by another cardd; stop it, or give each node its own directory", dataDir)}
	} else if err != nil {
		return nil, &ConfigError{"data_dir", fmt.Errorf("cannot lock %s: %w; use a local file system", dataDir, err)}
	}
	s.snapshots = &snapshots{dir: s.path(snapshotsDir)}
	if s.snapshots.files, err = raft.NewFileSnapshotStoreWithLogger(s.dir, math.MaxInt, log); err != nil {
		return nil, &ConfigError{"data_dir", fmt.Errorf("%w; free some space there, or mend its disk", err)}
	}
	return s, nil
}

// open puts to use what survey found whole, or heal made so.
func (s *store) open(f *findings, name string) (err error) {
	if err := s.dropFinal(); err != nil {
		return err
	}
	if s.db, err = raftdb.Open(s.path(dbFile), f.contents); err != nil {
		return &ConfigError{"data_dir", fmt.Errorf("%w; free some space there, or mend its disk", err)}
	}
	s.snapshots.db = s.db
	if f.snapshot != nil {
		s.snapshots.latest.Store(f.snapshot)
		if err := s.put(recordSnapshot, describeSnapshot(f.snapshot)); err != nil {
			return err
		}
	}
	s.snapshots.sweep()
	self := f.identity
	if self.Instance == "" {
		self = identity{Version: 1, Name: name, Instance: rand.Text()}
		if err := errors.Join(s.put(recordIdentity, self), syncDir(filepath.Dir(s.dir))); err != nil {
			return err
		}
	}
	s.instance = self.Instance
	s.identity.Store(&self)
	s.copyRecords()
	return nil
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
	if data := s.db.Records()[key]; data != nil {
		if err := json.Unmarshal(data, record); err != nil {
			return fmt.Errorf("read %s from %s: %w", key, s.dir, err)
		}
	}
	return nil
}

func (s *store) put(key string, record any) error {
	data, err := json.Marshal(record)
	if err != nil || string(data) == string(s.db.Records()[key]) {
		return err
	}
	return stall.Do(s.dir, 2*diskPatience, func() error {
		defer s.copyRecords()
		return s.db.Put(key, data)
	})
}

// ownRecords leaves out Raft's, and those that belong with its log.
func ownRecords(records map[string][]byte) map[string][]byte {
	maps.DeleteFunc(records, func(key string, _ []byte) bool { return !strings.HasPrefix(key, recordPrefix) || key == recordFounders })
	return records
}

// copyRecords may fail: without the copy, healing needs more of the config.
func (s *store) copyRecords() {
	s.copying.Lock()
	defer s.copying.Unlock()
	records := ownRecords(s.db.Records())
	var copied map[string][]byte
	if !readNote(s.path(recordsFile), &copied) || !maps.EqualFunc(records, copied, func(a, b []byte) bool { return string(a) == string(b) }) {
		_ = writeNote(s.path(recordsFile), records)
	}
}

func (s *store) dropFinal() error {
	if err := os.Remove(s.path(finalFile)); errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	return syncDir(s.dir)
}

func (s *store) self() identity { return *s.identity.Load() }

// amend changes the identity durably, or fails.
func (s *store) amend(change func(*identity)) error {
	s.amending.Lock()
	defer s.amending.Unlock()
	next := s.self()
	change(&next)
	if err := s.put(recordIdentity, next); err != nil {
		return err
	}
	s.identity.Store(&next)
	return nil
}

// A note is a small file: one record as the mirror frames it, of a version
// byte and JSON.
const noteVersion = 1

func writeNote(path string, value any) error {
	data, err := json.Marshal(value)
	if err != nil {
		return err
	}
	return replaceFile(path, frameRecord(append([]byte{noteVersion}, data...)), 0o600)
}

// readNote reports whether the note is there and whole.
func readNote(path string, value any) bool {
	data, _ := os.ReadFile(path)
	record, _ := cutRecord(data)
	return len(record) > 0 && record[0] == noteVersion && json.Unmarshal(record[1:], value) == nil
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
