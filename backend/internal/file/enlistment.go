package file

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cardd/cardd/backend/internal/disk"
)

// enlistment is one writer's part in a reservation that all registrants hold.
type enlistment struct {
	device reservable
	key    uint64
}

// mayEnlist looks before a registration, which gives write access under most kinds of reservation.
func mayEnlist(device reservable) error {
	held, err := device.holder()
	if err == nil && held.kind != unreserved && held.kind != allRegistrants {
		return fmt.Errorf("%w: the device has a reservation that is not a pool's, with key %#x; stop that holder, or clear its reservation", disk.ErrFenced, held.key)
	}
	return err
}

// enlist registers key in place of any that this host had, and reserves the
// device unless another writer has. If it fails, key is not left registered.
func enlist(device reservable, key uint64) (*enlistment, error) {
	e := &enlistment{device, key}
	err := device.register(key)
	if errors.Is(err, errNoReservations) || denied(err) {
		return nil, err
	}
	if err == nil {
		err = device.reserve(key, allRegistrants)
	}
	if errors.Is(err, errConflict) {
		// Some devices answer so to all but the first, even for this kind.
		err = mayEnlist(device)
	}
	if err == nil {
		_, err = e.standing()
	}
	if err != nil {
		_ = withdraw(device, key) // if the path has failed, the others preempt it
		return nil, err
	}
	return e, nil
}

// stepBack unregisters, unless that would end the reservation. Once LIO has lost
// any key of a host, it refuses that host's writes until a wholly new registration.
func (e *enlistment) stepBack() {
	keys, err := e.standing()
	if err == nil && slices.ContainsFunc(keys, func(key uint64) bool { return key != e.key }) {
		_ = withdraw(e.device, e.key) // if writes still fail, the check says so
	}
}

// standing returns all keys, if ours is among them and the reservation stands.
func (e *enlistment) standing() ([]uint64, error) {
	keys, err := e.device.keys()
	if err != nil {
		return nil, err
	}
	if !slices.Contains(keys, e.key) {
		return nil, fmt.Errorf("%w: this host's key %#x is no longer registered with the device", disk.ErrUnavailable, e.key)
	}
	held, err := e.device.holder()
	if err == nil && held.kind != allRegistrants {
		err = fmt.Errorf("%w: the device's reservation was taken away", disk.ErrUnavailable)
	}
	return keys, err
}

func (e *enlistment) check() error {
	if _, err := e.standing(); err != nil {
		return err
	}
	if paths, ok := e.device.(*multipath); ok {
		return paths.checkPaths()
	}
	return nil
}

// preempt succeeds only if the victim is then seen to be shut out.
func (e *enlistment) preempt(victim uint64) error {
	if victim == 0 || victim == e.key { // zero would mean everyone
		return fmt.Errorf("%#x is not the key of another writer", victim)
	}
	// A conflict means that one of the two keys is not registered.
	if err := e.device.preempt(e.key, victim, allRegistrants); err != nil && !errors.Is(err, errConflict) {
		return err
	}
	keys, err := e.standing()
	if err == nil && slices.Contains(keys, victim) {
		return fmt.Errorf("%w: the device still lists the key %#x", disk.ErrUnavailable, victim)
	}
	return err
}
