package volume

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/coop"
	"github.com/cardd/cardd/internal/daemon/layer"
	"github.com/cardd/cardd/internal/leaf/clock"
)

// storage is a chain, with or without a journal above it.
type storage interface {
	backend.Disk
	backend.CachedReader
	backend.Lender
	backend.Mapper
}

// medium is the disk that the SCSI unit sees. Its reads feed the prefetcher and
// its writes recall read leases.
type medium struct {
	storage
	chain      *layer.Chain
	prefetcher *coop.Prefetcher
	grants     *grants

	firstRead   sync.Once
	onFirstRead func()
	// changes counts the writes begun, and writing those not yet ended.
	changes, writing atomic.Int64
	health           *health
	// owed gives the error of an earlier flush that no initiator has seen.
	owed func() error
	// passing counts the errors that another try, here or elsewhere, may not meet.
	passing atomic.Int64
}

func (m *medium) ReadCached(p []byte, off int64) bool {
	m.firstRead.Do(m.onFirstRead)
	if !m.storage.ReadCached(p, off) {
		return false
	}
	m.prefetcher.Observe(off, int64(len(p)), true)
	return true
}

func (m *medium) Lend(l *backend.Loan, off, length int64) bool {
	m.firstRead.Do(m.onFirstRead)
	if !m.storage.Lend(l, off, length) {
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
	return m.note(m.storage.Read(p, off), false)
}

func (m *medium) Write(p []byte, off int64) error {
	return m.change(off, int64(len(p)), func() error { return m.storage.Write(p, off) })
}

func (m *medium) Trim(off, length int64) error {
	return m.change(off, length, func() error { return m.storage.Trim(off, length) })
}

func (m *medium) change(off, length int64, apply func() error) error {
	e := extentsOf(off, length)
	m.writing.Add(1)
	defer m.writing.Add(-1)
	m.changes.Add(1)
	m.grants.beginWrite(e)
	defer m.grants.endWrite(e)
	if err := m.chain.BeginWrite(); err != nil {
		return m.note(err, true)
	}
	defer m.chain.EndWrite()
	return m.note(apply(), true)
}

// Flush is never tried again in silence after the medium has failed it: the writes may be gone.
func (m *medium) Flush() error {
	err := m.owed()
	if err == nil {
		err = m.storage.Flush()
	}
	if err != nil && !errors.Is(err, backend.ErrUnavailable) {
		m.chain.TakeFlushFailure() // this answer tells
	}
	return m.note(err, false)
}

func (m *medium) Mapped(off, length int64) (run int64, mapped bool, err error) {
	run, mapped, err = m.storage.Mapped(off, length)
	return run, mapped, m.note(err, false)
}

func (m *medium) Prefetch(off, length int64, wait bool) (cached bool) {
	if !wait {
		m.prefetcher.Hint(off, length)
		return false
	}
	ctx, cancel := context.WithTimeout(context.Background(), startLimit)
	defer cancel()
	return m.prefetcher.Wait(ctx, off, length)
}

func (m *medium) note(err error, writes bool) error {
	if err == nil {
		return nil
	}
	if !errors.Is(err, backend.ErrUnavailable) && !errors.Is(err, backend.ErrFenced) {
		if !m.health.failed(clock.Now(), err, writes) {
			return err
		}
		err = fmt.Errorf("%w: %w", backend.ErrUnavailable, err)
	}
	m.passing.Add(1)
	return err
}
