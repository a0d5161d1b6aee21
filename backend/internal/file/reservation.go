package file

import (
	"errors"
	"fmt"

	"github.com/cardd/cardd/backend/internal/disk"
)

var (
	errNoReservations = errors.New("persistent reservations are not available")
	errConflict       = errors.New("reservation conflict")
)

// reservationKind is Linux's enum pr_type.
type reservationKind uint32

// Both kinds in use are "write exclusive": any registered path may write, and any host may read.
const (
	unreserved reservationKind = 0
	// registrantsOnly has one holder, and ends with its registration.
	registrantsOnly reservationKind = 3
	// allRegistrants ends with the last registration.
	allRegistrants reservationKind = 5
)

// holding is a device's reservation. Its key is zero unless it has a single holder.
type holding struct {
	key  uint64
	kind reservationKind
}

// reservable is a device's persistent reservation commands, as one host sends
// them. They fail with errNoReservations only if the device is known to lack them.
type reservable interface {
	register(key uint64) error
	unregister(key uint64) error
	reserve(key uint64, kind reservationKind) error
	// preempt also aborts the commands of the victim where it can.
	preempt(key, victim uint64, kind reservationKind) error
	holder() (holding, error)
	// keys has a key once for each path that registered it.
	keys() ([]uint64, error)
}

// reservation is the hold of a single writer.
type reservation struct {
	device reservable
	// former is a key of the cluster from before it had this one, or zero.
	key, former uint64
}

// reserve takes the device for key. It takes it away from a holder only if
// that is of the same cluster: the high 32 bits of the keys match.
func reserve(device reservable, key, former uint64) (*reservation, error) {
	r := &reservation{device, key, former}
	// To register is to gain write access, so look first where that is possible.
	if held, err := device.holder(); err == nil {
		if err := r.mayTake(held); err != nil {
			return nil, err
		}
	}
	err := device.register(key)
	switch {
	case err == nil:
		if err = r.take(); err != nil {
			err = errors.Join(err, r.release())
		}
	case !errors.Is(err, errConflict) && !errors.Is(err, errNoReservations) && !errors.Is(classify(err), disk.ErrUnavailable):
		// Devices without the feature refuse in too many ways to list. If one that
		// has it is misjudged, its reservation still stops this host's writes.
		err = fmt.Errorf("%w: %w", errNoReservations, err)
	}
	if errors.Is(err, errConflict) {
		err = fmt.Errorf("%w: %w", disk.ErrFenced, err)
	}
	if err != nil {
		return nil, err
	}
	return r, nil
}

func (r *reservation) mayTake(held holding) error {
	switch {
	case held.kind == allRegistrants:
		return fmt.Errorf("%w: the device is reserved for several writers, as a pool is; stop them, or clear their reservation", disk.ErrFenced)
	case held.key != 0 && !r.sameCluster(held.key):
		return foreignHolder(held.key)
	}
	return nil
}

func (r *reservation) take() error {
	if err := r.device.reserve(r.key, registrantsOnly); !errors.Is(err, errConflict) {
		return err
	}
	held, err := r.device.holder()
	if err != nil {
		return fmt.Errorf("%w: the device is reserved, and its holder cannot be read (%w); grant cardd CAP_SYS_RAWIO for SCSI or CAP_SYS_ADMIN for NVMe", disk.ErrFenced, err)
	}
	if err := r.mayTake(held); err != nil {
		return err
	}
	if held.key == 0 {
		return r.device.reserve(r.key, registrantsOnly)
	}
	return r.device.preempt(r.key, held.key, registrantsOnly)
}

// release unregisters, which ends the reservation too. A conflict means that
// a successor has done so already.
func (r *reservation) release() error { return withdraw(r.device, r.key) }

func withdraw(device reservable, key uint64) error {
	if err := device.unregister(key); !errors.Is(err, errConflict) {
		return err
	}
	return nil
}

// check fails if the reservation is known to be lost.
func (r *reservation) check() error {
	held, err := r.device.holder()
	switch holder := held.key; {
	case err != nil:
		return nil
	case holder == r.key:
		if paths, ok := r.device.(*multipath); ok {
			return paths.checkPaths()
		}
		return nil
	case holder == 0:
		return fmt.Errorf("%w: the device's reservation was taken away", disk.ErrUnavailable)
	case r.sameCluster(holder):
		return fmt.Errorf("%w: another node has taken the device's reservation", disk.ErrUnavailable)
	default:
		return foreignHolder(holder)
	}
}

func (r *reservation) sameCluster(holder uint64) bool {
	return holder>>32 == r.key>>32 || r.former != 0 && holder>>32 == r.former>>32
}

func foreignHolder(key uint64) error {
	return fmt.Errorf("%w: the device is reserved with key %#x, which is not of this cluster; stop that holder, or clear its reservation", disk.ErrFenced, key)
}
