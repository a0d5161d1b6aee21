// Package sgio sends a SCSI command to a block device, with Linux's SG_IO.
package sgio

import (
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// From scsi/sg.h.
const ioctlSGIO, fromDevice, infoFailed = 0x2285, -3, 1

// header is sg_io_hdr_t.
type header struct {
	interfaceID, direction     int32
	commandLength, senseLength uint8
	_                          uint16
	dataLength                 uint32
	data, command, sense       *byte
	milliseconds               uint32
	_                          [2]uint32 // flags and pack_id
	_                          uintptr
	_                          [4]uint8 // SCSI status
	hostStatus, _              uint16
	_                          [2]uint32 // residue and duration
	info                       uint32
}

// Outcome says how a command that Linux took has ended.
type Outcome struct {
	Good bool
	// HostStatus is not 0 if the path to the device failed.
	HostStatus uint16
	Sense      [32]byte
}

// Read sends a command that fills reply. Linux does not repeat it after a unit attention.
func Read(fd uintptr, command, reply []byte, timeout time.Duration) (Outcome, error) {
	var o Outcome
	h := header{
		interfaceID: 'S', direction: fromDevice, milliseconds: uint32(timeout.Milliseconds()),
		command: &command[0], commandLength: uint8(len(command)),
		data: &reply[0], dataLength: uint32(len(reply)),
		sense: &o.Sense[0], senseLength: uint8(len(o.Sense)),
	}
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, fd, ioctlSGIO, uintptr(unsafe.Pointer(&h))); errno != 0 {
		return Outcome{}, errno
	}
	o.Good, o.HostStatus = h.info&infoFailed == 0, h.hostStatus
	return o, nil
}
