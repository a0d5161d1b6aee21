package layer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/singleflight"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/backup"
	"github.com/cardd/cardd/internal/leaf/fault"
	"github.com/cardd/cardd/internal/leaf/stall"
)

const (
	backupStore = "the backup store"
	// One check of the store serves all layers for checkLife. It counts as hung
	// after checkPatience, and only as failed after checkLimit, since a store may be slow.
	checkLife, checkPatience, checkLimit = 2 * time.Second, 8 * time.Second, 30 * time.Second
)

// backups is what a node knows of its store, while layers read from it.
type backups struct {
	repository *backup.Repository
	// ctx ends when the node stops.
	ctx  context.Context
	stop context.CancelFunc

	mu sync.Mutex
	// began is zero unless a check runs. The last one ended with failure.
	began, ended time.Time
	failure      error
}

// ReadBackupsFrom gives the node its store, before any layer is opened.
func (s *Store) ReadBackupsFrom(repository *backup.Repository) {
	ctx, stop := context.WithCancel(context.Background())
	repository.RefuseEmptyIf(func() bool { return s.state().HasUsedStore(repository.URL()) })
	s.backups = &backups{repository: repository, ctx: ctx, stop: stop}
}

// Backups is nil if the node has no store.
func (s *Store) Backups() *backup.Repository {
	if s.backups == nil {
		return nil
	}
	return s.backups.repository
}

// unreachable makes a passing fault of all but a damaged object.
func unreachable(err error) error {
	if err == nil || errors.Is(err, fault.ErrMedium) {
		return err
	}
	return fault.Errorf(backend.ErrUnavailable, "what is not restored yet is out of reach: %s", err.Error())
}

// ping never waits: it starts a check if one is due, and answers with what is known.
func (b *backups) ping() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	switch {
	case b.began.IsZero() && time.Since(b.ended) > checkLife:
		b.began = time.Now()
		go func() {
			err := b.check(checkLimit)
			b.mu.Lock()
			defer b.mu.Unlock()
			b.began, b.ended, b.failure = time.Time{}, time.Now(), err
		}()
	case b.failure == nil && !b.began.IsZero() && min(time.Since(b.began), time.Since(b.ended)) > checkPatience:
		return fmt.Errorf("%s %w", backupStore, stall.ErrStalled)
	}
	return b.failure
}

func (b *backups) check(limit time.Duration) error {
	ctx, cancel := context.WithTimeout(b.ctx, limit)
	defer cancel()
	err := b.repository.Check(ctx)
	if err == nil {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.ended, b.failure = time.Now(), nil
	}
	return err
}

// openBackup asks nothing of the store, so that a volume opens, and serves what is home, while that is away.
func (s *Store) openBackup(record catalog.Layer) (*backupFile, error) {
	if s.backups == nil {
		return nil, fault.Errorf(backend.ErrUnavailable, "it is still being restored, and node %s has no backup store; give it the `backup` section of the other nodes", s.node)
	}
	f := &backupFile{store: s.backups, record: record, hasPeers: s.hasPeers}
	f.ctx, f.end = context.WithCancel(s.backups.ctx)
	return f, nil
}

func (s *Store) openBackupReader(record catalog.Layer) (*image, error) {
	file, err := s.openBackup(record)
	if err != nil {
		return nil, err
	}
	g := s.guard(record, handle{Disk: file, location: backupStore}, nil)
	if err := file.Ping(); err != nil {
		_ = g.blame(err)
	}
	return newImage(record, g, nil, true)
}

func (s *Store) probeBackup(record catalog.Layer) error {
	file, err := s.openBackup(record)
	if err != nil {
		return err
	}
	return errors.Join(unreachable(s.backups.check(probeLimit)), file.Close())
}

func (s *Store) hasPeers() bool {
	for name, node := range s.state().Nodes {
		if node.Live && name != s.node {
			return true
		}
	}
	return false
}

