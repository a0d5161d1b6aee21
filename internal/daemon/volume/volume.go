// Package volume serves the catalog's volumes on one node. It opens those that
// the node owns or that are read-only, forwards commands for the others, and
// moves ownership when the I/O moves or an owner dies.
package volume

import (
	"context"
	"errors"
	"reflect"
	"sync"
	"sync/atomic"

	"go.uber.org/zap"
	"golang.org/x/sync/semaphore"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/leaf/clock"
	"github.com/cardd/cardd/internal/leaf/sabotage"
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

// volume is the target.Unit that this node's initiators talk to.
type volume struct {
	m          *Manager
	log        *zap.Logger
	name       string
	id         [16]byte
	readOnly   bool
	sectorSize int

	record  atomic.Pointer[catalog.Volume]
	stack   atomic.Pointer[stack] // nil unless the volume is open here
	changed signal                // fires when either of those changes
	problem atomic.Pointer[problem]
	health  health
	held    heldWrites

	throttle *throttle
	// front answers what any node can: identity, and reads under leases.
	front  *target.DiskUnit
	leases *leases
	link   ownerLink
	// watchesPorts is set once an initiator has shown that it knows ALUA.
	watchesPorts atomic.Bool

	// control is held to open, close or restructure the volume.
	control   sync.Mutex
	spentTerm atomic.Uint64 // the last term opened here, which must never be opened again
	inherited atomic.Pointer[handover]
	// reclaimable names the unsettled layer whose lock was found free.
	reclaimable atomic.Pointer[string]

	// maintenance is held for a merge or a flatten.
	maintenance chan struct{}
}

func newVolume(m *Manager, record catalog.Volume) (*volume, error) {
	v := &volume{
		m: m, log: m.log.With(zap.String("volume", record.Name)),
		name: record.Name, id: catalog.IDBytes(record.ID), readOnly: record.ReadOnly, sectorSize: record.SectorSize,
		throttle: newThrottle(clock.Now), maintenance: make(chan struct{}, 1),
		link: ownerLink{window: semaphore.NewWeighted(maxForwardedBytes)},
	}
	v.leases = &leases{now: clock.Now, cache: m.cache.NewCopy()}
	v.update(record)
	var err error
	v.front, err = target.NewDiskUnit(leasedDisk{v.leases, func() int64 { return v.record.Load().Size }}, v.unitOptions())
	return v, err
}

func (v *volume) update(record catalog.Volume) {
	old := v.record.Swap(&record)
	if old != nil && !reflect.DeepEqual(old.Settings, record.Settings) {
		v.dropRevoked()
	}
	v.throttle.set(record.Settings.IOPS, int64(record.Settings.Bandwidth))
	v.changed.fire()
}

func (v *volume) unitOptions() target.UnitOptions {
	return target.UnitOptions{
		Name: v.name, ID: v.id, SectorSize: v.sectorSize, ReadOnly: v.readOnly,
		Ports: v.ports, NoReservations: v.readOnly, Remote: v.m.copyTarget,
	}
}

// leased reports whether this node may act for the volume now.
func (v *volume) leased() bool { return v.readOnly || v.m.cluster.LeaseHeld() || sabotage.NoFence }

// mayServe is leased for the very lease that s was opened under.
func (v *volume) mayServe(s *stack) bool {
	if v.readOnly || sabotage.NoFence {
		return true
	}
	epoch, _ := v.m.cluster.Lease()
	return epoch == s.epoch && v.m.cluster.LeaseHeld()
}

// TryExecute is the hit path.
func (v *volume) TryExecute(c *target.Command) bool {
	kind, _, _ := c.Access(v.sectorSize)
	if !isTraffic(kind, c) || v.throttle.limited.Load() {
		return false
	}
	s := v.stack.Load()
	if s == nil {
		return kind == target.AccessRead && v.leased() && v.front.TryExecute(c)
	}
	if !v.mayServe(s) || !s.gate.enter() {
		return false
	}
	done := s.unit.TryExecute(c)
	s.gate.exit()
	if done {
		s.follower.local.Add(1)
	}
	return done
}

// isTraffic tells the commands that ownership follows from those of path checkers.
func isTraffic(kind target.Access, c *target.Command) bool {
	return kind == target.AccessRead || kind == target.AccessWrite || c.CDB[0] == prefetch10 || c.CDB[0] == prefetch16
}

// Execute runs a command here or at the owner.
func (v *volume) Execute(ctx context.Context, c *target.Command) {
	kind, _, _ := c.Access(v.sectorSize)
	if kind == target.AccessLocal {
		if c.CDB[0] == maintenanceIn && c.CDB[1]&0x1f == reportPortGroup {
			v.watchesPorts.Store(true)
		}
		v.front.Execute(ctx, c)
		return
	}
	switch result := v.route(ctx, opCommand, c); {
	case result == executed:
	case result == offline, c.CDB[0] == testUnitReady:
		c.NotReady(true)
	case result == unknown && rewritable(kind, c):
		c.Cleared()
	case result == unknown:
		c.Interrupted()
	default:
		c.Busy()
	}
}

// Reset resets the unit at its owner.
func (v *volume) Reset(ctx context.Context, n target.Nexus) error {
	if v.route(ctx, opReset, &target.Command{Nexus: n}) != executed {
		return errors.New("the volume's owner did not confirm the reset")
	}
	return nil
}

// Detach tells the owner that a session has ended.
func (v *volume) Detach(n target.Nexus) {
	v.front.Detach(n)
	// A RESERVE dies with its session. If the owner does not answer at once,
	// it is told in the background.
	ctx, cancel := context.WithTimeout(v.m.life, retryPause)
	defer cancel()
	if v.route(ctx, opDetach, &target.Command{Nexus: n}) != executed {
		v.m.background(func() { v.route(v.m.life, opDetach, &target.Command{Nexus: n}) })
	}
}

func (v *volume) ports() []target.Port {
	owner := v.record.Load().Owner
	var ports []target.Port
	for _, node := range v.m.nodes() {
		ports = append(ports, target.Port{
			ID: node.Port, Optimized: v.readOnly || node.Name == owner,
			Unavailable: !node.Live && node.Name != v.m.name,
		})
	}
	return ports
}
