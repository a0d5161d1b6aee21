package device

import (
	"context"
	"errors"

	"github.com/cardd/cardd/internal/core/extents"
	"github.com/cardd/cardd/internal/leaf/stall"
	"github.com/cardd/cardd/internal/leaf/wake"
)

// lookEvery counts ticks.
const lookEvery = 2

// watch notices when the location leads to something else, or the device grows.
func (d *Device) watch(ctx context.Context) {
	for wake.Pause(ctx, nil, lookEvery*d.timing.tick) {
		m := d.shared.Load()
		err := stall.Do("the pool's device "+d.location, 2*d.timing.patience, d.look)
		if d.lastLook.Store(&err); err != nil {
			d.unmount(m)
		}
	}
}

// look uses a new handle, which follows the location and learns an export's size.
func (d *Device) look() error {
	s := d.unended()
	now, err := d.mountAnew(s == nil || s.isLocal())
	if err != nil {
		if s != nil && errors.Is(err, extents.ErrNotPool) {
			s.halt(err)
		}
		return err
	}
	defer now.Close()
	if s != nil {
		s.review(now)
	} else {
		_ = d.checkCurrent(now, 0) // for readers
	}
	m := d.shared.Load()
	switch {
	case m == nil:
		return nil
	case m.ID != now.ID:
		return d.errOtherPool(now.ID, m.ID.String())
	}
	return errors.Join(m.Check(), m.Ping())
}

// halt stops the writes to a device that is not as the session left it. The right
// one may come back, and the acknowledged writes that only this node's NBD clients
// can repeat would end with the session. So it lasts for as long as there are any.
func (s *session) halt(why error) {
	s.halted.Store(&why)
	if s.isLocal() {
		s.end(why)
		return
	}
	if !s.busy.TryLock() {
		return
	}
	defer s.busy.Unlock()
	s.mu.Lock()
	defer s.mu.Unlock()
	for f := range s.writers {
		if f.unsettled() {
			return
		}
	}
	s.end(why)
}

// review halts the session unless the device is still as it left it.
func (s *session) review(now *mount) {
	switch {
	case now.ID != s.ID:
		s.halt(s.d.errOtherPool(now.ID, s.ID.String()))
	case now.Cluster != s.Cluster:
		s.halt(s.d.errForeign(now.Cluster))
	case s.checkCurrent(now) == nil:
		s.halted.Store(nil)
		s.sees.Store(now.On(now.Size()).Extents)
		s.lastLabel.Store(&now.label)
		if s.registration != nil {
			if err := s.registration.CheckEnlisted(); err != nil {
				s.end(err)
			}
		}
		s.beat(now)
	}
}

// checkCurrent halts the session if the device is an older copy.
func (s *session) checkCurrent(m *mount) error {
	err := s.d.checkCurrent(m, s.noted.Load())
	if errors.Is(err, errOlder) {
		s.halt(err)
	}
	return err
}

// checkCurrent fails if the device has lost a serial that this node, or by the ledger
// any other, durably noted on it. Until that passes, nothing is read from it either.
func (d *Device) checkCurrent(m *mount, noted uint64) error {
	likely := uint32(1)
	if ledger, err := extents.Load(d.cluster.State(), m.ID.String()); err == nil {
		noted = max(noted, ledger.Noted)
		for seat := range ledger.Hands {
			likely = max(likely, seat+1)
		}
	}
	for _, seats := range []uint32{likely, extents.Seats, extents.Seats} { // a read may also meet a write
		serial, err := m.lastSerial(seats)
		if err != nil {
			return d.explain(err)
		}
		if serial >= noted {
			d.older.Store(false)
			return nil
		}
	}
	d.older.Store(true)
	return d.errOlderCopy()
}
