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

// reservable is a device's persistent reservation commands, as one host sends
// them. The type is always "write exclusive, registrants only", which covers
// every path of a multipath device and lets other hosts read.
type reservable interface {
	register(key uint64) error
	unregister(key uint64) error
	reserve(key uint64) error
	// preempt also aborts the commands of the victim where it can.
	preempt(key, victim uint64) error
	// holder is the key that holds the reservation, or zero.
	holder() (uint64, error)
}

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
	if holder, err := device.holder(); err == nil && holder != 0 && !r.sameCluster(holder) {
		return nil, foreignHolder(holder)
	}
	err := device.register(key)
	if err == nil {
		if err = r.take(); err != nil {
			err = errors.Join(err, r.release())
		}
	}
	if errors.Is(err, errConflict) {
		err = fmt.Errorf("%w: %w", disk.ErrFenced, err)
	}
	if err != nil {
		return nil, err
	}
	return r, nil
}

func (r *reservation) take() error {
	if err := r.device.reserve(r.key); !errors.Is(err, errConflict) {
		return err
	}
	holder, err := r.device.holder()
	switch {
	case err != nil:
		return fmt.Errorf("%w: the device is reserved, and its holder cannot be read (%w); grant cardd CAP_SYS_RAWIO for SCSI or CAP_SYS_ADMIN for NVMe", disk.ErrFenced, err)
	case holder == 0:
		return r.device.reserve(r.key)
	case !r.sameCluster(holder):
		return foreignHolder(holder)
	}
	return r.device.preempt(r.key, holder)
}

// release unregisters, which ends the reservation too. A conflict means that
// a successor has done so already.
func (r *reservation) release() error {
	if err := r.device.unregister(r.key); !errors.Is(err, errConflict) {
		return err
	}
	return nil
}

// check fails if the reservation is known to be lost.
func (r *reservation) check() error {
	switch holder, err := r.device.holder(); {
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
