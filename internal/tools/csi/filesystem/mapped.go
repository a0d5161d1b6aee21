package filesystem

import (
	"encoding/binary"
	"time"

	"golang.org/x/sys/unix"

	"github.com/cardd/cardd/internal/leaf/sgio"
)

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
		ended, err := sgio.Read(d.Fd(), command[:], answer[:], 2*time.Minute)
		if blocks := binary.BigEndian.Uint32(answer[16:]); err == nil && ended.Good && blocks > 0 && binary.BigEndian.Uint64(answer[8:]) == lba {
			return int64(blocks) * int64(sector), answer[20]&0x0F != deallocated
		}
	}
	return unknown, true
}
