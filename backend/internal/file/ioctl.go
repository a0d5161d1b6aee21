package file

import (
	"encoding/binary"
	"errors"
	"fmt"
	"runtime"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/cardd/cardd/backend/internal/disk"
	"github.com/cardd/cardd/internal/leaf/pagebuf"
	"github.com/cardd/cardd/internal/leaf/sgio"
)

// From linux/pr.h and linux/nvme_ioctl.h.
const (
	iocPRRegister        = 0x401870c8
	iocPRReserve         = 0x401070c9
	iocPRPreempt         = 0x401870cb
	iocPRPreemptAbort    = 0x401870cc
	iocPRReadKeys        = 0xc01070ce
	iocPRReadReservation = 0x801070cf
	iocNVMeID            = 0x4e40
	iocNVMeIO            = 0xc0484e43

	prIgnoreKey          = 1
	commandTimeoutMillis = 10_000

	scsiReadKeys, scsiReadReservation = 0, 1
	// attempts outlasts the unit attentions that a device may have queued.
	attempts = 6
)

var errRefused = errors.New("the device refused")

type prRegistration struct {
	oldKey, newKey uint64
	flags, _       uint32
}

type prReservation struct {
	key   uint64
	kind  reservationKind
	flags uint32
}

type prPreempt struct {
	oldKey, newKey uint64
	kind           reservationKind
	flags          uint32
}

type prReadReservation struct {
	key  uint64
	_    uint32 // generation
	kind reservationKind
}

type prReadKeys struct {
	_, count uint32
	keys     uint64
}

type nvmeCommand struct {
	opcode       uint8
	_            [3]uint8
	namespace    uint32
	_            [2]uint64
	data         uint64
	_            uint32
	dataLength   uint32
	cdw10, cdw11 uint32
	_            [4]uint32
	timeout, _   uint32
}

// ioctlDevice is the descriptor of a block device.
type ioctlDevice int

func (d ioctlDevice) ioctl(request uintptr, argument unsafe.Pointer) (status uintptr, err error) {
	status, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(d), request, uintptr(argument))
	if errno != 0 {
		return 0, errno
	}
	return status, nil
}

// outcome reads the result of an IOC_PR ioctl. A positive status is the
// device's: an enum pr_status, or on older kernels a SCSI or NVMe status.
func outcome(status uintptr, err error) error {
	const scsiConflict, nvmeConflict = 0x18, 0x83
	switch {
	case err != nil || status == 0:
		return err
	case status&0xff == scsiConflict || status&0x7ff == nvmeConflict:
		return errConflict
	case status&0xff0000 != 0:
		return fmt.Errorf("%w: the path to the device failed (status %#x)", disk.ErrUnavailable, status)
	}
	return fmt.Errorf("%w the command (status %#x)", errRefused, status)
}

// send repeats a command until the device has no more unit attentions to refuse
// it with. Linux repeats it for none of them, and does not pass on the reason.
func (d ioctlDevice) send(request uintptr, argument unsafe.Pointer) (err error) {
	for range attempts {
		if err = outcome(d.ioctl(request, argument)); !errors.Is(err, errRefused) {
			break
		}
	}
	return unsupported(err)
}

// unsupported adds errNoReservations if err says that a driver or device lacks a command.
func unsupported(err error) error {
	if errors.Is(err, unix.EOPNOTSUPP) || errors.Is(err, unix.ENOTTY) || errors.Is(err, unix.EINVAL) {
		return fmt.Errorf("%w: %w", errNoReservations, err)
	}
	return err
}

func (d ioctlDevice) register(key uint64) error {
	return d.send(iocPRRegister, unsafe.Pointer(&prRegistration{newKey: key, flags: prIgnoreKey}))
}

func (d ioctlDevice) unregister(key uint64) error {
	return d.send(iocPRRegister, unsafe.Pointer(&prRegistration{oldKey: key}))
}

func (d ioctlDevice) reserve(key uint64, kind reservationKind) error {
	return d.send(iocPRReserve, unsafe.Pointer(&prReservation{key: key, kind: kind}))
}

func (d ioctlDevice) preempt(key, victim uint64, kind reservationKind) error {
	request := unsafe.Pointer(&prPreempt{oldKey: key, newKey: victim, kind: kind})
	err := d.send(iocPRPreemptAbort, request)
	if errors.Is(err, errRefused) || errors.Is(err, errNoReservations) {
		return d.send(iocPRPreempt, request)
	}
	return err
}

