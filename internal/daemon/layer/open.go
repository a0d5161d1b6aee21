package layer

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/pool"
	"github.com/cardd/cardd/internal/leaf/stall"
)

const (
	openLimit  = 8 * time.Second
	probeLimit = 2500 * time.Millisecond
)

// handle is a layer's storage, checked against its record.
type handle struct {
	backend.Disk
	location string
	identity uint64
}

// opening is how to open a layer.
type opening struct {
	backend.Options
	limit time.Duration
	// before, if not nil, may refuse the open; what it returns runs when the open has ended.
	before func(location string) (after func(), err error)
	// then, if not nil, gets the handle once it is checked.
	then func(backend.Disk) error
}

// openHandle opens and checks a layer, all within the limit.
func (s *Store) openHandle(record catalog.Layer, o opening) (handle, error) {
	located, err := s.Pool.Locate(record)
	if err != nil {
		return handle{}, err
	}
	location := located.Backend
	o.Logger = s.log
	return stall.CallOn(location, pool.Place(located), o.limit, func() (h handle, err error) {
		if o.before != nil {
			after, err := o.before(location)
			if err != nil {
				return h, err
			}
			defer after()
		}
		if h.Disk, err = s.Pool.Open(located, o.Options); err != nil {
			return h, err
		}
		h.location = location
		if h.identity, err = s.verify(record, h.Disk); err == nil && o.then != nil {
			err = o.then(h.Disk)
		}
		if err != nil {
			_ = h.Close() // nothing was written
		}
		return h, err
	}, func(late handle) { _ = late.Close() })
}

// look checks a layer through a handle that takes no lock.
func (s *Store) look(record catalog.Layer, limit time.Duration, also func(backend.Disk) error) error {
	_, err := s.openHandle(record, opening{Options: backend.Options{ReadOnly: true}, limit: limit, then: func(file backend.Disk) error {
		if also != nil {
			if err := also(file); err != nil {
				return err
			}
		}
		return file.Close()
	}})
	return err
}

func (s *Store) isRemote(record catalog.Layer) bool {
	return record.DiskNode != "" && record.DiskNode != s.node
}

// Probe reports whether this node can read every layer of a chain now.
func (s *Store) Probe(chain []catalog.Layer) (err error) {
	for _, record := range chain {
		switch {
		case record.InBackup():
			err = s.probeBackup(record)
		case s.isRemote(record):
			_, err = openRemote(s.peers, record)
		default:
			err = s.look(record, probeLimit, probe)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// openReader opens a layer for reading. Its guard is nil if a disk node has it.
func (s *Store) openReader(record catalog.Layer, below backend.Disk) (opened *image, identity uint64, err error) {
	if record.InBackup() {
		opened, err = s.openBackupReader(record)
		return opened, 0, err
	}
	if s.isRemote(record) {
		file, err := openRemote(s.peers, record)
		if err != nil {
			return nil, 0, err
		}
		opened, err = newImage(record, s.watchRemote(file), below, true)
		return opened, 0, err
	}
	h, err := s.openHandle(record, opening{Options: backend.Options{ReadOnly: true, Frozen: record.Sealed && !record.Merging}, limit: openLimit, then: func(file backend.Disk) error {
		// No later flush reaches the lost owner's last writes.
		if syncer, ok := file.(interface{ Sync() error }); ok && record.Unsettled {
			return syncer.Sync()
		}
		return nil
	}})
	if err != nil {
		return nil, 0, err
	}
	opened, err = newImage(record, s.guard(record, h, nil), below, true)
	return opened, h.identity, err
}

// lock opens a layer for writing, behind its fence.
func (s *Store) lock(record catalog.Layer, writer Writer) (handle, error) {
	// A device must prove to be the right one before it is reserved.
	if err := s.look(record, openLimit, nil); err != nil {
		return handle{}, err
	}
	return s.openHandle(record, opening{
		Options: backend.Options{Fence: writer.Fence, FenceKey: writer.FenceKey, FormerKey: writer.FormerKey}, limit: openLimit,
		before: func(location string) (after func(), err error) {
			stuck := s.Stuck(record.ID)
			switch {
			case (stuck != nil || writer.contested(record.ID)) && pool.IsFile(location):
				return nil, fmt.Errorf("%w: a former owner still has a write to %s on its way", backend.ErrHeldByCluster, location)
			case stuck != nil || !pool.InDev(location):
				return func() {}, stuck
			}
			return s.beginReserving(record.ID, writer)
		},
	})
}

// beginReserving treats the open of a device as a write: made late, it would
// preempt the next owner.
func (s *Store) beginReserving(layer string, writer Writer) (end func(), err error) {
	disarm, err := writer.arm()
	if err != nil {
		return nil, err
	}
	count := func(n int) {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.reserving[layer] += n; s.reserving[layer] == 0 {
			delete(s.reserving, layer)
		}
	}
	count(1)
	return func() {
		count(-1)
		disarm()
	}, nil
}

func (w Writer) arm() (disarm func(), err error) {
	if w.Arm == nil {
		return func() {}, nil
	}
	return w.Arm()
}

func (w Writer) contested(layer string) bool { return w.Contested != nil && w.Contested(layer) }

// TryLock reports whether the lock of an unsettled layer is free.
func (s *Store) TryLock(record catalog.Layer, writer Writer) error {
	h, err := s.lock(record, writer)
	if err != nil {
		return err
	}
	return s.guard(record, h, nil).Close()
}

func (s *Store) openWriter(record catalog.Layer, below view, writer Writer) (*image, error) {
	h, err := s.lock(record, writer)
	if err != nil {
		return nil, err
	}
	g := s.guard(record, h, &writer)
	g.mu.Lock()
	err = g.keepArmed()
	g.mu.Unlock()
	if err != nil {
		return nil, errors.Join(err, g.Close())
	}
	return newImage(record, g, below.orNil(), false)
}

func (s *Store) openTop(record catalog.Layer, below view, size int64, writer Writer) (*image, error) {
	top, err := s.openWriter(record, below, writer)
	if err != nil {
		return nil, err
	}
	if found := top.view.Size(); found < size {
		err := fmt.Errorf("%s has %d bytes but the volume has %d: it was truncated or replaced; put the original back", record.Backend, found, size)
		return nil, errors.Join(err, top.view.Close())
	}
	return top, nil
}

// guard puts a handle under watch until it has closed. A reader has no writer.
func (s *Store) guard(record catalog.Layer, h handle, writer *Writer) *guard {
	g := newGuard(h.Disk, record.ID, h.location, s.unguard)
	g.merging = record.Merging
	s.mu.Lock()
	defer s.mu.Unlock()
	s.guards[g] = true
	if writer != nil {
		g.arm, g.staysArmed, g.keepFence = writer.arm, writer.StaysArmed, func() bool { return writer.contested(record.ID) }
		s.writers[g.layer] = append(s.writers[g.layer], g)
	}
	return g
}

func (s *Store) watchRemote(f *remoteFile) *remoteFile {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.remotes[f] = true
	f.closed = func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.remotes, f)
	}
	return f
}

func (s *Store) unguard(g *guard) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.guards, g)
	if s.writers[g.layer] = slices.DeleteFunc(s.writers[g.layer], func(other *guard) bool { return other == g }); len(s.writers[g.layer]) == 0 {
		delete(s.writers, g.layer)
	}
}
