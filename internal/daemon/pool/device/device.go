// Package device is the pool on one block device or NBD export, which all nodes
// write at once. It holds sparse files made of extents. Package extents has its
// format and its ledger.
package device

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"sync/atomic"
	"time"

	"go.uber.org/zap"
	"golang.org/x/sync/singleflight"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/extents"
	"github.com/cardd/cardd/internal/leaf/clock"
	"github.com/cardd/cardd/internal/leaf/wake"
)

// Cluster is the catalog and this node's lease.
type Cluster interface {
	State() *catalog.State
	Changed() <-chan struct{}
	Sync(context.Context) error
	Update(context.Context, func(*catalog.Tx) error) error
	Lease() (epoch uint64, until time.Duration)
	ArmFor(epoch uint64) (disarm func(), err error)
}

// timing is a field so that tests can shorten it.
type timing struct {
	// tick is the pause between two rounds of each chore.
	tick time.Duration
	// readerLease is how long a reader trusts a look at its file's slot.
	readerLease time.Duration
	// grace is how long an extent rests that a late write may reach. Even a preempted
	// host's write may finish, if the array had begun it.
	grace time.Duration
	// patience is how long a call waits for the catalog, for a hand, or for space that is on its way.
	patience time.Duration
}

var defaultTiming = timing{tick: time.Second, readerLease: time.Second, grace: 15 * time.Second, patience: 4 * time.Second}

// Device is one node's view of the pool at one location.
type Device struct {
	location, only, node string
	cluster              Cluster // nil for one that is only read
	open                 func(backend.Options) (backend.Disk, error)
	timing               timing
	now                  func() time.Duration
	log                  *zap.Logger

	// shared is the handle for reads and flushes. No write goes through it, so
	// it has none to repeat after a reconnection.
	shared   atomic.Pointer[mount]
	mounting singleflight.Group
	// tried says that an attempt to attach has come to an end.
	tried     atomic.Bool
	startedAt time.Duration
	// older says that the device was last found to be an older copy.
	older atomic.Bool
	// lastLook is how the watch last found the device.
	lastLook atomic.Pointer[error]
	// pages counts the pages of maps in RAM.
	pages atomic.Int64
	// waited is the time that writes have spent waiting for extents.
	waited atomic.Int64

	// accepting carries requests to take the device as it is, and their answers.
	accepting chan chan error
	stop      context.CancelFunc
	stopped   chan struct{}

	mu      sync.Mutex
	session *session
	// detached is why there is no session.
	detached error
	changed  wake.Signal
}

// Start attaches a node to the pool at location, now or once that is possible.
// Unless id is empty, it takes only that pool.
func Start(location, id, node string, cluster Cluster, log *zap.Logger) *Device {
	d := Offline(location)
	d.only = id
	d.start(node, cluster, log)
	return d
}

// Offline returns the pool at location for reading, with no catalog.
func Offline(location string) *Device {
	return &Device{
		location: location, timing: defaultTiming, now: clock.Now, log: zap.NewNop(),
		open: func(o backend.Options) (backend.Disk, error) { return backend.Open(location, o) },
	}
}

func (d *Device) start(node string, cluster Cluster, log *zap.Logger) {
	ctx, stop := context.WithCancel(context.Background())
	d.node, d.cluster, d.log, d.stop = node, cluster, log.With(zap.String("pool", d.location)), stop
	d.accepting, d.stopped, d.detached = make(chan chan error), make(chan struct{}), errStarting
	d.startedAt = d.now()
	go d.watch(ctx)
	go d.run(ctx)
}

// Location is where this node finds the device.
func (d *Device) Location() string { return d.location }

// Starting reports whether the first attempt to attach is still worth waiting for.
func (d *Device) Starting() bool { return !d.tried.Load() && d.now()-d.startedAt < 3*d.timing.patience }

// Stats is the RAM that maps take, and how long writes have waited for extents in all.
func (d *Device) Stats() (mapBytes int64, waited time.Duration) {
	return d.pages.Load() * extents.PageSize, time.Duration(d.waited.Load())
}

// Close hands back what this node has been granted. It does not wait long for storage that hangs.
func (d *Device) Close() error {
	if d.cluster != nil {
		d.stop()
		wake.Pause(context.Background(), d.stopped, d.timing.patience/2)
	}
	d.unmount(d.shared.Load())
	return nil
}

