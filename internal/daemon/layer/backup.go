package layer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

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
	checkLife, checkPatience, checkLimit = time.Second, 8 * time.Second, 30 * time.Second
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
	// damage has, by layer, the last read that met a damaged object.
	damage map[string]damagedRead
}

type damagedRead struct {
	off, length int64
	err         error
}

// ReadBackupsFrom gives the node its store, before any layer is opened.
func (s *Store) ReadBackupsFrom(repository *backup.Repository) {
	ctx, stop := context.WithCancel(context.Background())
	s.backups = &backups{repository: repository, ctx: ctx, stop: stop, damage: map[string]damagedRead{}}
}

// Backups is nil if the node has no store.
func (s *Store) Backups() *backup.Repository {
	if s.backups == nil {
		return nil
	}
	return s.backups.repository
}

// unreachable keeps the cause's text only: whatever it was, the store may come back.
func unreachable(err error) error {
	if err == nil {
		return nil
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
		return unreachable(fmt.Errorf("%s %w", backupStore, stall.ErrStalled))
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
	return unreachable(err)
}

// away spares a call the wait for a store that has failed its last check.
func (b *backups) away() error {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.failure
}

func (s *Store) openBackup(record catalog.Layer, limit time.Duration) (*backupFile, error) {
	if s.backups == nil {
		return nil, fault.Errorf(backend.ErrUnavailable, "it is still being restored, and node %s has no backup store; give it the `backup` section of the other nodes", s.node)
	}
	ctx, cancel := context.WithTimeout(s.backups.ctx, limit)
	defer cancel()
	opened, err := s.backups.repository.OpenImage(ctx, record.Backup())
	switch {
	case errors.Is(err, fault.ErrMedium), errors.Is(err, fault.ErrNotFound):
		return nil, fault.Errorf(fault.ErrMedium, "the backup that is being restored cannot be read: %s", err.Error())
	case err != nil:
		return nil, unreachable(err)
	case opened.Size() != record.Size:
		return nil, errors.Join(fmt.Errorf("%s has %d bytes, and its layer %d", record.Backend, opened.Size(), record.Size), opened.Close())
	}
	return &backupFile{opened, s.backups, record.ID, s.hasPeers}, nil
}

func (s *Store) openBackupReader(record catalog.Layer) (*image, error) {
	file, err := s.openBackup(record, openLimit)
	if err != nil {
		return nil, err
	}
	return newImage(record, s.guard(record, handle{Disk: file, location: backupStore}, nil), nil, true)
}

func (s *Store) probeBackup(record catalog.Layer) error {
	file, err := s.openBackup(record, probeLimit)
	if err != nil {
		return err
	}
	return errors.Join(s.backups.check(probeLimit), file.Close())
}

func (s *Store) hasPeers() bool {
	for name, node := range s.state().Nodes {
		if node.Live && name != s.node {
			return true
		}
	}
	return false
}

// backupFaults names the damaged objects that restores have met. It does no I/O.
func (s *Store) backupFaults() (faults []error) {
	b := s.backups
	if b == nil {
		return nil
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	for id, read := range b.damage {
		if s.state().Layers[id].ID == "" {
			delete(b.damage, id)
		} else {
			faults = append(faults, fmt.Errorf("a restore cannot finish: %w", read.err))
		}
	}
	return faults
}

// backupFile is a backup as the storage behind a guard.
type backupFile struct {
	*backup.Image
	store    *backups
	layer    string
	hasPeers func() bool
}

// InMemory has the guard run each call apart, since it can hang.
func (*backupFile) InMemory() bool { return false }
func (f *backupFile) Ping() error  { return f.store.ping() }
func (*backupFile) Check() error   { return nil }

func (f *backupFile) Read(p []byte, off int64) error {
	if err := f.store.away(); err != nil {
		return err
	}
	read := f.Image.Read
	if f.hasPeers() { // the cache gives each node some blocks to fetch, and the next ones to others
		read = f.ReadShare
	}
	return f.note(read(p, off), off, int64(len(p)))
}

func (f *backupFile) Mapped(off, length int64) (run int64, mapped bool, err error) {
	if err := f.store.away(); err != nil {
		return 0, false, err
	}
	if run, mapped, err = f.Image.Mapped(off, length); err != nil {
		err = f.note(err, off, 1)
	}
	return run, mapped, err
}

// note remembers damage until the same bytes have been read well.
func (f *backupFile) note(err error, off, length int64) error {
	b := f.store
	b.mu.Lock()
	defer b.mu.Unlock()
	switch last, known := b.damage[f.layer]; {
	case errors.Is(err, fault.ErrMedium):
		b.damage[f.layer] = damagedRead{off, length, err}
	case err != nil:
		return unreachable(err)
	case known && off <= last.off && off+length >= last.off+last.length:
		delete(b.damage, f.layer)
	}
	return err
}

// PoolTrouble is Trouble without that of the backup store, which most writes do not need.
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
