package file

import (
	"errors"
	"fmt"
	"slices"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"github.com/cardd/cardd/backend/internal/disk"
)

// Enlist makes this host one of several that write a device. It claims the device
// on this host, registers key and reserves the device for all registrants, until
// Close. It reports false, and does none of that, where there are no reservations
// or this process may not use them.
//
// It waits for this handle's running I/O, which a new key would let through.
// A further call replaces the key.
func (f *File) Enlist(key uint64) (reserved bool, err error) {
	f.use.Lock()
	defer f.use.Unlock()
	switch {
	case f.fd < 0:
		return false, disk.ErrClosed
	case f.readOnly:
		return false, disk.ErrReadOnly
	case key == 0 || f.locked:
		return false, fmt.Errorf("to share %s takes a key other than zero, and an open without a fence", f.path)
	}
	device := f.reservable()
	if device == nil {
		return false, nil
	}
	if err = f.enlist(device, key); err == nil {
		return true, nil
	}
	if f.enlistment == nil {
		f.dropClaims()
		switch {
		case denied(err):
			f.log.Warn("this process may not use the device's reservations, so other hosts are not fenced; run `cardd doctor`", zap.String("path", f.path), zap.Error(err))
			return false, nil
		case errors.Is(err, errNoReservations):
			return false, nil
		}
	}
	return false, f.failReservation("register with", err)
}

func (f *File) enlist(device reservable, key uint64) error {
	if err := mayEnlist(device); err != nil {
		return err
	}
	if f.enlistment == nil {
		if err := f.claim(); err != nil {
			return err
		}
	} else if f.conflicted.Load() {
		f.enlistment.stepBack()
	}
	e, err := enlist(device, key)
	if err == nil {
		f.enlistment = e
		f.conflicted.Store(false)
	}
	return err
}

// claim fails while an earlier process has the device, as a killed one does until its last write has ended.
func (f *File) claim() error {
	fd, err := openFD(f.path, unix.O_RDONLY|unix.O_EXCL)
	switch {
	case errors.Is(err, unix.EBUSY) && f.claimPartitions(f.number):
		return nil
	case errors.Is(err, unix.EBUSY):
		return fmt.Errorf("%w; if another cardd has it, stop that one and let its writes end", f.errClaimed())
	case err != nil:
		return fmt.Errorf("claim it: %s", err.Error()) // not wrapped: this says nothing of reservations
	}
	f.claims = append(f.claims, fd)
	var stat unix.Stat_t
	if unix.Fstat(fd, &stat) != nil || stat.Rdev != f.number {
		return f.errDisplaced()
	}
	return nil
}

// Keys returns the keys that are registered with the device, sorted and each
// once. It needs no Enlist. Without reservations there are none.
func (f *File) Keys() ([]uint64, error) {
	if err := f.begin(0, 0, false); err != nil {
		return nil, err
	}
	defer f.use.RUnlock()
	return f.keys()
}

func (f *File) keys() ([]uint64, error) {
	device := f.reservable()
	if device == nil {
		return nil, nil
	}
	keys, err := device.keys()
	if f.enlistment == nil && errors.Is(err, errNoReservations) {
		return nil, nil
	}
	slices.Sort(keys)
	return slices.Compact(keys), f.failReservation("read the keys of", err)
}

// Preempt shuts out the writer with that key, if there still is one, and has the
// device abort its commands. It fails if this host is shut out itself, or if the
// reservation is gone, so that anyone can write.
func (f *File) Preempt(victim uint64) error {
	if err := f.begin(0, 0, true); err != nil {
		return err
	}
	defer f.use.RUnlock()
	if f.enlistment != nil {
		return f.failReservation("preempt a key of", f.enlistment.preempt(victim))
	}
	keys, err := f.keys()
	if slices.Contains(keys, victim) {
		return fmt.Errorf("%w: this host has no key with which to preempt on %s", disk.ErrUnavailable, f.path)
	}
	return err
}

// CheckEnlisted fails with ErrUnavailable unless what Enlist set up is seen to
// stand. It mends nothing: after a takeover that would let stuck writes through.
func (f *File) CheckEnlisted() error {
	if err := f.begin(0, 0, false); err != nil {
		return err
	}
	defer f.use.RUnlock()
	if f.enlistment == nil {
		return nil
	}
	err := f.enlistment.check()
	if err == nil && f.conflicted.Load() {
		// The list of keys does not tell which paths have them.
		err = errors.New("the device lists this host's key, but has refused a write")
	}
	return f.failReservation("check the reservation of", err)
}

func (f *File) wholeDevice() reservable {
	if !f.device || !wholeUnit(f.number) {
		return nil
	}
	return reservableOf(f.fd, f.number)
}

// failReservation is fail for commands whose failure says nothing of the medium.
func (f *File) failReservation(op string, err error) error {
	if err = f.fail(op, err); err == nil || errors.Is(err, disk.ErrFenced) || errors.Is(err, disk.ErrUnavailable) {
		return err
	}
	return fmt.Errorf("%w: %w", disk.ErrUnavailable, err)
}

func denied(err error) bool { return errors.Is(err, unix.EPERM) || errors.Is(err, unix.EACCES) }