// mountAnew opens a handle of its own, and makes sure that it stays on this pool.
func (d *Device) mountAnew(readOnly bool) (*mount, error) {
	disk, err := d.open(backend.Options{ReadOnly: readOnly, Logger: d.log})
	if errors.Is(err, fs.ErrPermission) {
		return nil, unavailable("the pool %s cannot be opened: %s; use sudo, or for the service add the lines for block devices that `systemctl cat cardd` shows", d.location, err.Error())
	} else if err != nil {
		// Not wrapped: a missing device must not pass for a missing layer.
		return nil, unavailable("the pool %s cannot be opened: %s", d.location, err.Error())
	}
	found, err := readLabel(disk)
	if err != nil {
		_ = disk.Close() // nothing was written
		return nil, d.explain(err)
	}
	if export, ok := disk.(interface{ Expect(off int64, want []byte) }); ok {
		want, got := found.Encode()[:extents.LastingBytes], make([]byte, extents.LastingBytes)
		export.Expect(found.at, want)
		// That holds only for later connections, and this may be a new one already.
		if err := disk.Read(got, found.at); err != nil || !bytes.Equal(got, want) {
			_ = disk.Close() // nothing was written
			return nil, unavailable("the pool %s went away while it was being opened", d.location)
		}
	}
	return &mount{disk.(medium), found}, nil
}

func (d *Device) explain(err error) error {
	switch {
	case errors.Is(err, extents.ErrNotPool):
		return unavailable("%s is left alone, since %w; check the name, or if it is the new device that you mean, run `cardd pool init %[1]s`", d.location, err)
	case errors.Is(err, extents.ErrDamaged):
		return unavailable("the pool %s has no sound superblock; restore the device from its array's snapshot", d.location)
	}
	return unavailable("the pool %s cannot be read: %s", d.location, err.Error())
}

// mountFor is mountAnew for writing to a known pool.
func (d *Device) mountFor(pool extents.ID) (*mount, error) {
	m, err := d.mountAnew(false)
	if err == nil && m.ID != pool {
		_ = m.Close() // nothing was written
		return nil, d.errOtherPool(m.ID, pool.String())
	}
	return m, err
}

func (d *Device) errOtherPool(found extents.ID, wanted string) error {
	return unavailable("%s is the pool %s, and not the pool %s; put the right device there", d.location, found, wanted)
}

// mounted returns the shared handle.
func (d *Device) mounted() (*mount, error) {
	m, err := d.sharedMount()
	if err == nil && d.older.Load() {
		return nil, d.errOlderCopy()
	}
	return m, err
}

func (d *Device) sharedMount() (*mount, error) {
	if m := d.shared.Load(); m != nil {
		return m, nil
	}
	opened, err, _ := d.mounting.Do("", func() (any, error) {
		if m := d.shared.Load(); m != nil {
			return m, nil
		}
		m, err := d.mountAnew(d.cluster == nil)
		if err != nil {
			return nil, err
		}
		if d.cluster != nil {
			if err := d.checkCurrent(m, 0); err != nil && !errors.Is(err, errOlder) {
				return nil, errors.Join(err, m.Close())
			}
		}
		d.shared.Store(m)
		if d.hasStopped() {
			d.unmount(m)
		}
		return m, nil
	})
	m, _ := opened.(*mount)
	return m, err
}

func (d *Device) hasStopped() bool {
	select {
	case <-d.stopped:
		return true
	default:
		return false
	}
}

// unmount makes the next call open the device anew.
func (d *Device) unmount(m *mount) {
	if m != nil && d.shared.CompareAndSwap(m, nil) {
		go m.Close() // it waits for the calls that hang
	}
}

// ID is that of the pool on the device, whoever it belongs to.
func (d *Device) ID() (string, error) {
	m, err := d.mounted()
	if err != nil {
		return "", err
	}
	return m.ID.String(), nil
}

// find looks a file up. If it does not exist, the error is fs.ErrNotExist.
func (d *Device) find(a extents.Address) (*mount, extents.Slot, error) {
	m, err := d.mounted()
	if err != nil {
		return nil, extents.Slot{}, err
	}
	if m.ID.String() != a.Pool {
		return nil, extents.Slot{}, d.errOtherPool(m.ID, a.Pool)
	}
	slot, err := m.readSlot(a.Slot)
	switch {
	case err != nil:
		err = d.damaged(a.Name, "its slot", err)
	case slot.Name != a.Name || slot.Removed:
		err = d.errGone(a.Name)
	}
	return m, slot, err
}

func (d *Device) errGone(name string) error {
	return fmt.Errorf("the layer %s of the pool %s: %w", name, d.location, fs.ErrNotExist)
}

func (d *Device) damaged(name, part string, err error) error {
	if errors.Is(err, extents.ErrDamaged) {
		return fmt.Errorf("the layer %s of the pool %s cannot be read at %s: %w; run `cardd pool check`", name, d.location, part, err)
	}
	return err
}