// holder asks the block layer, or where that is too old or fails, the device itself.
func (d ioctlDevice) holder() (holding, error) {
	var held prReadReservation
	first := d.send(iocPRReadReservation, unsafe.Pointer(&held))
	if first == nil {
		return holding{held.key, held.kind}, nil
	}
	if namespace, err := d.ioctl(iocNVMeID, nil); err == nil {
		held, _, err := d.nvmeReport(uint32(namespace))
		return held, verdict(first, err)
	}
	reply, err := d.scsiReserveIn(scsiReadReservation)
	if err != nil {
		return holding{}, verdict(first, err)
	}
	return parseSCSIReservation(reply)
}

// keys asks as holder does.
func (d ioctlDevice) keys() ([]uint64, error) {
	keys := make([]uint64, maxKeys)
	var pin runtime.Pinner
	pin.Pin(&keys[0])
	defer pin.Unpin()
	list := prReadKeys{count: maxKeys, keys: uint64(uintptr(unsafe.Pointer(&keys[0])))}
	first := d.send(iocPRReadKeys, unsafe.Pointer(&list))
	if first == nil {
		if list.count > maxKeys {
			return nil, errTooManyKeys
		}
		return keys[:list.count], nil
	}
	if namespace, err := d.ioctl(iocNVMeID, nil); err == nil {
		_, keys, err := d.nvmeReport(uint32(namespace))
		return keys, verdict(first, err)
	}
	reply, err := d.scsiReserveIn(scsiReadKeys)
	if err != nil {
		return nil, verdict(first, err)
	}
	return parseSCSIKeys(reply)
}

// verdict chooses between the error of the block layer and that of asking directly.
// If the second never reached the device, it must not make the first look lasting.
func verdict(block, direct error) error {
	switch {
	case denied(block) || errors.Is(block, errNoReservations):
		return direct
	case denied(direct):
		return fmt.Errorf("%w; if this lasts, grant CAP_SYS_RAWIO for SCSI or CAP_SYS_ADMIN for NVMe, so that cardd can ask why", block)
	case errors.Is(direct, unix.ENOTTY) || errors.Is(direct, unix.EINVAL) || errors.Is(direct, unix.EOPNOTSUPP):
		return block
	}
	return direct
}

// scsiReserveIn sends PERSISTENT RESERVE IN.
func (d ioctlDevice) scsiReserveIn(action byte) ([]byte, error) {
	reply := make([]byte, 8+8*maxKeys)
	command := &[10]byte{0: 0x5e, 1: action}
	binary.BigEndian.PutUint16(command[7:], uint16(len(reply)))
	for range attempts {
		switch ended, err := sgio.Read(uintptr(d), command[:], reply, commandTimeoutMillis*time.Millisecond); {
		case err != nil:
			return nil, unsupported(err)
		case ended.Good:
			return reply, nil
		case ended.HostStatus != 0:
			return nil, fmt.Errorf("%w: the path to the device failed (host status %#x)", disk.ErrUnavailable, ended.HostStatus)
		case lacksCommand(&ended.Sense):
			return nil, fmt.Errorf("%w: the device does not know PERSISTENT RESERVE IN", errNoReservations)
		}
	}
	return nil, fmt.Errorf("%w PERSISTENT RESERVE IN", errRefused)
}

// nvmeReport sends Reservation Report. A controller takes only the form that
// matches the length of its host identifiers.
func (d ioctlDevice) nvmeReport(namespace uint32) (holding, []uint64, error) {
	const reservationReport, invalidOpcode, invalidField = 0x0e, 1, 2
	report := pagebuf.Get(64 + 64*maxKeys)
	defer report.Release()
	var pin runtime.Pinner
	pin.Pin(&report.Bytes[0])
	defer pin.Unpin()
	failure := errNoReservations
	for _, extended := range []uint32{1, 0} {
		clear(report.Bytes)
		command := nvmeCommand{
			opcode: reservationReport, namespace: namespace, timeout: commandTimeoutMillis,
			data: uint64(uintptr(unsafe.Pointer(&report.Bytes[0]))), dataLength: uint32(len(report.Bytes)),
			cdw10: uint32(len(report.Bytes)/4 - 1), cdw11: extended,
		}
		status, err := d.ioctl(iocNVMeIO, unsafe.Pointer(&command))
		if err = outcome(status, err); err == nil {
			return parseNVMeReport(report.Bytes, extended == 1)
		}
		if code := status & 0x7ff; code != invalidOpcode && code != invalidField {
			failure = err
		}
	}
	return holding{}, nil, failure
}
