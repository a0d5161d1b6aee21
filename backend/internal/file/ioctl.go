package file

import (
	"encoding/binary"
	"errors"
	"fmt"
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/cardd/cardd/backend/internal/disk"
	"github.com/cardd/cardd/internal/leaf/pagebuf"
)

// From linux/pr.h, scsi/sg.h and linux/nvme_ioctl.h.
const (
	iocPRRegister        = 0x401870c8
	iocPRReserve         = 0x401070c9
	iocPRPreempt         = 0x401870cb
	iocPRPreemptAbort    = 0x401870cc
	iocPRReadReservation = 0x801070cf
	iocSGIO              = 0x2285
	iocNVMeID            = 0x4e40
	iocNVMeIO            = 0xc0484e43

	prIgnoreKey             = 1
	prWriteExclusiveRegOnly = 3
	commandTimeoutMillis    = 10_000
)

type prRegistration struct {
	oldKey, newKey uint64
	flags, _       uint32
}

type prReservation struct {
	key         uint64
	kind, flags uint32
}

type prPreempt struct {
	oldKey, newKey uint64
	kind, flags    uint32
}

type prReadReservation struct {
	key uint64
	_   [2]uint32 // generation and type
}

type sgIOHeader struct {
	interfaceID, direction int32
	commandLength, _       uint8
	_                      uint16
	dataLength             uint32
	data, command, _       unsafe.Pointer
	timeout                uint32
	_                      [9]uint32 // flags to duration
	info                   uint32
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
	return fmt.Errorf("the device refused the command (status %#x)", status)
}

func (d ioctlDevice) register(key uint64) error {
	err := outcome(d.ioctl(iocPRRegister, unsafe.Pointer(&prRegistration{newKey: key, flags: prIgnoreKey})))
	if err == nil || errors.Is(err, errConflict) || errors.Is(classify(err), disk.ErrUnavailable) {
		return err
	}
	// Devices without the feature refuse in too many ways to list. If one that
	// has it is misjudged, its reservation still stops this host's writes.
	return fmt.Errorf("%w: %w", errNoReservations, err)
}

func (d ioctlDevice) unregister(key uint64) error {
	return outcome(d.ioctl(iocPRRegister, unsafe.Pointer(&prRegistration{oldKey: key})))
}

func (d ioctlDevice) reserve(key uint64) error {
	return outcome(d.ioctl(iocPRReserve, unsafe.Pointer(&prReservation{key: key, kind: prWriteExclusiveRegOnly})))
}

func (d ioctlDevice) preempt(key, victim uint64) error {
	request := unsafe.Pointer(&prPreempt{oldKey: key, newKey: victim, kind: prWriteExclusiveRegOnly})
	err := outcome(d.ioctl(iocPRPreemptAbort, request))
	if err != nil && !errors.Is(err, errConflict) {
		return outcome(d.ioctl(iocPRPreempt, request))
	}
	return err
}

// holder asks the block layer, or where that is too old, the device itself.
func (d ioctlDevice) holder() (uint64, error) {
	var held prReadReservation
	if outcome(d.ioctl(iocPRReadReservation, unsafe.Pointer(&held))) == nil {
		return held.key, nil
	}
	if namespace, err := d.ioctl(iocNVMeID, nil); err == nil {
		return d.nvmeHolder(uint32(namespace))
	}
	return d.scsiHolder()
}

// scsiHolder sends PERSISTENT RESERVE IN, READ RESERVATION. The reply has a
// generation (4 bytes), a length (4), and if that is not zero, the key (8).
func (d ioctlDevice) scsiHolder() (uint64, error) {
	const fromDevice, infoFailed, attempts = -3, 1, 3
	reply := new([24]byte)
	command := &[10]byte{0: 0x5e, 1: 0x01, 8: byte(len(reply))}
	for range attempts { // the first may only collect a unit attention
		header := sgIOHeader{
			interfaceID: 'S', direction: fromDevice, timeout: commandTimeoutMillis,
			command: unsafe.Pointer(command), commandLength: uint8(len(command)),
			data: unsafe.Pointer(reply), dataLength: uint32(len(reply)),
		}
		if _, err := d.ioctl(iocSGIO, unsafe.Pointer(&header)); err != nil {
			return 0, err
		}
		if header.info&infoFailed != 0 {
			continue
		}
		if binary.BigEndian.Uint32(reply[4:]) == 0 {
			return 0, nil
		}
		return binary.BigEndian.Uint64(reply[8:]), nil
	}
	return 0, errors.New("the device refused PERSISTENT RESERVE IN")
}

// nvmeHolder sends Reservation Report. A controller takes only the form that
// matches the length of its host identifiers.
func (d ioctlDevice) nvmeHolder(namespace uint32) (key uint64, err error) {
	const reservationReport = 0x0e
	report := pagebuf.Get(4096)
	defer report.Release()
	var pin runtime.Pinner
	pin.Pin(&report.Bytes[0])
	defer pin.Unpin()
	for _, extended := range []uint32{1, 0} {
		clear(report.Bytes)
		command := nvmeCommand{
			opcode: reservationReport, namespace: namespace, timeout: commandTimeoutMillis,
			data: uint64(uintptr(unsafe.Pointer(&report.Bytes[0]))), dataLength: uint32(len(report.Bytes)),
			cdw10: uint32(len(report.Bytes)/4 - 1), cdw11: extended,
		}
		if err = outcome(d.ioctl(iocNVMeIO, unsafe.Pointer(&command))); err == nil {
			return parseNVMeReport(report.Bytes, extended == 1), nil
		}
	}
	return 0, err
}

// parseNVMeReport finds the holder's key. The header and each entry take 24
// bytes, or 64 if extended. Header bytes 5-6 count the entries, and bit 0 of an
// entry's byte 2 marks the holder.
func parseNVMeReport(report []byte, extended bool) uint64 {
	size, keyAt := 24, 16
	if extended {
		size, keyAt = 64, 8
	}
	entries := int(binary.LittleEndian.Uint16(report[5:]))
	for i := 1; i <= entries && (i+1)*size <= len(report); i++ {
		if entry := report[i*size:]; entry[2]&1 != 0 {
			return binary.LittleEndian.Uint64(entry[keyAt:])
		}
	}
	return 0
}
