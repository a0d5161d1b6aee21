package volume

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/coop"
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
	prefetcher *coop.Prefetcher
	grants     *grants

	firstRead   sync.Once
	onFirstRead func()
	// changes counts the writes begun, and writing those not yet ended.
	changes, writing atomic.Int64
	// suspect is set by an error that may mean this node has lost its way to the backend.
	suspect atomic.Bool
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
	return m.note(m.storage.Read(p, off))
}

func (m *medium) Write(p []byte, off int64) error {
	defer m.endWrite(m.beginWrite(off, int64(len(p))))
	return m.note(m.storage.Write(p, off))
}

func (m *medium) Trim(off, length int64) error {
	defer m.endWrite(m.beginWrite(off, length))
	return m.note(m.storage.Trim(off, length))
}

func (m *medium) beginWrite(off, length int64) extents {
	e := extentsOf(off, length)
	m.writing.Add(1)
	m.changes.Add(1)
	m.grants.beginWrite(e)
	return e
}

func (m *medium) endWrite(e extents) {
	m.grants.endWrite(e)
	m.writing.Add(-1)
}

// Flush suspects the handle after any failure, since a file whose flush failed
// never flushes again until it is reopened.
func (m *medium) Flush() error { return m.doubt(m.storage.Flush()) }

func (m *medium) Prefetch(off, length int64, wait bool) (cached bool) {
	if !wait {
		m.prefetcher.Hint(off, length)
		return false
	}
	ctx, cancel := context.WithTimeout(context.Background(), holdLimit)
	defer cancel()
	return m.prefetcher.Wait(ctx, off, length)
}

func (m *medium) note(err error) error {
	if errors.Is(err, backend.ErrUnavailable) || errors.Is(err, backend.ErrFenced) {
		return m.doubt(err)
	}
	return err
}

func (m *medium) doubt(err error) error {
	if err != nil {
		m.suspect.Store(true)
	}
	return err
}
