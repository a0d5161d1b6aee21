package owner

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/coop"
	"github.com/cardd/cardd/internal/core/ownership"
	"github.com/cardd/cardd/internal/core/readlease"
	"github.com/cardd/cardd/internal/core/routing"
	"github.com/cardd/cardd/internal/leaf/clock"
)

// Storage is a chain, with or without a journal above it.
type Storage interface {
	backend.Disk
	backend.CachedReader
	backend.Lender
	backend.Mapper
}

// medium is the disk that the SCSI unit sees. Its reads feed the prefetcher and
// its writes recall read leases.
type medium struct {
	Storage
	s          *Stack
	prefetcher *coop.Prefetcher

	firstRead sync.Once
	// profiled is the layer whose boot profile the first read starts, if any.
	profiled string
	// changes counts the writes begun, and writing those not yet ended.
	changes, writing atomic.Int64
	passing          atomic.Int64
}

func (m *medium) ReadCached(p []byte, off int64) bool {
	m.firstRead.Do(m.startProfile)
	if !m.Storage.ReadCached(p, off) {
		return false
	}
	m.prefetcher.Observe(off, int64(len(p)), true)
	return true
}

func (m *medium) Lend(l *backend.Loan, off, length int64) bool {
	m.firstRead.Do(m.startProfile)
	if !m.Storage.Lend(l, off, length) {
		return false
	}
	m.prefetcher.Observe(off, length, true)
	return true
}

func (m *medium) Read(p []byte, off int64) error {
	if m.ReadCached(p, off) {
		return nil
	}
	m.prefetcher.Observe(off, int64(len(p)), false)
	return m.note(m.Storage.Read(p, off), false)
}

func (m *medium) Write(p []byte, off int64) error {
	return m.change(off, int64(len(p)), func() error { return m.Storage.Write(p, off) })
}

func (m *medium) Trim(off, length int64) error {
	return m.change(off, length, func() error { return m.Storage.Trim(off, length) })
}

func (m *medium) change(off, length int64, apply func() error) error {
	e := readlease.Of(off, length)
	m.writing.Add(1)
	defer m.writing.Add(-1)
	m.changes.Add(1)
	m.s.beginWrite(e)
	defer m.s.endWrite(e)
	if err := m.s.Chain.BeginWrite(); err != nil {
		return m.note(err, true)
	}
	defer m.s.Chain.EndWrite()
	return m.note(apply(), true)
}

// Flush is never tried again in silence after the medium has failed it: the writes may be gone.
func (m *medium) Flush() error {
	err := m.owed()
	if err == nil {
		err = m.Storage.Flush()
	}
	if err != nil && !errors.Is(err, backend.ErrUnavailable) {
		m.s.Chain.TakeFlushFailure() // this answer tells
	}
	return m.note(err, false)
}

// owed fails the first flush after one that failed unheard, as inside a write.
func (m *medium) owed() error {
	v := m.s.Volume
	// In this order: the machine forgets the failure only once the catalog has it.
	if !ask(v, (*ownership.Machine).FlushOwed) && !v.k.Cluster.State().Volumes[v.Name].FlushFailed {
		return nil
	}
	if err := m.s.Amend(ownership.FlushFailureTold{}); err != nil {
		return fmt.Errorf("%w: %w", backend.ErrUnavailable, err)
	}
	v.step(ownership.FlushFailureTold{})
	return errors.New("an earlier flush failed, so writes before it may be gone")
}

func (m *medium) Mapped(off, length int64) (run int64, mapped bool, err error) {
	run, mapped, err = m.Storage.Mapped(off, length)
	return run, mapped, m.note(err, false)
}

func (m *medium) Prefetch(off, length int64, wait bool) (cached bool) {
	if !wait {
		m.prefetcher.Hint(off, length)
		return false
	}
	ctx, cancel := context.WithTimeout(context.Background(), routing.StartLimit)
	defer cancel()
	return m.prefetcher.Wait(ctx, off, length)
}

func (m *medium) note(err error, writes bool) error {
	if err == nil {
		return nil
	}
	if !errors.Is(err, backend.ErrUnavailable) && !errors.Is(err, backend.ErrFenced) {
		if !ask(m.s.Volume, func(machine *ownership.Machine) bool { return machine.CommandFailed(clock.Now(), err, writes) }) {
			return err
		}
		err = fmt.Errorf("%w: %w", backend.ErrUnavailable, err)
	}
	m.passing.Add(1)
	return err
}
