package pool

import (
	"errors"
	"os"
	"path/filepath"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/leaf/stall"
)

// A copy of a pool has the pool's ID, and another home. It is the pool once no
// node has the original any more. A node that only sees the original in another
// way finds that out from a file that it makes and another node sees.

// ErrCopy means that this node's pool is not known to be the one in use.
var ErrCopy = errors.New("is a copy of the one that the cluster last used")

// sighting says that the home found here is the home that the catalog has.
type sighting struct{ found, recorded string }

func (d *Directory) isCopy(state *catalog.State, pool Mount) bool {
	seen := sighting{pool.Home, state.PoolHome(pool.ID)}
	trusted := d.sighted.Load()
	return seen.found != "" && seen.recorded != "" && seen.found != seen.recorded && (trusted == nil || *trusted != seen)
}

// Trust says that pool is the directory whose home other nodes see as recorded.
func (d *Directory) Trust(pool Mount, recorded string) {
	d.sighted.Store(&sighting{pool.Home, recorded})
}

// Show makes an empty file for other nodes to look for, until hide is called.
func Show(pool Mount) (name string, hide func(), err error) {
	path, err := stall.Call(poolPlace(pool.Dir), poolPatience, func() (string, error) {
		file, err := os.CreateTemp(filepath.Join(pool.Dir, notesDir), ".cardd-*.tmp")
		if err != nil {
			return "", err
		}
		return file.Name(), file.Close()
	}, nil)
	return filepath.Base(path), func() {
		_ = stall.Do(poolPlace(pool.Dir), poolPatience, func() error { return os.Remove(path) }) // or else it is collected
	}, err
}

// Sight is a node's answer to whether it sees another's file in a pool.
type Sight string

// A node that does not have the pool with the recorded home has no opinion.
const (
	NoOpinion Sight = ""
	Seen      Sight = "seen"
	NotSeen   Sight = "not seen"
)

// Look looks for a file from Show, if this node has the pool with that ID in use.
func (d *Directory) Look(id, name string) (Sight, error) {
	pool, err := d.Check()
	if errors.Is(err, stall.ErrStalled) {
		return NoOpinion, err
	}
	if err != nil || pool.ID != id {
		return NoOpinion, nil
	}
	return stall.Call(poolPlace(pool.Dir), poolPatience, func() (Sight, error) {
		_, err := os.Stat(filepath.Join(pool.Dir, notesDir, filepath.Base(name)))
		if Absent(err) {
			return NotSeen, nil
		}
		return Seen, err
	}, nil)
}
