package scsi

import (
	"math"
	"slices"
)

// These limits keep one command within an initiator's timeout on a disk that
// has to write its zeros.
const (
	maxWriteSameBlocks = 1 << 15
	maxUnmap           = 512 << 20
	maxUnmapRanges     = 256
	// maxStatusRuns bounds the answers that one GET LBA STATUS asks of the disk.
	maxStatusRuns = 256
)

func (u *DiskUnit) trim(off, length int64) error {
	return diskError(u.disk.Trim(off, length), errWriteFailed)
}

func (u *DiskUnit) writeSame(t *task) error {
	const anchor, unmap, obsolete, noData = 0x10, 0x08, 0x06, 0x01
	flags := t.flags()
	if flags&(anchor|obsolete) != 0 || (flags&noData != 0 && t.CDB[0] == opWriteSame10) {
		return invalidField(1)
	}
	off, length, err := u.extent(t, maxWriteSameBlocks*u.sector)
	if err != nil {
		return err
	}
	if flags&noData == 0 {
		t.Wanted = int(u.sector)
	}
	if length == 0 || len(t.DataOut) != t.Wanted {
		return t.invalidCount()
	}
	zeros := !slices.ContainsFunc(t.DataOut, func(b byte) bool { return b != 0 })
	return u.modify(t, off, length, false, func() error {
		if zeros && flags&unmap != 0 {
			return u.trim(off, length)
		}
		return inPieces(t, length, func(p []byte, at int64) error {
			if at == 0 {
				clear(p)
				for n := copy(p, t.DataOut); !zeros && n < len(p); n *= 2 {
					copy(p[n:], p[:n])
				}
			} else if t.admit() != nil {
				return errInterrupted
			}
			return u.store(p, off+at)
		})
	})
}

// span is a range of bytes.
type span struct{ off, length int64 }

func (u *DiskUnit) unmap(t *task) error {
	if t.CDB[1]&0x01 != 0 {
		return invalidField(1) // ANCHOR
	}
	list, err := t.parameters(t.u16(7))
	if err != nil || len(list) == 0 {
		return err
	}
	spans, err := u.parseUnmap(list)
	if err != nil || len(spans) == 0 {
		return err
	}
	start, end := int64(math.MaxInt64), int64(0)
	for _, s := range spans {
		start, end = min(start, s.off), max(end, s.off+s.length)
	}
	return u.modify(t, start, end-start, false, func() error {
		for i, s := range spans {
			if i > 0 && t.admit() != nil {
				return errInterrupted
			}
			if err := u.trim(s.off, s.length); err != nil {
				return err
			}
		}
		return nil
	})
}

// parseUnmap checks all ranges before any is unmapped, and drops empty ones.
func (u *DiskUnit) parseUnmap(list []byte) ([]span, error) {
	if len(list) < 8 || int(be.Uint16(list[2:])) > len(list)-8 {
		return nil, errParameterLength
	}
	ranges := int(be.Uint16(list[2:])) / 16
	if ranges > maxUnmapRanges {
		return nil, errInvalidParameter
	}
	var spans []span
	var total int64
	for d := range slices.Chunk(list[8:8+16*ranges], 16) {
		lba, count := be.Uint64(d), be.Uint32(d[8:])
		if !u.holds(lba, uint64(count)) {
			return nil, errOutOfRange
		}
		if count > 0 {
			spans = append(spans, span{int64(lba) * u.sector, int64(count) * u.sector})
		}
		total += int64(count) * u.sector
	}
	if total > maxUnmap {
		return nil, errInvalidParameter
	}
	return spans, nil
}

// lbaStatus is GET LBA STATUS. Its first run starts at the very block asked
// for, as QEMU requires.
func (u *DiskUnit) lbaStatus(t *task) error {
	lba, allocation := t.blocks()
	capacity := u.capacity()
	if lba >= capacity {
		return errOutOfRange
	}
	b := make([]byte, 8)
	for range maxStatusRuns {
		count, mapped, err := u.mappedRun(lba, min(capacity-lba, math.MaxUint32/8*8))
		if err != nil {
			return err
		}
		run := [16]byte{12: 0x01} // deallocated
		if mapped {
			run[12] = 0x00
		}
		be.PutUint64(run[:], lba)
		be.PutUint32(run[8:], uint32(count))
		b = append(b, run[:]...)
		if lba += count; lba == capacity || int64(len(b)+16) > int64(allocation) || t.stopped() {
			break
		}
	}
	be.PutUint32(b, uint32(len(b)-4))
	return t.reply(b, allocation)
}

// mappedRun describes at least one block. A block that is only partly a hole
// counts as mapped.
func (u *DiskUnit) mappedRun(lba, limit uint64) (count uint64, mapped bool, err error) {
	if u.mapper == nil {
		return limit, true, nil
	}
	run, mapped, err := u.mapper.Mapped(int64(lba)*u.sector, int64(limit)*u.sector)
	if mapped || run < u.sector {
		return uint64(max(1, (run+u.sector-1)/u.sector)), true, diskError(err, errReadFailed)
	}
	return uint64(run / u.sector), false, diskError(err, errReadFailed)
}
