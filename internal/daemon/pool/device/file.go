package device

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/extents"
	"github.com/cardd/cardd/internal/leaf/rangelock"
)

var errClosed = unavailable("the layer was closed")

// file is an open, sparse file of the pool.
type file struct {
	d       *Device
	pool    extents.ID
	address extents.Address
	entry   extents.Slot
	// s is nil for a reader. Disarm is nil unless the file keeps the kill timer running itself.
	s      *session
	disarm func()

	// tree is replaced when the file grows.
	tree atomic.Pointer[tree]
	// extents is shared by I/O, by index, and held alone to take one out of the map.
	extents rangelock.Table
	// own is opened for the first write, so that an idle volume takes no connection.
	own     atomic.Pointer[mount]
	opening sync.Mutex
	// trusted is until when a reader's extents cannot have been given to another file.
	trusted atomic.Int64
	// shifting is set once a reader knows that a merge has written the file.
	shifting atomic.Bool
	// lost is why no call works any more.
	lost atomic.Pointer[error]

	mapping
	trimmed
}

// openFile opens a file for reading, or with a session for writing.
func (d *Device) openFile(a extents.Address, s *session) (_ *file, err error) {
	f := &file{d: d, address: a, s: s}
	if s != nil {
		defer func() {
			if err != nil {
				s.dismissWriter(f)
			}
		}()
		if err := s.admitWriter(f); err != nil {
			return nil, err
		}
	}
	f.trusted.Store(int64(d.now() + d.timing.readerLease))
	m, entry, err := d.find(a)
	if err != nil {
		return nil, err
	}
	f.pool, f.entry = m.ID, entry
	t, err := readTree(m, entry)
	if err != nil {
		return nil, f.explain("its head", err)
	}
	f.noteMerges(t.Header)
	f.tree.Store(&t)
	return f, nil
}

func (s *session) dismissWriter(f *file) { s.track(func() { delete(s.writers, f) }) }

// admitWriter counts a writer in, also if it fails. It does so first, so that a
// doom is either seen here or not heeded.
func (s *session) admitWriter(f *file) error {
	a := f.address
	s.track(func() { s.writers[f] = true })
	if a.Pool != s.ID.String() {
		return s.d.errOtherPool(s.ID, a.Pool)
	}
	ledger, _, err := s.ledger(s.d.cluster.State())
	if err == nil && ledger.Doomed.Has(a.Slot) {
		return s.d.errGone(a.Name)
	}
	return err
}

// medium is the handle to use now.
func (f *file) medium() (*mount, error) {
	if lost := f.lost.Load(); lost != nil {
		return nil, *lost
	}
	if m := f.own.Load(); m != nil {
		return m, nil
	}
	m, err := f.d.mounted()
	if err == nil && m.ID != f.pool {
		return nil, f.d.errOtherPool(m.ID, f.address.Pool)
	}
	return m, err
}

// confirm fails unless the file still exists, and so has all along.
func (f *file) confirm() error {
	m, err := f.medium()
	if err != nil {
		return err
	}
	now, err := m.readSlot(f.address.Slot)
	if err != nil {
		return f.d.damaged(f.address.Name, "its slot", err)
	}
	if now.File != f.entry.File || now.Removed {
		f.lost.CompareAndSwap(nil, new(unavailable("the layer %s was deleted", f.address.Name)))
		return *f.lost.Load()
	}
	return nil
}

// renewTrust also looks for a merge.
func (f *file) renewTrust() error {
	until := f.d.now() + f.d.timing.readerLease
	m, err := f.medium()
	if err != nil {
		return err
	}
	header, err := f.tree.Load().readHeader(m.medium)
	if gone := f.confirm(); gone != nil || err != nil {
		return cmp.Or(gone, f.d.damaged(f.address.Name, "its head", err))
	}
	f.noteMerges(header)
	f.trusted.Store(int64(until))
	return nil
}

// explain tells damage from a file that is gone.
func (f *file) explain(part string, err error) error {
	if errors.Is(err, extents.ErrDamaged) {
		if gone := f.confirm(); gone != nil {
			return gone
		}
	}
	return f.d.damaged(f.address.Name, part, err)
}

// Size implements backend.Disk.
func (f *file) Size() int64 { return f.tree.Load().Size }

// within runs a call on a range, whose extents stay in the map meanwhile.
func (f *file) within(off, length int64, call func(*mount) error) (err error) {
	t := f.tree.Load()
	if off < 0 || length < 0 || length > t.Size-off {
		return fmt.Errorf("%d bytes at offset %d lie outside the %d bytes of %s", length, off, t.Size, f.address.Name)
	}
	if f.s != nil { // even a read may repeat the unflushed writes of an NBD client
		if err := f.s.enter(); err != nil {
			return err
		}
		defer func() { err = f.s.exit(err) }()
	}
	defer f.extents.Share(off/t.ExtentSize, (off+max(length, 1)-1)/t.ExtentSize+1).Unlock()
	m, err := f.medium()
	if err != nil {
		return err
	}
	return call(m)
}

// changing is within for a call that writes.
func (f *file) changing(off, length int64, call func(*mount) error) error {
	if f.s == nil {
		return backend.ErrReadOnly
	}
	if f.own.Load() == nil {
		if err := f.openOwn(); err != nil {
			return err
		}
	}
	return f.within(off, length, call)
}

