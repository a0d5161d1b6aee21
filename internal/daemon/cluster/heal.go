package cluster

import (
	"cmp"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/hashicorp/raft"
	"go.uber.org/zap"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/cluster/raftdb"
)

// keptDamage is how many sets of damaged files stay.
const keptDamage = 3

// findings is what a store holds at a start.
type findings struct {
	// damage says why Raft must not run on it.
	damage error
	// contents is nil if raft.db is not whole. The records then come from their copy.
	contents *raftdb.Contents
	records  map[string][]byte
	identity identity
	snapshot *raft.SnapshotMeta
}

// survey checks every byte that Raft would rely on, and changes nothing.
func (s *store) survey() (*findings, error) {
	f := &findings{}
	f.contents, f.damage = raftdb.Read(s.path(dbFile))
	if errors.Is(f.damage, fs.ErrPermission) {
		return nil, &ConfigError{"data_dir", fmt.Errorf("%w; give its files to the user that runs cardd", f.damage)}
	}
	listed, _ := s.snapshots.files.List() // what cannot be listed is missed below
	if info, err := os.Stat(s.path(dbFile)); (errors.Is(err, fs.ErrNotExist) || err == nil && info.Size() == 0) &&
		!exists(s.path(mirrorFile)) && !exists(s.path(recordsFile)) && len(listed) == 0 {
		return &findings{contents: raftdb.New(nil)}, nil
	}
	if f.damage == nil {
		if f.damage = f.checkDB(); f.damage != nil {
			f.contents = nil
		}
	}
	if f.contents == nil {
		f.records, f.identity = map[string][]byte{}, identity{}
		if readNote(s.path(recordsFile), &f.records) {
			_ = json.Unmarshal(f.records[recordIdentity], &f.identity) // without it the node is nameless
		}
	} else {
		f.damage = f.checkSnapshot(s.snapshots.files, listed)
	}
	if f.identity.Version > storeVersion || errors.Is(f.damage, catalog.ErrNewerFormat) {
		return nil, fmt.Errorf("%s: %w", s.dir, catalog.ErrNewerFormat)
	}
	return f, nil
}

// checkDB finds what can be found without a checksum, which the first release lacks.
func (f *findings) checkDB() error {
	f.records = f.contents.Records()
	for key, record := range ownRecords(f.contents.Records()) {
		if !json.Valid(record) {
			return fmt.Errorf("%s: the record %s is damaged", dbFile, key)
		}
	}
	entries := f.contents.Entries()
	if err := json.Unmarshal(f.records[recordIdentity], &f.identity); (err != nil || f.identity.Instance == "") && len(f.records)+len(entries) > 0 {
		return fmt.Errorf("%s: the node's identity is damaged", dbFile)
	}
	if f.identity.Version > storeVersion {
		return catalog.ErrNewerFormat
	}
	if f.contents.Unchecked && f.identity.Version > 1 {
		return fmt.Errorf("%s: its checksum is wrong", dbFile)
	}
	for _, entry := range entries {
		var err error
		switch {
		case entry.Type == raft.LogConfiguration:
			err = unpack(entry.Data, &raft.Configuration{})
		case entry.Type == raft.LogCommand && changeIn(&entry) != nil:
			_, err = catalog.DecodeChange(changeIn(&entry))
		case entry.Type > raft.LogConfiguration:
			err = catalog.ErrDamaged
		}
		if err != nil {
			return fmt.Errorf("%s: entry %d: %w", dbFile, entry.Index, err)
		}
	}
	return nil
}

// checkSnapshot finds the snapshot that the log builds on.
func (f *findings) checkSnapshot(files raft.SnapshotStore, listed []*raft.SnapshotMeta) error {
	var record snapshotRecord
	if f.contents.Unchecked && len(listed) > 0 {
		record = describeSnapshot(listed[0])
	} else {
		_ = json.Unmarshal(f.records[recordSnapshot], &record) // there may be none yet
	}
	if record.ID != "" {
		meta, data, err := record.open(files)
		if err != nil {
			return err
		}
		data.Close()
		f.snapshot = meta
	}
	next := record.Index + 1
	for _, entry := range f.contents.Entries() {
		if entry.Index > next {
			return fmt.Errorf("%s lacks entry %d, and no snapshot has it", dbFile, next)
		}
		next = max(next, entry.Index+1)
	}
	return nil
}

// salvage returns the newest catalog that is whole, and whether a sole member
// can be sure that none was newer.
func (s *store) salvage(f *findings) (state *catalog.State, proven bool, err error) {
	if state, err = (&mirror{path: s.path(mirrorFile)}).load(zap.NewNop()); err != nil {
		return nil, false, err
	}
	listed, _ := s.snapshots.files.List()
	for _, meta := range listed {
		if _, source, err := s.snapshots.files.Open(meta.ID); err == nil {
			data, _ := io.ReadAll(source)
			source.Close()
			if stored, err := catalog.DecodeState(data); err == nil && stored.Revision > state.Revision {
				state = stored
			}
		}
	}
	// A whole log that has changes ends with the last of them.
	if f.contents != nil {
		for _, entry := range f.contents.Entries() {
			if change, err := catalog.DecodeChange(changeIn(&entry)); err == nil {
				state, _ = state.Apply(change)
				proven = change.Base < state.Revision
			}
		}
	}
	var final uint64
	return state, proven || readNote(s.path(finalFile), &final) && final <= state.Revision, nil
}

