package pool

import (
	"cmp"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/extents"
	"github.com/cardd/cardd/internal/leaf/fault"
	"github.com/cardd/cardd/internal/leaf/stall"
)

// Adopt names a layer by this node's pool, if it lies in it.
func (d *Directory) Adopt(record catalog.Layer) (catalog.Layer, error) {
	if _, inside := nameIn(d.Path(), record.Backend); !inside || record.Pool != "" {
		return record, nil
	}
	pool, err := d.Check()
	if err != nil || !d.state().Upgraded() {
		return record, err
	}
	return pool.Adopt(record), nil
}

// Adopt names a layer by the pool, if it lies in it.
func (m Mount) Adopt(record catalog.Layer) catalog.Layer {
	if name, inside := nameIn(m.Dir, record.Backend); inside && record.Pool == "" {
		record.Pool, record.Name = m.ID, name
	}
	return record
}

// Locate implements Pool.
func (d *Directory) Locate(record catalog.Layer) (catalog.Layer, error) {
	location, err := d.locate(record)
	record.Backend = cmp.Or(location, record.Backend)
	return record, err
}

// Located is Locate for a layer that has just been opened, so that its pool
// needs no second check.
func (d *Directory) Located(record catalog.Layer) (string, error) {
	if found := d.lastFind(record.Pool); found.dir != "" {
		return filepath.Join(found.dir, record.Name), nil
	}
	return d.locate(record)
}

// find is where and when a pool last passed its check.
type find struct {
	dir string
	at  time.Time
}

// findLife lets the many volumes of a takeover share one check. Each layer is
// still verified for itself.
const findLife = 100 * time.Millisecond

func (d *Directory) lastFind(pool string) find {
	found, _ := d.finds.Load(pool)
	last, _ := found.(find)
	return last
}

// locate says where a layer lies on this node: in its pool, or in an earlier
// pool that is still where it was.
func (d *Directory) locate(record catalog.Layer) (string, error) {
	if record.Pool == "" || extents.OnDevice(record.Backend) {
		return record.Backend, nil
	}
	if found := d.lastFind(record.Pool); time.Since(found.at) < findLife {
		return filepath.Join(found.dir, record.Name), nil
	}
	var ownErr error
	own, last := d.Path(), filepath.Clean(strings.TrimSuffix(record.Backend, record.Name))
	for _, dir := range slices.Compact([]string{own, last}) {
		if dir == "" {
			continue
		}
		pool, err := stall.Call(poolPlace(dir), poolPatience, func() (Mount, error) { return d.check(dir) }, nil)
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
	return "", fault.Errorf(backend.ErrUnavailable, "%s lies in the pool %s, which node %s does not find at %s; mount it there, or name it as `pool` in the config",
		record.Name, record.Pool, d.node, last)
}
