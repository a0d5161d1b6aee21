package pool

import (
	"errors"
	"os"
	"strings"
	"sync"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/extents"
	"github.com/cardd/cardd/internal/daemon/pool/device"
	"github.com/cardd/cardd/internal/leaf/fault"
	"github.com/cardd/cardd/internal/leaf/stall"
)

// Router is the Pool of a node. It sends each call to the device that holds the
// layer, or else to the Directory, which also serves the layers that users name.
type Router struct {
	*Directory
	cluster device.Cluster
	// Device is nil unless the node's pool is one. It does not change while the node runs.
	Device *device.Device

	mu sync.Mutex
	// earlier has the cluster's other pools on devices, by ID, once a layer of theirs is used.
	earlier map[string]*device.Device
}

// OnDevice reports whether `pool` names a device, an export or a file, and no directory.
func OnDevice(location string) bool {
	if location == "" || strings.Contains(location, "://") {
		return location != ""
	}
	info, err := stall.Call(poolPlace(location), shortPatience, func() (os.FileInfo, error) { return os.Stat(location) }, nil)
	return err == nil && !info.IsDir() || err != nil && InDev(location)
}

// Start says where the node has its pool.
func (r *Router) Start(location string, cluster device.Cluster) {
	if r.cluster, r.earlier = cluster, map[string]*device.Device{}; OnDevice(location) {
		r.Device = device.Start(location, "", r.node, cluster, r.log)
	} else {
		r.SetPath(location)
	}
}

// Move follows a changed config. It reports false if that takes a restart.
func (r *Router) Move(location string) bool {
	if location == r.Location() {
		return true
	}
	if r.Device != nil || OnDevice(location) {
		return false
	}
	r.SetPath(location)
	return true
}

// Location is where the node has its pool, if it has one.
func (r *Router) Location() string {
	if r.Device != nil {
		return r.Device.Location()
	}
	return r.Path()
}

// Close leaves the devices.
func (r *Router) Close() (err error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, d := range r.earlier {
		err = errors.Join(err, d.Close())
	}
	if r.earlier = nil; r.Device != nil {
		err = errors.Join(err, r.Device.Close())
	}
	return err
}

// deviceOf is nil for a layer that is no file of a device.
func (r *Router) deviceOf(layer catalog.Layer) (*device.Device, extents.Address, error) {
	a, onDevice := extents.Parse(layer.Backend)
	if !onDevice {
		return nil, a, nil
	}
	last := r.state().Pools()[a.Pool]
	if r.Device != nil {
		if own, err := r.Device.ID(); err != nil || own == a.Pool || last == "" || last == r.Device.Location() {
			return r.Device, a, err
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if last == "" || r.earlier == nil {
		return nil, a, fault.Errorf(backend.ErrUnavailable, "%s lies in the pool %s, which node %s does not find; name its device as `pool` in the config", a.Name, a.Pool, r.node)
	}
	if r.earlier[a.Pool] == nil {
		r.earlier[a.Pool] = device.Start(last, a.Pool, r.node, r.cluster, r.log)
	}
	return r.earlier[a.Pool], a, nil
}

// Name implements Pool.
func (r *Router) Name(volume string, layer, near catalog.Layer) (catalog.Layer, error) {
	d, _, err := r.deviceOf(near)
	if near.Backend == "" {
		d = r.Device
	}
	switch {
	case err != nil:
		return layer, err
	case d != nil:
		return d.Name(volume, layer)
	}
	return r.name(volume, layer, near), nil
}

// Intend implements Pool. On a device, Name has done it.
func (r *Router) Intend(layer catalog.Layer) {
	if !extents.OnDevice(layer.Backend) {
		r.Directory.Intend(layer)
	}
}

// Keep implements Pool.
func (r *Router) Keep(layer catalog.Layer) (done func()) {
	switch d, a, err := r.deviceOf(layer); {
	case d != nil:
		return d.Keep(a)
	case err != nil:
		return func() {}
	}
	return r.Directory.Keep(layer)
}

// Exists implements Pool.
func (r *Router) Exists(layer catalog.Layer) bool {
	d, a, err := r.deviceOf(layer)
	if d == nil || err != nil {
		return err == nil && r.Directory.Exists(layer)
	}
	return d.Exists(a)
}

// Create implements Pool.
func (r *Router) Create(layer, parent catalog.Layer) error {
	switch d, a, err := r.deviceOf(layer); {
	case err != nil:
		return err
	case d != nil:
		return d.Create(a, r.emptyImage(layer, parent), parent.InBackup())
	}
	return r.Directory.Create(layer, parent)
}

// Open implements Pool.
func (r *Router) Open(layer catalog.Layer, options backend.Options) (backend.Disk, error) {
	switch d, a, err := r.deviceOf(layer); {
	case err != nil:
		return nil, err
	case d != nil:
		return d.Open(layer.ID, a, options)
	}
	return r.Directory.Open(layer, options)
}

// Remove implements Pool.
func (r *Router) Remove(layer catalog.Layer) error {
	switch d, a, err := r.deviceOf(layer); {
	case err != nil:
		return err
	case d != nil:
		return d.Remove(a)
	}
	return r.Directory.Remove(layer)
}

// Space implements Pool.
func (r *Router) Space() (Space, error) {
	if r.Device == nil {
		return r.Directory.Space()
	}
	total, free, noMoreLayers, err := r.Device.Space()
	return Space{Total: uint64(total), Free: uint64(free), NoMoreLayers: noMoreLayers}, err
}

// SpaceFor is the room on the storage of a located layer, in a pool or not.
func (r *Router) SpaceFor(layer catalog.Layer) (Space, error) {
	switch d, _, err := r.deviceOf(layer); {
	case err != nil:
		return Space{}, err
	case d != nil:
		total, free, _, err := d.Space()
		return Space{Total: uint64(total), Free: uint64(free)}, err
	case IsFile(layer.Backend):
		return spaceAt(layer.Backend)
	}
	return Space{}, nil
}

// Do is Directory.Do for the node's own pool, of either kind.
func (r *Router) Do(work func() error) error {
	return stall.Do(poolPlace(r.Location()), poolPatience, work)
}

// descriptionKeeper is the part of Pool that either kind has for the node's own pool.
type descriptionKeeper interface {
	Describe(description []byte) error
	Descriptions() ([][]byte, error)
	DropDescriptions(obsolete func(description []byte) bool) error
}

func (r *Router) keeper() descriptionKeeper {
	if r.Device != nil {
		return r.Device
	}
	return r.Directory
}

// Describe implements Pool.
func (r *Router) Describe(description []byte) error { return r.keeper().Describe(description) }

// Descriptions implements Pool.
func (r *Router) Descriptions() ([][]byte, error) { return r.keeper().Descriptions() }

// DropDescriptions implements Pool.
func (r *Router) DropDescriptions(obsolete func(description []byte) bool) error {
	return r.keeper().DropDescriptions(obsolete)
}
