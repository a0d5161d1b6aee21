package layer

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/leaf/stall"
)

// ErrClaimed means that the record beside a layer forbids this use of it.
var ErrClaimed = errors.New("the layer is claimed")

// claim is the note on a layer that a volume writes or has written. It outlives
// the catalog, so that neither a second cluster nor one that has lost its
// memory takes the layer for something else.
type claim struct {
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
func (s *Store) claimPaths(location string) (paths []string) {
	real, err := filepath.EvalSymlinks(location)
	if absent(err) {
		real = location
	}
	if filepath.IsAbs(real) && (absent(err) || IsFile(real)) {
		paths = append(paths, filepath.Join(filepath.Dir(real), notesDir, filepath.Base(real)+claimSuffix))
	}
	if pool := s.configuredPool(); pool != "" && (paths == nil || filepath.Dir(real) != pool) {
		paths = append(paths, filepath.Join(pool, notesDir, fmt.Sprintf("%x", sha256.Sum256([]byte(location)))[:32]+claimSuffix))
	}
	return paths
}

// inPool reports whether a note lies in this node's pool.
func (s *Store) inPool(note string) bool {
	return filepath.Dir(filepath.Dir(note)) == s.configuredPool()
}

// readClaim returns the zero claim if there is none.
func (s *Store) readClaim(location string) (claim, error) {
	for _, path := range s.claimPaths(location) {
		var found claim
		var err error
		if _, inside := nameIn(s.configuredPool(), location); !inside && s.inPool(path) {
			// A layer outside the pool is served even while the pool is away.
			if fault := s.poolFault.Load(); fault != nil && errors.Is(*fault, stall.ErrStalled) {
				break
			}
			found, err = stall.Call(poolPlace(s.configuredPool()), claimPatience, func() (c claim, err error) {
				err = readNote(path, &c)
				return c, err
			}, nil)
			if !errors.Is(err, errDamagedNote) && err != nil {
				break
			}
		} else {
			err = readNote(path, &found)
		}
		if !absent(err) {
			return found, err
		}
	}
	return claim{}, nil
}

func (s *Store) writeClaim(c claim) (err error) {
	err = errors.New("there is no pool to keep it in")
	for i, path := range s.claimPaths(c.Backend) {
		write := func() error {
			err := writeNote(path, c, os.Rename)
			if err == nil && c.Stamp.Cover != "" {
				err = SyncDir(filepath.Dir(path))
			}
			return err
		}
		if beside := i == 0 && IsFile(c.Backend); beside {
			err = write()
		} else if pool := s.configuredPool(); c.Stamp.Cover != "" {
			err = stall.Do(poolPlace(pool), poolPatience, func() error {
				if _, err := s.checkPool(pool); err != nil {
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

// whose selects claims by their cluster.
type whose int

const (
	ours whose = iota
	others
	anyones
)

func (w whose) selects(own bool) bool {
	return w == anyones || w == ours && own || w == others && !own
}

// dropClaim removes the selected claims on a layer, and damaged ones.
func (s *Store) dropClaim(location string, selected whose) error {
	for _, path := range s.claimPaths(location) {
		var found claim
		if err := readNote(path, &found); absent(err) || err == nil && !selected.selects(found.Cluster == s.state().ClusterID) {
			continue
		}
		if err := os.Remove(path); err != nil && !absent(err) {
			return err
		}
	}
	return nil
}

// outdated reports whether a claim speaks of a file that another has replaced.
func (c claim) outdated(file backend.Disk, found catalog.Stamp) bool {
	if sameObject(c.Stamp.Object, found.Object) {
		return false
	}
	if c.Stamp.Rest.Samples != "" {
		same, err := sameSamples(file, c.Stamp)
		return err == nil && !same
	}
	return otherObject(c.Stamp.Object, found.Object) && c.Stamp.Home == found.Home
}

// foreign reports whether a claim is that of another cluster that may be alive.
func (s *Store) foreign(c claim) bool {
	cluster := s.state().ClusterID
	if c.Cluster == "" || c.Cluster == cluster {
		return false
	}
	dir := s.configuredPool()
	if dir == "" {
		return true
	}
	own, err := stall.Call(poolPlace(dir), poolPoll, func() (label, error) { return readLabel(dir) }, nil)
	return err != nil || own.Cluster != cluster || !slices.Contains(own.Former, c.Cluster)
}

// objection is why a claim forbids writing the layer, if it does. Known is the
// cover that the catalog knows of.
func (s *Store) objection(c claim, location, known string) error {
	cluster := s.state().ClusterID
	switch {
	case c.Stamp.Cover != "" && c.Stamp.Cover != known:
		newer := "in a layer that this node does not find"
		if top, found := s.newest(c, location); found {
			newer = "in " + top.Backend
		}
		return api.Errorf(ErrClaimed, "%s holds only old data of volume %s of cluster %s, whose newer data is %s, and the catalog of this cluster, %s, does not know that",
			location, c.Volume, c.Cluster, newer, cluster)
	case s.foreign(c):
		return api.Errorf(ErrClaimed, "%s belongs to volume %s of cluster %s, and this is cluster %s", location, c.Volume, c.Cluster, cluster)
	}
	return nil
}

// CheckUnclaimed fails if a layer that is to enter the catalog is known as
// another cluster's, or as one that holds old data. File is nil if it is missing.
func (s *Store) CheckUnclaimed(record catalog.Layer, file backend.Disk) error {
	c, err := s.readClaim(record.Backend)
	if err != nil {
		return api.Errorf(ErrClaimed, "cannot tell whose %s is: %w", record.Backend, err)
	}
	if c.Cluster == "" {
		return nil
	}
	if file == nil {
		if _, lives := s.newest(c, record.Backend); !lives {
			return nil
		}
	} else if found, err := s.identify(record, record.Backend, file); err != nil || c.outdated(file, found) {
		return err
	}
	// Old data may be read, and written once its volume has been flattened.
	if state := s.state(); record.Sealed || state.Volumes[c.Volume].ID == c.VolumeID {
		c.Stamp.Cover = ""
	}
	return s.objection(c, record.Backend, "")
}

// newest finds the top layer of the volume that c speaks of, by the claims
// beside location and in the pool.
func (s *Store) newest(c claim, location string) (top catalog.Layer, found bool) {
	var mark uint64
	for _, path := range s.claimPaths(location) {
		dir := filepath.Dir(path)
		entries, _ := os.ReadDir(dir)
		for _, entry := range entries {
			var other claim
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

// Newer finds the top layer of a volume by the claims, if they know of a cover
// over record that the catalog does not, or if record's file is gone.
func (s *Store) Newer(record catalog.Layer, volumeID string) ([]catalog.Layer, error) {
	return stall.Call(placeOf(record.Backend), Patience, func() ([]catalog.Layer, error) {
		location, err := s.locate(record)
		if err != nil {
			return nil, err
		}
		c, _ := s.readClaim(location) // a damaged claim leads nowhere
		if _, err := os.Stat(location); absent(err) && filepath.IsAbs(location) && volumeID != "" {
			c.VolumeID = volumeID
		} else if c.Stamp.Cover == "" || c.Stamp.Cover == record.Stamp.Cover {
			return nil, nil
		}
		if top, found := s.newest(c, location); found {
			return []catalog.Layer{top}, nil
		}
		_, err = s.Pool() // it may only be out of sight
		return nil, err
	}, nil)
}

// homePath is an empty file that is never changed. So if it differs from what
// it was, its whole directory was copied or restored.
func homePath(dir string) string { return filepath.Join(dir, notesDir, "home") }

func settleHome(dir string) error {
	if err := os.Mkdir(filepath.Join(dir, notesDir), 0o755); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	if err := backend.Create(homePath(dir), 0); !errors.Is(err, fs.ErrExist) {
		return err
	}
	return nil
}

// homeDir is the directory that a file is copied with.
func homeDir(record catalog.Layer, location string) string {
	if record.Pool != "" {
		return filepath.Clean(location[:len(location)-len(record.Name)])
	}
	if real, err := filepath.EvalSymlinks(location); err == nil {
		location = real
	}
	return filepath.Dir(location)
}

func readHome(dir string) string {
	info, err := os.Stat(homePath(dir))
	if err != nil {
		return ""
	}
	return fmt.Sprint(inodeOf(info), "@", info.ModTime().UnixNano())
}

// TakeOver voids the claims on a chain that is about to enter the catalog. Those
// that say a lower layer holds old data, or the top the newest, stay true and pass
// to this cluster. So a command that fails after this finds the same top again.
func (s *Store) TakeOver(chain []catalog.Layer) error {
	for i, record := range chain {
		err := stall.Do(placeOf(record.Backend), Patience, func() error {
			c, _ := s.readClaim(record.Backend) // a damaged one goes too
			newest := i == 0 && !record.Sealed && c.Cluster != "" && c.Stamp.Cover == ""
			c.Cluster, c.Backend = s.state().ClusterID, record.Backend
			if newest && s.writeClaim(c) == nil {
				return nil
			}
			if i == 0 || c.Stamp.Cover == "" {
				return s.dropClaim(record.Backend, anyones)
			}
			// Never without a claim, or a declaration could take its old data for the volume.
			if err := s.writeClaim(c); err != nil {
				return err
			}
			return s.dropClaim(record.Backend, others)
		})
		if err != nil {
			return err
		}
	}
	return nil
}
