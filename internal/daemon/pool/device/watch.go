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
	case s.checkSeat(now) == nil:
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

// checkSeat halts the session if the device has lost what this node durably noted on it.
func (s *session) checkSeat(m *mount) error {
	noted := s.noted.Load()
	_, err := readPage(m.medium, seatOffset(s.seat), func(page []byte) (struct{}, error) {
		if extents.DecodeSeat(s.ID, s.seat, page) < noted {
			return struct{}{}, extents.ErrDamaged
		}
		return struct{}{}, nil
	})
	if errors.Is(err, extents.ErrDamaged) {
		s.halt(s.d.errOlderCopy())
		return s.d.errOlderCopy()
	}
	return err
}