// backupFile is a backup as the storage behind a guard.
type backupFile struct {
	store    *backups
	record   catalog.Layer
	hasPeers func() bool
	// ctx ends when it is closed.
	ctx context.Context
	end context.CancelFunc

	opening singleflight.Group
	opened  atomic.Pointer[backup.Image]
}

func (f *backupFile) Size() int64             { return f.record.Size }
func (*backupFile) Write([]byte, int64) error { return backend.ErrReadOnly }
func (*backupFile) Trim(int64, int64) error   { return backend.ErrReadOnly }
func (*backupFile) Flush() error              { return nil }
func (*backupFile) Check() error              { return nil }
func (f *backupFile) Ping() error             { return unreachable(f.store.ping()) }

// InMemory has the guard run each call apart, since it can hang.
func (*backupFile) InMemory() bool { return false }

func (f *backupFile) Close() error {
	f.end()
	return nil
}

// image reads the manifest at its first call. It spares the caller the wait for a store that is known to be away.
func (f *backupFile) image() (*backup.Image, error) {
	if err := f.store.ping(); err != nil {
		return nil, err
	}
	if opened := f.opened.Load(); opened != nil {
		return opened, nil
	}
	_, err, _ := f.opening.Do("", func() (any, error) { return nil, f.open() })
	return f.opened.Load(), err
}

func (f *backupFile) open() error {
	if f.opened.Load() != nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(f.ctx, checkLimit)
	defer cancel()
	opened, err := f.store.repository.OpenImage(ctx, f.record.Backup())
	if err != nil {
		return err
	}
	if size := opened.Size(); size != f.record.Size {
		return errors.Join(fault.Errorf(fault.ErrMedium, "%s has %d bytes, and its layer %d", f.record.Backend, size, f.record.Size), opened.Close())
	}
	context.AfterFunc(f.ctx, func() { _ = opened.Close() }) // nothing was written
	f.opened.Store(opened)
	return nil
}

func (f *backupFile) Read(p []byte, off int64) error {
	opened, err := f.image()
	switch {
	case err != nil:
	case f.hasPeers(): // the cache gives each node some blocks to fetch, and the next ones to others
		err = opened.ReadShare(p, off)
	default:
		err = opened.Read(p, off)
	}
	return unreachable(err)
}

func (f *backupFile) Mapped(off, length int64) (run int64, mapped bool, err error) {
	opened, err := f.image()
	if err == nil {
		run, mapped, err = opened.Mapped(off, length)
	}
	if err != nil {
		return 0, false, unreachable(err)
	}
	return run, mapped, nil
}

// PoolTrouble is Trouble without that of the backup store, which a flush does not need, nor most writes.
func (c *Chain) PoolTrouble() (err error) {
	for _, layer := range c.view {
		if !layer.record.InBackup() {
			err = cmp.Or(err, layer.trouble())
		}
	}
	return err
}

// NewHome makes the sealed, empty layer that is to take the data of a layer in a backup.
func (s *Store) NewHome(volume string, source catalog.Layer) (catalog.Layer, error) {
	home, err := s.NewOver(volume, source.HomeID(), source)
	if err != nil {
		return home, err
	}
	sealed, err := s.sealNew(home)
	if err != nil {
		_ = s.Remove(home) // or else it is collected
	}
	return sealed, err
}

// NewOver makes an empty layer in the pool, over a sealed one.
func (s *Store) NewOver(volume, id string, parent catalog.Layer) (catalog.Layer, error) {
	record, err := s.Pool.Name(volume, catalog.Layer{ID: id, Format: catalog.Qcow2, Parent: parent.ID, Size: parent.Size}, catalog.Layer{})
	if err == nil {
		record, err = s.Dir.Adopt(record)
	}
	if err != nil {
		return record, err
	}
	s.Pool.Intend(record)
	parent, _ = s.Pool.Locate(parent) // only QEMU goes by this name
	return s.Create(record, parent)
}
