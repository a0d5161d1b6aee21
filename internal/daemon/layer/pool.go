package layer

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/stall"
)

// Patience is how long a command waits for a file system to do a small thing.
const Patience = 10 * time.Second

// ErrNewPool means that the cluster has no pool yet, and that this node's may become it.
var ErrNewPool = errors.New("has no ID yet")

// label is the note that makes a directory a pool.
type label struct {
	Pool    string `json:"pool"`
	Cluster string `json:"cluster"`
	// Former clusters had the pool before it was accepted. Their claims are void.
	Former []string `json:"former,omitempty"`
}

func labelPath(dir string) string { return filepath.Join(dir, notesDir, "pool") }

func readLabel(dir string) (found label, err error) {
	if err = readNote(labelPath(dir), &found); absent(err) {
		err = nil
	}
	return found, err
}

// Pool is a directory that is known to be one of the cluster's pools.
type Pool struct{ ID, Dir, Home string }

// SetPool names this node's pool; empty is none.
func (s *Store) SetPool(dir string) { s.poolDir.Store(&dir) }

func (s *Store) configuredPool() string {
	if dir := s.poolDir.Load(); dir != nil {
		return *dir
	}
	return ""
}

// Pool checks this node's pool. Without one in the config it is the zero
// Pool. After ErrPoolCopy the Pool describes the copy.
func (s *Store) Pool() (Pool, error) {
	dir := s.configuredPool()
	if dir == "" {
		return Pool{}, nil
	}
	return stall.Call(poolPlace(dir), poolPatience, func() (Pool, error) { return s.checkPool(dir) }, nil)
}

// poolPlace is apart from the place of the pool's layers, since a call for one
// of those makes calls for the pool's own notes.
func poolPlace(dir string) string { return "the pool " + dir }

func (s *Store) checkPool(dir string) (Pool, error) {
	found, err := readLabel(dir)
	state := s.state()
	pools := state.Pools()
	switch {
	case errors.Is(err, errDamagedNote):
		err = fmt.Errorf("has no sound ID (%w); if the right storage is mounted there, run `cardd pool accept`", err)
	case err != nil:
		err = fmt.Errorf("cannot be read: %w; check its mount", err)
	case found.Pool != "" && found.Cluster != state.ClusterID:
		err = fmt.Errorf("belongs to cluster %s, and this is cluster %s; give each cluster a pool of its own, or if that one is gone for good, "+
			"as after the loss of its data_dir, run `cardd pool accept`", found.Cluster, state.ClusterID)
	case pools[found.Pool] != "":
		pool := Pool{ID: found.Pool, Dir: dir, Home: readHome(dir)}
		if dir == s.configuredPool() && s.isCopy(state, pool) {
			return pool, api.Errorf(backend.ErrUnavailable, "the pool %s %w, at %s, and another node may still use that; "+
				"give every node the same directory, or choose this one with `cardd pool accept`", dir, ErrPoolCopy, pools[pool.ID])
		}
		s.poolDirs.Store(pool.ID, poolFind{dir, time.Now()})
		return pool, nil
	case mayEnrol(state, dir, found):
		err = ErrNewPool
	case found.Pool != "":
		err = fmt.Errorf("has the ID %s, and this cluster's %s; mount that one there, or add this one with `cardd pool accept`", found.Pool, describePools(pools))
	default:
		err = fmt.Errorf("has no ID, so it is not mounted or is another directory, and this cluster's %s; mount that one there, or add this one with `cardd pool accept`", describePools(pools))
	}
	return Pool{}, api.Errorf(backend.ErrUnavailable, "the pool %s %w", dir, err)
}

func describePools(pools map[string]string) string {
	var known []string
	for id, dir := range pools {
		known = append(known, id+" at "+dir)
	}
	if len(known) == 0 {
		return "pool holds layers that are missing here"
	}
	slices.Sort(known)
	return "pool is " + strings.Join(known, " or ")
}

// mayEnrol decides whether a directory becomes a pool without an operator: the
// first one of a cluster does, and one with layers from before pools had IDs.
func mayEnrol(state *catalog.State, dir string, found label) bool {
	first, expected := len(state.Pools()) == 0, false
	for _, record := range state.Layers {
		if _, inside := nameIn(dir, record.Backend); inside && record.Pool == "" {
			if _, err := os.Stat(record.Backend); err == nil && (first || found.Pool == "" && record.Created) {
				return true
			}
			expected = expected || record.DiskNode == ""
		}
	}
	return first && (!expected || found.Pool != "")
}

func nameIn(dir, path string) (name string, inside bool) {
	name, inside = strings.CutPrefix(path, strings.TrimSuffix(dir, "/")+"/")
	return name, inside && dir != ""
}

// LabelPool gives this node's pool an ID in this cluster, unless it has one.
// The caller enters it into the catalog.
func (s *Store) LabelPool() (Pool, error) {
	dir := s.configuredPool()
	if dir == "" {
		return Pool{}, api.Errorf(api.ErrInvalid, "node %s has no pool; set `pool` in its config", s.node)
	}
	return stall.Call(dir, Patience, func() (Pool, error) { return s.labelPool(dir) }, nil)
}

