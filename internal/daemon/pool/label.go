package pool

import (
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
	"github.com/cardd/cardd/internal/leaf/fault"
	"github.com/cardd/cardd/internal/leaf/stall"
)

const (
	// shortPatience is for what a command can do without.
	shortPatience = 2 * time.Second
	poolPatience  = 4 * time.Second
)

// ErrNew means that the cluster has no pool yet, and that this node's may become it.
var ErrNew = errors.New("has no ID yet")

// label is the note that makes a directory a pool.
type label struct {
	Pool    string `json:"pool"`
	Cluster string `json:"cluster"`
	// Former clusters had the pool before it was accepted. Their claims are void.
	Former []string `json:"former,omitempty"`
}

func labelPath(dir string) string { return filepath.Join(dir, notesDir, "pool") }

func readLabel(dir string) (found label, err error) {
	if err = readNote(labelPath(dir), &found); Absent(err) {
		err = nil
	}
	return found, err
}

// Mount is a directory that is known to be one of the cluster's pools.
type Mount struct{ ID, Dir, Home string }

// Check checks this node's pool. Without one in the config it is the zero
// Mount. After ErrCopy the Mount describes the copy.
func (d *Directory) Check() (Mount, error) {
	dir := d.Path()
	if dir == "" {
		return Mount{}, nil
	}
	return stall.Call(poolPlace(dir), poolPatience, func() (Mount, error) { return d.check(dir) }, nil)
}

// Do runs work that needs the pool itself, under a deadline.
func (d *Directory) Do(work func() error) error {
	return stall.Do(poolPlace(d.Path()), poolPatience, work)
}

// poolPlace is apart from the place of the pool's layers, since a call for one
// of those makes calls for the pool's own notes.
func poolPlace(dir string) string { return "the pool " + dir }

func (d *Directory) check(dir string) (Mount, error) {
	found, err := readLabel(dir)
	state := d.state()
	pools := state.Pools()
	switch {
	case errors.Is(err, ErrDamagedNote):
		err = fmt.Errorf("has no sound ID (%w); if the right storage is mounted there, run `cardd pool accept`", err)
	case err != nil:
		err = fmt.Errorf("cannot be read: %w; check its mount", err)
	case found.Pool != "" && found.Cluster != state.ClusterID:
		err = fmt.Errorf("belongs to cluster %s, and this is cluster %s; give each cluster a pool of its own, or if that one is gone for good, "+
			"as after the loss of its data_dir, take the pool with its volumes by `cardd pool adopt`, or without them by `cardd pool accept`", found.Cluster, state.ClusterID)
	case pools[found.Pool] != "":
		pool := Mount{ID: found.Pool, Dir: dir, Home: readHome(dir)}
		if dir == d.Path() && d.isCopy(state, pool) {
			return pool, fault.Errorf(backend.ErrUnavailable, "the pool %s %w, at %s, and another node may still use that; "+
				"give every node the same directory, or choose this one with `cardd pool accept`", dir, ErrCopy, pools[pool.ID])
		}
		d.finds.Store(pool.ID, find{dir, time.Now()})
		return pool, nil
	case mayEnrol(state, dir, found):
		err = ErrNew
	case found.Pool != "":
		err = fmt.Errorf("has the ID %s, and this cluster's %s; mount that one there, or add this one with `cardd pool accept`", found.Pool, state.DescribePools())
	default:
		err = fmt.Errorf("has no ID, so it is not mounted or is another directory, and this cluster's %s; mount that one there, or add this one with `cardd pool accept`", state.DescribePools())
	}
	return Mount{}, fault.Errorf(backend.ErrUnavailable, "the pool %s %w", dir, err)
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

// Label gives this node's pool an ID in this cluster, unless it has one.
// The caller enters it into the catalog.
func (d *Directory) Label() (Mount, error) {
	dir := d.Path()
	if dir == "" {
		return Mount{}, fault.Errorf(fault.ErrInvalid, "node %s has no pool; set `pool` in its config", d.node)
	}
	return stall.Call(dir, Patience, func() (Mount, error) { return d.label(dir) }, nil)
}

func (d *Directory) label(dir string) (Mount, error) {
	state := d.state()
	found, err := readLabel(dir)
	name := os.Rename
	switch {
	case errors.Is(err, ErrDamagedNote):
		found = label{Pool: poolWithLayersIn(state, dir)}
	case err != nil:
		return Mount{}, err
	case found.Pool == "":
		found.Pool, name = poolWithLayersIn(state, dir), renameNew
	case found.Cluster == state.ClusterID:
		return Mount{ID: found.Pool, Dir: dir, Home: readHome(dir)}, nil
	default:
		found.Former = append(slices.DeleteFunc(found.Former, func(id string) bool { return id == state.ClusterID }), found.Cluster)
	}
	found.Cluster = state.ClusterID
	if err := os.MkdirAll(dir, 0o750); err != nil {
		return Mount{}, err
	}
	if err := settleHome(dir); err != nil {
		return Mount{}, err
	}
	if err := writeNote(labelPath(dir), found, name); errors.Is(err, fs.ErrExist) { // another node came first
		if found, err = readLabel(dir); err != nil || found.Cluster != state.ClusterID {
			return Mount{}, fault.Errorf(backend.ErrUnavailable, "another cluster has just taken the pool %s", dir)
		}
	} else if err != nil {
		return Mount{}, err
	}
	return Mount{ID: found.Pool, Dir: dir, Home: readHome(dir)}, errors.Join(syncDir(filepath.Join(dir, notesDir)), syncDir(dir))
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