func (f *file) openOwn() error {
	f.opening.Lock()
	defer f.opening.Unlock()
	if _, err := f.medium(); err != nil || f.own.Load() != nil {
		return err
	}
	m, err := f.d.mountFor(f.pool)
	if err != nil {
		return err
	}
	// Only one handle can keep a read apart from a write.
	claim := f.extents.Lock(0, math.MaxInt64)
	f.own.Store(m)
	claim.Unlock()
	if lost := f.lost.Load(); lost != nil {
		return errors.Join(*lost, m.Close())
	}
	return nil
}

// pieces visits a range in parts that are each a hole, with at 0, or contiguous on the device.
func (f *file) pieces(m *mount, off, length int64, visit func(done, n, at int64) error) error {
	for done := int64(0); done < length; {
		n, at, err := f.locate(m, off+done, length-done)
		if err == nil && at != 0 {
			err = reach(m.medium, at+n)
		}
		if err == nil {
			err = visit(done, n, at)
		}
		if err != nil {
			return err
		}
		done += n
	}
	return nil
}

// Read implements backend.Disk.
func (f *file) Read(p []byte, off int64) error {
	for {
		places := make([]place, 0, 4)
		err := f.within(off, int64(len(p)), func(m *mount) error {
			return f.pieces(m, off, int64(len(p)), func(done, n, at int64) error {
				if places = append(places, place{done, n, at}); at == 0 {
					clear(p[done : done+n])
					return nil
				}
				return m.Read(p[done:done+n], at)
			})
		})
		if err == nil {
			err = f.stillOurs()
		}
		if err != nil || f.s != nil || !f.shifting.Load() {
			return err
		}
		if unmoved, err := f.unmoved(off, places); err != nil || unmoved {
			return err
		}
	}
}

// stillOurs follows a read, and fails if another file may have had its extents by then.
func (f *file) stillOurs() error {
	if f.s == nil {
		if f.d.now() < time.Duration(f.trusted.Load()) {
			return nil
		}
		return f.renewTrust()
	}
	// No fence stops a read, and the next owner may have trimmed.
	if epoch, until := f.d.cluster.Lease(); epoch != f.s.epoch || f.d.now() >= until {
		return unavailable("this node's lease ended during a read of %s", f.address.Name)
	}
	return nil
}

// Write implements backend.Disk. If it fails for lack of space, it has written nothing.
func (f *file) Write(p []byte, off int64) error {
	return f.changing(off, int64(len(p)), func(m *mount) error {
		err := f.pieces(m, off, int64(len(p)), func(done, n, at int64) error {
			if at != 0 {
				return nil
			}
			return f.provide(m, off+done, n)
		})
		if err != nil {
			return err
		}
		f.noteWritten(off, int64(len(p)))
		return f.pieces(m, off, int64(len(p)), func(done, n, at int64) error {
			if at == 0 {
				return unavailable("a part of %s has lost its extent", f.address.Name)
			}
			return m.Write(p[done:done+n], at)
		})
	})
}

// Trim implements backend.Disk. Tidy gives back the extents that it leaves empty.
func (f *file) Trim(off, length int64) error {
	return f.changing(off, length, func(m *mount) error {
		return f.pieces(m, off, length, func(done, n, at int64) error {
			if at == 0 {
				return nil
			}
			if err := m.Trim(at, n); err != nil {
				return err
			}
			f.noteTrimmed(off+done, n)
			return nil
		})
	})
}

// Mapped implements backend.Mapper.
func (f *file) Mapped(off, length int64) (run int64, mapped bool, err error) {
	err = f.within(off, length, func(m *mount) error {
		n, at, err := f.locate(m, off, length)
		run, mapped = n, at != 0
		return err
	})
	return run, mapped, err
}

// Flush implements backend.Disk. It also covers what an earlier owner wrote.
func (f *file) Flush() error {
	if f.s == nil {
		return nil
	}
	if err := f.s.enter(); err != nil {
		return err
	}
	return f.s.exit(f.flush())
}

func (f *file) flush() error {
	m, err := f.medium()
	if err != nil {
		return err
	}
	fresh := f.takeFresh()
	if err := m.Flush(); err != nil {
		f.addFresh(fresh)
		return err
	}
	f.s.place(fresh)
	return nil
}

// Check implements backend.Checker.
func (f *file) Check() error {
	m, err := f.medium()
	if err != nil {
		return err
	}
	return m.Check()
}

// Ping makes one round trip. For a writer it also fails while its session cannot write.
func (f *file) Ping() error {
	if f.s != nil {
		if err := f.s.trouble(); err != nil {
			return err
		}
	}
	m, err := f.medium()
	if err != nil {
		return err
	}
	if err := m.Ping(); err != nil {
		f.d.unmount(m)
		return err
	}
	return nil
}

// Identity is as for backend.Identity.
func (f *file) Identity() (string, error) { return "extents:" + f.entry.File.String(), nil }

// Fingerprint is as for backend.Fingerprint. Nothing but cardd writes the file.
func (f *file) Fingerprint() (string, error) {
	header := f.tree.Load().Header
	if header.Merges == 0 {
		return fmt.Sprintf("extents1:%s:%d", f.entry.File, header.Size), nil
	}
	return fmt.Sprintf("extents1:%s:%d:%d", f.entry.File, header.Size, header.Merges), nil
}

// Close implements backend.Disk.
func (f *file) Close() (err error) {
	if f.lost.Swap(&errClosed) == &errClosed {
		return nil
	}
	if m := f.own.Load(); m != nil {
		err = m.Close()
	}
	if doubtful := f.dropPages(); f.s != nil {
		f.s.forget(extents.Holding{Extents: doubtful.Plus(f.takeFresh())})
		f.s.dismissWriter(f)
	}
	if f.disarm != nil {
		f.disarm()
	}
	return err
}
