package scsi

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/leaf/rangelock"
)

// DiskUnit is a Unit that stores its blocks on a backend.Disk.
type DiskUnit struct {
	disk       backend.Disk
	cache      backend.CachedReader // nil if the disk is none, like the next three
	lender     backend.Lender
	mapper     backend.Mapper
	prefetcher backend.Prefetcher
	options    UnitOptions
	sector     int64

	writes rangelock.Table
	// changing is held across a change of reservations or modes, or a reset.
	// Reads and writes never wait for it.
	changing chan struct{}
	// nexuses is replaced, never modified, so that TryExecute needs no lock.
	// Writers hold mu.
	nexuses atomic.Pointer[map[nexusID]*nexusState]

	mu      sync.Mutex // never held across I/O or a callback
	running map[*task]struct{}
	// persistent is written with both mu and changing held.
	persistent     reservations
	reservedBy     *Nexus // the holder of RESERVE(6) or (10)
	writeProtected bool   // SWP in the control mode page
	// greet gives each new nexus a power-on attention.
	greet bool
	// clock orders the nexuses by last use.
	clock uint64
}

// NewDiskUnit serves d, which stays the caller's to close. The unit uses
// CachedReader, Lender, Mapper and Prefetcher if d has them.
func NewDiskUnit(d backend.Disk, o UnitOptions) (*DiskUnit, error) {
	if o.SectorSize == 0 {
		o.SectorSize = 512
	}
	if o.SectorSize != 512 && o.SectorSize != 4096 {
		return nil, fmt.Errorf("a sector size of %d is not supported: use 512 or 4096", o.SectorSize)
	}
	if d.Size() < int64(o.SectorSize) {
		return nil, fmt.Errorf("the disk has %d bytes, less than one sector of %d", d.Size(), o.SectorSize)
	}
	u := &DiskUnit{
		disk: d, options: o, sector: int64(o.SectorSize),
		changing: make(chan struct{}, 1), running: map[*task]struct{}{},
	}
	u.cache, _ = d.(backend.CachedReader)
	u.lender, _ = d.(backend.Lender)
	u.mapper, _ = d.(backend.Mapper)
	u.prefetcher, _ = d.(backend.Prefetcher)
	if err := u.restore(o.State); err != nil {
		return nil, err
	}
	return u, nil
}

// capacity is the number of whole sectors.
func (u *DiskUnit) capacity() uint64 { return uint64(u.disk.Size() / u.sector) }

// TryExecute answers a READ that the disk has in memory, and a PRE-FETCH with
// IMMED. It allocates only when it first sees a nexus.
func (u *DiskUnit) TryExecute(c *Command) bool {
	switch c.CDB[0] {
	case opRead6, opRead10, opRead12, opRead16:
		return u.cache != nil && u.tryRead(c)
	case opPrefetch10, opPrefetch16:
		return u.tryPrefetch(c)
	}
	return false
}

func (u *DiskUnit) tryRead(c *Command) bool {
	lba, count := c.blocks()
	length := int64(count) * u.sector
	if c.LUN != 0 || c.flags()&(flagProtect|flagFUA) != 0 || c.wantsACA() ||
		length == 0 || length > MaxTransfer || length > int64(len(c.DataIn)) || !u.holds(lba, uint64(count)) {
		return false
	}
	n := u.reader(&c.Nexus)
	// The second look stands in for draining: a read that a new reservation
	// overtook is not answered here.
	if n == nil || !u.readCached(c, int64(lba)*u.sector, length) || !n.mayRead.Load() {
		return false
	}
	c.Status, c.Sense, c.DataIn, c.Wanted = StatusGood, nil, c.DataIn[:length], int(length)
	return true
}

func (u *DiskUnit) readCached(c *Command, off, length int64) bool {
	if c.Loan != nil && u.lender != nil {
		if u.lender.Lend(c.Loan, off, length) {
			return true
		}
		c.Loan.Return()
	}
	return u.cache.ReadCached(c.DataIn[:length], off)
}