func (s *Store) labelPool(dir string) (Pool, error) {
	state := s.state()
	found, err := readLabel(dir)
	name := os.Rename
	switch {
	case errors.Is(err, errDamagedNote):
		found = label{Pool: poolWithLayersIn(state, dir)}
	case err != nil:
		return Pool{}, err
	case found.Pool == "":
		found.Pool, name = poolWithLayersIn(state, dir), renameNew
	case found.Cluster == state.ClusterID:
		return Pool{ID: found.Pool, Dir: dir, Home: readHome(dir)}, nil
	default:
		found.Former = append(slices.DeleteFunc(found.Former, func(id string) bool { return id == state.ClusterID }), found.Cluster)
	}
	found.Cluster = state.ClusterID
	if err := os.MkdirAll(dir, 0o750); err != nil {
		return Pool{}, err
	}
	if err := settleHome(dir); err != nil {
		return Pool{}, err
	}
	if err := writeNote(labelPath(dir), found, name); errors.Is(err, fs.ErrExist) { // another node came first
		if found, err = readLabel(dir); err != nil || found.Cluster != state.ClusterID {
			return Pool{}, api.Errorf(backend.ErrUnavailable, "another cluster has just taken the pool %s", dir)
		}
	} else if err != nil {
		return Pool{}, err
	}
	return Pool{ID: found.Pool, Dir: dir, Home: readHome(dir)}, errors.Join(SyncDir(filepath.Join(dir, notesDir)), SyncDir(dir))
}

// poolWithLayersIn finds the ID that a directory has lost, or else makes one.
func poolWithLayersIn(state *catalog.State, dir string) string {
	for _, record := range state.Layers {
		if record.Pool != "" && IsFile(filepath.Join(dir, record.Name)) {
			return record.Pool
		}
	}
	return catalog.NewID()
}

// Place names a layer by this node's pool, if it lies in it.
func (s *Store) Place(record catalog.Layer) (catalog.Layer, error) {
	if _, inside := nameIn(s.configuredPool(), record.Backend); !inside || record.Pool != "" {
		return record, nil
	}
	pool, err := s.Pool()
	if err != nil || !s.state().Upgraded() {
		return record, err
	}
	return pool.Place(record), nil
}

// Place names a layer by the pool, if it lies in it.
func (p Pool) Place(record catalog.Layer) catalog.Layer {
	if name, inside := nameIn(p.Dir, record.Backend); inside && record.Pool == "" {
		record.Pool, record.Name = p.ID, name
	}
	return record
}

// Present has the IDs of the layers that lie in the pool and are not named by it
// yet. One that is missing may lie in what another node has at the same path.
func (p Pool) Present(state *catalog.State) map[string]bool {
	present := map[string]bool{}
	for id, record := range state.Layers {
		if record.DiskNode != "" || p.Place(record) == record {
			continue
		}
		err := stall.Do(poolPlace(p.Dir), poolPatience, func() error {
			_, err := os.Lstat(record.Backend)
			return err
		})
		if errors.Is(err, stall.ErrStalled) {
			break
		}
		present[id] = err == nil
	}
	return present
}

// Locate is a layer's record with the Backend that it has on this node, or
// after an error, as it was.
func (s *Store) Locate(record catalog.Layer) (catalog.Layer, error) {
	location, err := s.locate(record)
	record.Backend = cmp.Or(location, record.Backend)
	return record, err
}

// located is locate for a layer that has just been opened, so that its pool
// needs no second check.
func (s *Store) located(record catalog.Layer) (string, error) {
	if found := s.lastFind(record.Pool); found.dir != "" {
		return filepath.Join(found.dir, record.Name), nil
	}
	return s.locate(record)
}

// poolFind is where and when a pool last passed its check.
type poolFind struct {
	dir string
	at  time.Time
}

// findLife lets the many volumes of a takeover share one check. Each layer is
// still verified for itself.
const findLife = 100 * time.Millisecond

func (s *Store) lastFind(pool string) poolFind {
	found, _ := s.poolDirs.Load(pool)
	last, _ := found.(poolFind)
	return last
}

// locate says where a layer lies on this node: in its pool, or in an earlier
// pool that is still where it was.
func (s *Store) locate(record catalog.Layer) (string, error) {
	if record.Pool == "" {
		return record.Backend, nil
	}
	if found := s.lastFind(record.Pool); time.Since(found.at) < findLife {
		return filepath.Join(found.dir, record.Name), nil
	}
	var ownErr error
	own, last := s.configuredPool(), filepath.Clean(strings.TrimSuffix(record.Backend, record.Name))
	for _, dir := range slices.Compact([]string{own, last}) {
		if dir == "" {
			continue
		}
		pool, err := stall.Call(poolPlace(dir), poolPatience, func() (Pool, error) { return s.checkPool(dir) }, nil)
		if err == nil && pool.ID == record.Pool {
			return filepath.Join(dir, record.Name), nil
		}
		if dir == own {
			ownErr = err
		}
		if pool.ID == record.Pool { // a copy: its volumes are for nodes that agree on the pool
			break
		}
	}
	if ownErr != nil {
		return "", fmt.Errorf("%s is out of reach: %w", record.Name, ownErr)
	}
	return "", api.Errorf(backend.ErrUnavailable, "%s lies in the pool %s, which node %s does not find at %s; mount it there, or name it as `pool` in the config",
		record.Name, record.Pool, s.node, last)
}
