package device

import (
	"cmp"
	"errors"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/extents"
)

// enter begins a call that may write. Unless it fails, exit must follow.
func (s *session) enter() error {
	if !s.busy.TryRLock() {
		return cmp.Or(s.trouble(), errStarting)
	}
	if err := s.trouble(); err != nil {
		s.busy.RUnlock()
		return err
	}
	return nil
}

// exit passes on the call's error. A reservation conflict means that this node has been shut out.
func (s *session) exit(err error) error {
	s.busy.RUnlock()
	if errors.Is(err, backend.ErrFenced) {
		s.end(err)
		return s.err()
	}
	return err
}

// writing does durable work of the pool's own, under the kill timer.
func (s *session) writing(work func(*mount) error) (err error) {
	if err := s.enter(); err != nil {
		return err
	}
	defer func() { err = s.exit(err) }()
	m, done, err := s.workbench()
	if err != nil {
		return err
	}
	disarm, err := s.arm()
	if err != nil {
		done()
		return err
	}
	defer disarm()
	defer done()
	serial, err := s.noteSerial(m)
	if err == nil {
		err = work(m)
	}
	if err == nil {
		err = m.Flush()
	}
	if err == nil {
		s.noting.Lock()
		defer s.noting.Unlock()
		s.noted.Store(max(s.noted.Load(), serial))
	}
	return err
}

func (s *session) isLocal() bool {
	_, is := s.anchor.medium.(local)
	return is
}

// workbench is a handle that has just shown the session's pool. An NBD client
// repeats unflushed writes, also those of work that failed, so it serves only once.
func (s *session) workbench() (m *mount, done func(), err error) {
	if !s.isLocal() {
		m, err = s.d.mountFor(s.ID)
		done = func() { _ = m.Close() } // it was flushed, or the work has failed
	} else {
		m, done = &mount{medium: s.anchor.medium}, func() {
			if err := s.anchor.Check(); err != nil { // a failed flush sticks to it
				s.end(err)
			}
		}
		if m.label, err = readLabel(m.medium); err != nil {
			err = s.d.explain(err)
		} else if m.ID != s.ID {
			err = s.d.errOtherPool(m.ID, s.ID.String())
		}
	}
	return m, done, err
}

func (s *session) arm() (disarm func(), err error) {
	if disarm, err = s.d.cluster.ArmFor(s.epoch); err != nil {
		return nil, unavailable("no write to the pool may start: %s", err.Error())
	}
	return disarm, nil
}

func (s *session) noteSerial(m *mount) (uint64, error) {
	s.noting.Lock()
	defer s.noting.Unlock()
	serial := s.owed.Load()
	if serial <= s.noted.Load() {
		return serial, nil
	}
	if err := s.checkCurrent(m); err != nil { // the write would hide it
		return 0, err
	}
	if err := m.Write(extents.EncodeSeat(s.ID, s.seat, serial), seatOffset(s.seat)); err != nil || s.isLocal() {
		return serial, err
	}
	return serial, m.Flush() // or this client could repeat it over a later serial
}

func nothing(*mount) error { return nil }

// free gives back extents that the device durably does not name, to the array too.
func (s *session) free(some extents.Holding) error {
	if err := s.writing(func(m *mount) error { return eachRun(m.medium, s.Geometry, some.Extents, m.Discard) }); err != nil {
		s.forget(some)
		return err
	}
	_, err := s.trade(deal{release: some})
	return err
}