func (u *DiskUnit) tryPrefetch(c *Command) bool {
	lba, count := c.blocks()
	if c.LUN != 0 || c.flags()&flagImmediate == 0 || c.wantsACA() ||
		!u.holds(lba, uint64(count)) || u.reader(&c.Nexus) == nil {
		return false
	}
	c.Status, c.Sense, c.DataIn, c.Wanted = u.hint(lba, count, false), nil, c.DataIn[:0], 0
	return true
}

// Execute answers any command.
func (u *DiskUnit) Execute(ctx context.Context, c *Command) {
	c.Status, c.Sense, c.Wanted = StatusGood, nil, 0
	op, err := u.lookup(c)
	t := &task{Command: c, ctx: ctx, from: c.Nexus.id(), op: op}
	switch {
	case c.LUN != 0 && !op.anyLUN:
		err = errNoSuchLUN
	case op.class == classLocal && err == nil:
		err = op.run(u, t)
	default:
		err = u.run(t, err)
	}
	if err != nil {
		c.fail(err)
	} else if !op.dataIn {
		c.DataIn = c.DataIn[:0]
	}
}

// run executes t under the rules for attentions and reservations. An attention
// is reported even for a command that is invalid.
func (u *DiskUnit) run(t *task, invalid error) error {
	if t.ctx.Err() != nil {
		return errInterrupted
	}
	if err := u.begin(t, invalid); err != nil {
		return err
	}
	defer u.end(t)
	return t.op.run(u, t)
}

// Reset aborts all commands, drops RESERVE, restores the mode pages and tells
// every nexus. Persistent reservations stay.
func (u *DiskUnit) Reset(ctx context.Context, n Nexus) error {
	if err := u.lockChanges(ctx); err != nil {
		return err
	}
	u.apply(func() {
		u.attach(&n)
		u.reservedBy, u.writeProtected = nil, false
		u.raiseAll(attentionReset)
		for t := range u.running {
			t.aborted.Store(true)
		}
	})
	u.unlockChanges()
	return u.drain(ctx)
}

// Resized tells every nexus that the capacity changed.
func (u *DiskUnit) Resized() { u.apply(func() { u.raiseAll(attentionResized) }) }

// PortsChanged tells every nexus that the ALUA states changed.
func (u *DiskUnit) PortsChanged() { u.apply(func() { u.raiseAll(attentionPorts) }) }

// apply makes a change that may bar reads.
func (u *DiskUnit) apply(change func()) {
	if u.options.BeforeChange != nil {
		defer u.options.BeforeChange()()
	}
	u.update(change)
}

// update makes a change under mu, and shows it to TryExecute.
func (u *DiskUnit) update(change func()) {
	u.mu.Lock()
	defer u.mu.Unlock()
	change()
	for _, n := range u.known() {
		u.refresh(n)
	}
}

func (u *DiskUnit) lockChanges(ctx context.Context) error {
	select {
	case u.changing <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (u *DiskUnit) unlockChanges() { <-u.changing }

// change runs a command that alters who may do what, one at a time, and then
// waits for the earlier commands that the new rules would refuse.
func (u *DiskUnit) change(t *task, alter func() error) error {
	if u.lockChanges(t.ctx) != nil {
		return errInterrupted
	}
	err := u.recheck(t)
	if err == nil {
		err = alter()
	}
	// From here on t changes nothing. If it still counted as running, two
	// commands that preempt each other would wait for each other.
	u.end(t)
	u.unlockChanges()
	if err == nil && u.drain(t.ctx) != nil {
		return errInterrupted
	}
	return err
}

// recheck repeats the checks for a command that has waited for other changes.
func (u *DiskUnit) recheck(t *task) error {
	u.mu.Lock()
	err := u.refusal(t)
	u.mu.Unlock()
	if err != nil {
		return err
	}
	return t.admit()
}