// heal makes a damaged store usable, or says how.
func (c *Cluster) heal(f *findings) error {
	s := c.store
	state, proven, err := s.salvage(f)
	if err != nil {
		return err
	}
	var peers map[string]knownPeer
	_ = json.Unmarshal(f.records[recordPeers], &peers) // there may be none
	others := len(peers) > 0 && !c.alone()
	for _, node := range state.Nodes {
		others = others || node.Instance != f.identity.Instance && node.Name != c.config.Name
	}
	switch {
	case !c.alone() && (others || state.Revision == 0 && len(c.config.Join) > 0):
		c.log.Error("the data directory is damaged, so this node rejoins as a new member and takes the catalog from the others", zap.Error(f.damage))
		// It may have lost a vote or an entry that it vouched for, so it is another Raft server now.
		f.identity.Instance, f.identity.Healed = rand.Text(), true
		f.identity.Group = cmp.Or(f.identity.Group, state.ClusterID) // the mirror stays, and suits no other cluster
		return s.startOver(f, c.config.Name, nil)
	case !others && proven:
		c.log.Error("the data directory was damaged, and is rebuilt from a whole copy of the catalog", zap.Error(f.damage))
		return s.startOver(f, c.config.Name, state)
	case state.Revision == 0:
		return fmt.Errorf("%s is damaged (%w), and holds no whole catalog; restore it from a backup, "+
			"or move it away and declare the volumes again", s.dir, f.damage)
	}
	return fmt.Errorf("%s is damaged (%w), and its whole copy of the catalog may lack the last changes; "+
		"run `cardd node recover` to go on with that copy, and then check the volumes' snapshots", s.dir, f.damage)
}

// startOver puts Raft's files aside. With a state, the node becomes the sole
// member of a new history that begins there. Cut short, it is simply done again.
func (s *store) startOver(f *findings, name string, state *catalog.State) error {
	self, records := &f.identity, ownRecords(f.records)
	self.Version = max(self.Version, 1)
	if self.Name == "" {
		self.Name = name
	}
	if state != nil {
		m := mirror{path: s.path(mirrorFile)}
		defer m.close()
		if err := m.rewrite(state); err != nil {
			return err
		}
		for _, node := range state.Nodes {
			if self.Instance == "" && node.Name == name {
				self.Instance = node.Instance
			}
		}
		if self.Group, self.Healed = rand.Text(), false; self.Instance == "" {
			self.Instance = rand.Text()
		}
	}
	if err := s.putAside(dbFile, snapshotsDir); err != nil {
		return err
	}
	f.snapshot = nil
	if state != nil {
		var err error
		if f.snapshot, err = s.firstSnapshot(state, raft.Server{ID: raft.ServerID(self.Instance), Address: raft.ServerAddress(name)}); err != nil {
			return err
		}
		records[recordSnapshot], _ = json.Marshal(describeSnapshot(f.snapshot))
		records["CurrentTerm"] = []byte{7: 1}
	}
	records[recordIdentity], _ = json.Marshal(self)
	f.contents, f.damage = raftdb.New(records), nil
	return nil
}

func (s *store) putAside(names ...string) error {
	earlier, _ := filepath.Glob(s.path("damaged-*")) // the pattern is valid
	for _, dir := range earlier[:max(0, len(earlier)-keptDamage+1)] {
		_ = os.RemoveAll(dir) // it only takes space
	}
	aside, err := os.MkdirTemp(s.dir, time.Now().UTC().Format("damaged-20060102-150405-"))
	if err != nil {
		return err
	}
	for _, name := range names {
		if err := os.Rename(s.path(name), filepath.Join(aside, name)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return errors.Join(os.Mkdir(s.path(snapshotsDir), 0o700), syncDir(s.dir))
}

func (s *store) firstSnapshot(state *catalog.State, self raft.Server) (*raft.SnapshotMeta, error) {
	_, transport := raft.NewInmemTransport(self.Address)
	sink, err := s.snapshots.files.Create(raft.SnapshotVersionMax, 1, 1, raft.Configuration{Servers: []raft.Server{self}}, 1, transport)
	if err == nil {
		err = snapshot{state}.Persist(sink)
	}
	if err != nil {
		return nil, err
	}
	meta, data, err := s.snapshots.files.Open(sink.ID())
	if err != nil {
		return nil, err
	}
	return meta, data.Close()
}
