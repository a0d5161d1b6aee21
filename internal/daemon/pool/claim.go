package pool

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/extents"
	"github.com/cardd/cardd/internal/leaf/stall"
)

// Claim is the note on a layer that a volume writes or has written. It outlives
// the catalog, so that neither a second cluster nor one that has lost its
// memory takes the layer for something else.
type Claim struct {
	Cluster  string `json:"cluster"`
	Volume   string `json:"volume"`
	VolumeID string `json:"volume_id"`
	Backend  string `json:"backend"`
	Format   string `json:"format"`
	// Stamp has the Mark, which rises at each open and close, and a Cover once
	// the volume's newer data lies in another layer.
	Stamp catalog.Stamp `json:"stamp"`
}

const (
	claimSuffix = ".layer"
	// claimPatience is how long a hung pool delays a layer that lies outside it.
	claimPatience = time.Second
)

// claimPaths lists where a layer's claim may be, best first: beside a file, and
// in the pool for a device, an export or a directory that takes no notes.
func (d *Directory) claimPaths(location string) (paths []string) {
	if extents.OnDevice(location) { // nothing but its own cluster can reach it
		return nil
	}
	real, err := filepath.EvalSymlinks(location)
	if Absent(err) {
		real = location
	}
	if filepath.IsAbs(real) && (Absent(err) || IsFile(real)) {
		paths = append(paths, filepath.Join(filepath.Dir(real), notesDir, filepath.Base(real)+claimSuffix))
	}
	if pool := d.Path(); pool != "" && (paths == nil || filepath.Dir(real) != pool) {
		paths = append(paths, filepath.Join(pool, notesDir, fmt.Sprintf("%x", sha256.Sum256([]byte(location)))[:32]+claimSuffix))
	}
	return paths
}

// inPool reports whether a note lies in this node's pool.
func (d *Directory) inPool(note string) bool {
	return filepath.Dir(filepath.Dir(note)) == d.Path()
}

// ReadClaim returns the zero claim if there is none.
func (d *Directory) ReadClaim(location string) (Claim, error) {
	for _, path := range d.claimPaths(location) {
		var found Claim
		var err error
		if _, inside := nameIn(d.Path(), location); !inside && d.inPool(path) {
			// A layer outside the pool is served even while the pool is away.
			if errors.Is(d.Fault(), stall.ErrStalled) {
				break
			}
			found, err = stall.Call(poolPlace(d.Path()), claimPatience, func() (c Claim, err error) {
				err = readNote(path, &c)
				return c, err
			}, nil)
			if !errors.Is(err, ErrDamagedNote) && err != nil {
				break
			}
		} else {
			err = readNote(path, &found)
		}
		if !Absent(err) {
			return found, err
		}
	}
	return Claim{}, nil
}

// WriteClaim stores a claim in the best place that takes it.
func (d *Directory) WriteClaim(c Claim) (err error) {
	err = errors.New("there is no pool to keep it in")
	for i, path := range d.claimPaths(c.Backend) {
		write := func() error {
			err := writeNote(path, c, os.Rename)
			if err == nil && c.Stamp.Cover != "" {
				err = syncDir(filepath.Dir(path))
			}
			return err
		}
		if beside := i == 0 && IsFile(c.Backend); beside {
			err = write()
		} else if pool := d.Path(); c.Stamp.Cover != "" {
			err = stall.Do(poolPlace(pool), poolPatience, func() error {
				if _, err := d.check(pool); err != nil {
					return err
				}
				return write()
			})
		}
		if err == nil {
			break
		}
	}
	return err
}

// Whose selects claims by their cluster.
type Whose int

// The clusters whose claims DropClaim removes.
const (
	Ours Whose = iota
	Others
	Anyones
)

func (w Whose) selects(own bool) bool {
	return w == Anyones || w == Ours && own || w == Others && !own
}

// DropClaim removes the selected claims on a layer, and damaged ones.
func (d *Directory) DropClaim(location string, selected Whose) error {
	for _, path := range d.claimPaths(location) {
		var found Claim
		if err := readNote(path, &found); Absent(err) || err == nil && !selected.selects(d.ours(found)) {
			continue
		}
		if err := os.Remove(path); err != nil && !Absent(err) {
			return err
		}
	}
	return nil
}

// ours reports whether a claim is this cluster's, or has passed to it by an adoption.
func (d *Directory) ours(c Claim) bool {
	state := d.state()
	return c.Cluster == state.ClusterID || slices.Contains(state.Former(), c.Cluster)
}

// Foreign reports whether a claim is that of another cluster that may be alive.
func (d *Directory) Foreign(c Claim) bool {
	cluster := d.state().ClusterID
	if c.Cluster == "" || d.ours(c) {
		return false
	}
	dir := d.Path()
	if dir == "" {
		return true
	}
	own, err := stall.Call(poolPlace(dir), shortPatience, func() (label, error) { return readLabel(dir) }, nil)
	return err != nil || own.Cluster != cluster || !slices.Contains(own.Former, c.Cluster)
}

// Newest finds the top layer of the volume that c speaks of, by the claims
// beside location and in the pool.
func (d *Directory) Newest(c Claim, location string) (top catalog.Layer, found bool) {
	var mark uint64
	for _, path := range d.claimPaths(location) {
		dir := filepath.Dir(path)
		entries, _ := os.ReadDir(dir)
		for _, entry := range entries {
			var other Claim
			if filepath.Ext(entry.Name()) != claimSuffix || readNote(filepath.Join(dir, entry.Name()), &other) != nil {
				continue
			}
			file := filepath.Join(filepath.Dir(dir), entry.Name()[:len(entry.Name())-len(claimSuffix)])
			if other.VolumeID == c.VolumeID && other.Stamp.Cover == "" && other.Stamp.Mark > mark && IsFile(file) {
				top, found, mark = catalog.Layer{Backend: file, Format: other.Format}, true, other.Stamp.Mark
			}
		}
	}
	return top, found
}
