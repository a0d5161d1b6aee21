package filesystem

import (
	"encoding/binary"
	"unsafe"

	"golang.org/x/sys/unix"
)

// sgHeader is struct sg_io_hdr of <scsi/sg.h>.
type sgHeader struct {
	interfaceID, direction int32
	commandLength, _       uint8
	_                      uint16
	dataLength             uint32
	data, command, _       *byte
	milliseconds, _        uint32
	_                      int32
	_                      uintptr
	_                      [4]uint8
	_                      [2]uint16
	_                      int32
	_, info                uint32
}

const sgIO, sgFromDevice, sgFailed = 0x2285, -3, 0x1

// mapped asks with GET LBA STATUS how far a run goes from off. With no answer, the next GiB counts as mapped.
func (d device) mapped(off int64) (run int64, mapped bool) {
	const unknown, deallocated = 1 << 30, 1
	sector, err := unix.IoctlGetUint32(int(d.Fd()), unix.BLKSSZGET)
	if err != nil {
		return unknown, true
	}
	lba := uint64(off) / uint64(sector)
	command, answer := &[16]byte{0x9E, 0x12}, new([24]byte)
	binary.BigEndian.PutUint64(command[2:], lba)
	binary.BigEndian.PutUint32(command[10:], uint32(len(answer)))
	for range 3 { // a unit attention fails one
		h := sgHeader{
			interfaceID: 'S', direction: sgFromDevice, milliseconds: 120_000,
			command: &command[0], commandLength: uint8(len(command)), data: &answer[0], dataLength: uint32(len(answer)),
		}
		_, _, errno := unix.Syscall(unix.SYS_IOCTL, d.Fd(), sgIO, uintptr(unsafe.Pointer(&h)))
		if blocks := binary.BigEndian.Uint32(answer[16:]); errno == 0 && h.info&sgFailed == 0 && blocks > 0 && binary.BigEndian.Uint64(answer[8:]) == lba {
			return int64(blocks) * int64(sector), answer[20]&0x0F != deallocated
		}
	}
	return unknown, true
}
