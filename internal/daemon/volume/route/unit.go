package route

import (
	"context"
	"errors"
	"reflect"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/ownership"
	"github.com/cardd/cardd/internal/core/routing"
	"github.com/cardd/cardd/internal/daemon/volume/owner"
	"github.com/cardd/cardd/internal/leaf/clock"
	"github.com/cardd/cardd/internal/leaf/meter"
	"github.com/cardd/cardd/target"
)

// SCSI operation codes that routing treats apart.
const (
	testUnitReady   = 0x00
	prefetch10      = 0x34
	extendedCopy    = 0x83
	compareAndWrite = 0x89
	orWrite         = 0x8B
	writeSame10     = 0x41
	unmap           = 0x42
	writeSame16     = 0x93
	prefetch16      = 0x90
	maintenanceIn   = 0xA3
	reportPortGroup = 0x0A // a service action of maintenanceIn
)

// unit is the target.Unit that this node's initiators talk to, and the volume's owner.Front.
type unit struct {
	*owner.Volume
	router     *Router
	keeper     *owner.Keeper
	sectorSize int

	attendance attendance
	travellers travellers

	held     heldWrites
	throttle *throttle
	// front answers what any node can: identity, and reads under leases.
	front  *target.DiskUnit
	leases *leasedDisk
	// window bounds the forwarded commands.
	window  *semaphore.Weighted
	linking sync.Mutex
	link    routing.Link
}

// NewFront implements owner.Fronts.
func (router *Router) NewFront(v *owner.Volume) (_ owner.Front, err error) {
	u := &unit{
		Volume: v, router: router, keeper: router.keeper, sectorSize: v.Record().SectorSize, throttle: newThrottle(clock.Now), window: semaphore.NewWeighted(maxForwardedBytes),
		leases: &leasedDisk{size: func() int64 { return v.Record().Size }, cache: router.keeper.Cache.NewCopy()},
	}
	u.leases.cache.CountIn(&v.Traffic.Sources)
	u.Updated(v.Record())
	u.front, err = target.NewDiskUnit(u.leases, u.UnitOptions())
	return u, err
}

func (u *unit) Updated(old *catalog.Volume) {
	settings := u.Record().Settings
	if !reflect.DeepEqual(old.Settings, settings) {
		u.dropRevoked()
	}
	if old.Settings.Attach != settings.Attach || !reflect.DeepEqual(old.Attachment, u.Record().Attachment) {
		u.followAttachment()
	}
	u.throttle.set(settings.IOPS, int64(settings.Bandwidth))
}

func (u *unit) Deleted() {
	u.DropSessions()
	u.leases.forget(true)
}

func (u *unit) DropCache() { u.leases.forget(false) }

func (u *unit) UnitOptions() target.UnitOptions {
	return target.UnitOptions{
		Name: u.Name, ID: u.ID, SectorSize: u.sectorSize, ReadOnly: u.ReadOnly,
		Ports: u.ports, NoReservations: u.ReadOnly, Remote: u.router.copyTarget,
	}
}

// TryExecute is the hit path.
func (u *unit) TryExecute(c *target.Command) bool {
	kind, _, _ := c.Access(u.sectorSize)
	if !isTraffic(kind, c) || u.throttle.limited.Load() {
		return false
	}
	s := u.Stack()
	if s == nil {
		return kind == target.AccessRead && u.Leased() && u.front.TryExecute(c)
	}
	if !s.Leased() || !s.Enter() {
		return false
	}
	done := s.Unit.TryExecute(c)
	s.Exit()
	if done {
		s.Local.Add(1)
	}
	return done
}

// Meter has the iSCSI server count the volume's commands.
func (u *unit) Meter() (m *meter.Meter, sectorSize int) { return &u.Traffic.Meter, u.sectorSize }

// ReadsKeepThreadFree tells the iSCSI server that a read makes no system call
// that blocks: a layer's guard and the disk tier have goroutines for those.
func (*unit) ReadsKeepThreadFree() {}

// isTraffic tells the commands that ownership follows from those of path checkers.
func isTraffic(kind target.Access, c *target.Command) bool {
	return kind == target.AccessRead || kind == target.AccessWrite || c.CDB[0] == prefetch10 || c.CDB[0] == prefetch16
}

// Execute runs a command here or at the owner.
func (u *unit) Execute(ctx context.Context, c *target.Command) { u.executeFor(ctx, c, nil) }

func (u *unit) executeFor(ctx context.Context, c *target.Command, borrower *borrowedUnit) {
	kind, _, _ := c.Access(u.sectorSize)
	if kind == target.AccessLocal {
		if c.CDB[0] == maintenanceIn && c.CDB[1]&0x1f == reportPortGroup {
			u.WatchesPorts.Store(true)
		}
		u.front.Execute(ctx, c)
		return
	}
	switch result := u.route(ctx, request{op: opCommand, command: c, borrower: borrower}); {
	case result == routing.Executed:
	case result == routing.Offline, c.CDB[0] == testUnitReady:
		c.NotReady(true)
	case result == routing.Unknown && rewritable(kind, c):
		c.Cleared()
	case result == routing.Unknown:
		c.Interrupted()
	default:
		c.Busy()
	}
}

// Reset resets the unit at its owner.
func (u *unit) Reset(ctx context.Context, n target.Nexus) error {
	if u.route(ctx, request{op: opReset, command: &target.Command{Nexus: n}}) != routing.Executed {
		return errors.New("the volume's owner did not confirm the reset")
	}
	return nil
}

// Detach tells the owner that a session has ended.
func (u *unit) Detach(n target.Nexus) {
	u.front.Detach(n)
	// A RESERVE dies with its session. If the owner does not answer at once,
	// it is told in the background.
	ctx, cancel := context.WithTimeout(u.keeper.Life(), routing.FirstPause)
	defer cancel()
	if u.route(ctx, request{op: opDetach, command: &target.Command{Nexus: n}}) != routing.Executed {
		u.keeper.Background(func() { u.route(u.keeper.Life(), request{op: opDetach, command: &target.Command{Nexus: n}}) })
	}
}

// ports calls none unavailable. Linux keeps a disk in its first port group even after
// a redirection, and would fail its I/O as soon as that node stops.
func (u *unit) ports() []target.Port {
	current := u.Record().Owner
	var ports []target.Port
	for _, node := range ownership.Nodes(u.keeper.Cluster.State()) {
		ports = append(ports, target.Port{ID: node.Port, Optimized: u.ReadOnly || node.Name == current})
	}
	return ports
}
