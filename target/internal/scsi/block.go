package scsi

import (
	"bytes"

	"github.com/cardd/cardd/internal/leaf/pagebuf"
)

const (
	// maxCompareBlocks is all that the CDB of COMPARE AND WRITE can express.
	maxCompareBlocks = 255
	// pieceSize bounds the memory that one command needs beside its own data.
	pieceSize = 1 << 20
)

// inPieces calls step with a scratch buffer for each piece of length bytes, and
// the piece's offset within them. It ends early if t is aborted.
func inPieces(t *task, length int64, step func(p []byte, at int64) error) error {
	buffer := pagebuf.Get(int(min(pieceSize, length)))
	defer buffer.Release()
	for at := int64(0); at < length; at += pieceSize {
		if t.stopped() {
			return errInterrupted
		}
		if err := step(buffer.Bytes[:min(pieceSize, length-at)], at); err != nil {
			return err
		}
	}
	return nil
}

// holds reports whether the blocks lie on the disk.
func (u *DiskUnit) holds(lba, count uint64) bool {
	capacity := u.capacity()
	return lba <= capacity && count <= capacity-lba
}

// extent checks a block command's range, and returns it in bytes.
func (u *DiskUnit) extent(t *task, limit int64) (off, length int64, err error) {
	lba, count := t.blocks()
	length = int64(count) * u.sector
	switch {
	case t.flags()&flagProtect != 0:
		return 0, 0, invalidField(1)
	case !u.holds(lba, uint64(count)):
		return 0, 0, errOutOfRange
	case length > limit:
		return 0, 0, t.invalidCount()
	}
	return int64(lba) * u.sector, length, nil
}

// payload checks a write, and returns its offset and data. An initiator that
// sent too little has its whole sectors written, and sees a residual.
func (u *DiskUnit) payload(t *task) (off int64, data []byte, err error) {
	off, length, err := u.extent(t, MaxTransfer)
	t.Wanted = int(length)
	return off, t.DataOut[:min(length, int64(len(t.DataOut))/u.sector*u.sector)], err
}

func (u *DiskUnit) load(p []byte, off int64) error {
	return diskError(u.disk.Read(p, off), errReadFailed)
}

func (u *DiskUnit) store(p []byte, off int64) error {
	return diskError(u.disk.Write(p, off), errWriteFailed)
}

func (u *DiskUnit) read(t *task) error {
	off, length, err := u.extent(t, MaxTransfer)
	if err != nil {
		return err
	}
	t.Wanted, t.DataIn = int(length), t.DataIn[:min(length, int64(len(t.DataIn)))]
	if len(t.DataIn) == 0 {
		return nil
	}
	if t.flags()&flagFUA != 0 {
		if err := u.flush(); err != nil {
			return err
		}
	}
	return u.load(t.DataIn, off)
}

func (u *DiskUnit) write(t *task) error {
	off, data, err := u.payload(t)
	if err != nil || len(data) == 0 {
		return err
	}
	return u.modify(t, off, int64(len(data)), t.flags()&flagFUA != 0, func() error { return u.store(data, off) })
}

// The values of BYTCHK.
const (
	checkMedium   = 0
	checkData     = 1
	checkOneBlock = 3
)

func (c *Command) byteCheck() byte { return c.CDB[1] >> 1 & 0x03 }

func (u *DiskUnit) writeAndVerify(t *task) error {
	if t.byteCheck() > checkData {
		return invalidField(1)
	}
	off, data, err := u.payload(t)
	if err != nil || len(data) == 0 {
		return err
	}
	return u.modify(t, off, int64(len(data)), false, func() error {
		if err := u.store(data, off); err != nil {
			return err
		}
		if err := u.flush(); err != nil {
			return err
		}
		return u.compare(t, off, int64(len(data)), data)
	})
}

func (u *DiskUnit) verify(t *task) error {
	off, length, err := u.extent(t, MaxTransfer)
	if err != nil || length == 0 {
		return err
	}
	switch t.byteCheck() {
	case checkMedium:
	case checkData:
		t.Wanted = int(length)
	case checkOneBlock:
		t.Wanted = int(u.sector)
	default:
		return invalidField(1)
	}
	if len(t.DataOut) < t.Wanted {
		return t.invalidCount()
	}
	return u.compare(t, off, length, t.DataOut[:t.Wanted])
}

// compare reads a range and, unless want is empty, matches it against want,
// which is as long as the range or is one sector to repeat.
func (u *DiskUnit) compare(t *task, off, length int64, want []byte) error {
	return inPieces(t, length, func(got []byte, at int64) error {
		if err := u.load(got, off+at); err != nil || len(want) == 0 {
			return err
		}
		for i := int(at) % len(want); len(got) > 0; i = 0 {
			n := min(len(got), len(want)-i)
			if !bytes.Equal(got[:n], want[i:i+n]) {
				return miscompare(i + firstDifference(got, want[i:]))
			}
			got = got[n:]
		}
		return nil
	})
}

func firstDifference(a, b []byte) int {
	i := 0
	for a[i] == b[i] {
		i++
	}
	return i
}

func (u *DiskUnit) compareAndWrite(t *task) error {
	if _, count := t.blocks(); int64(len(t.DataOut)) != 2*int64(count)*u.sector {
		return invalidField(13)
	}
	off, length, err := u.extent(t, MaxTransfer)
	if err != nil || length == 0 {
		return err
	}
	t.Wanted = len(t.DataOut)
	return u.modify(t, off, length, t.flags()&flagFUA != 0, func() error {
		if err := u.compare(t, off, length, t.DataOut[:length]); err != nil {
			return err
		}
		// The read may have been slow.
		if err := t.admit(); err != nil {
			return err
		}
		return u.store(t.DataOut[length:], off)
	})
}

func (u *DiskUnit) orWrite(t *task) error {
	off, data, err := u.payload(t)
	if err != nil || len(data) == 0 {
		return err
	}
	return u.modify(t, off, int64(len(data)), t.flags()&flagFUA != 0, func() error {
		return inPieces(t, int64(len(data)), func(p []byte, at int64) error {
			if err := u.load(p, off+at); err != nil {
				return err
			}
			for i := range p {
				p[i] |= data[int(at)+i]
			}
			return u.store(p, off+at)
		})
	})
}

// synchronize flushes the whole disk, and waits for that even with IMMED.
func (u *DiskUnit) synchronize(t *task) error {
	if lba, count := t.blocks(); !u.holds(lba, uint64(count)) {
		return errOutOfRange
	}
	return u.flush()
}

func (u *DiskUnit) prefetch(t *task) error {
	lba, count := t.blocks()
	if !u.holds(lba, uint64(count)) {
		return errOutOfRange
	}
	t.Status = u.hint(lba, count, t.flags()&flagImmediate == 0)
	return nil
}

// hint returns the status of a PRE-FETCH: GOOD promises nothing, and CONDITION
// MET says that the range is cached. No blocks means all up to the end.
func (u *DiskUnit) hint(lba uint64, count uint32, wait bool) byte {
	blocks := uint64(count)
	if blocks == 0 {
		blocks = u.capacity() - lba
	}
	if blocks > 0 && u.prefetcher != nil && u.prefetcher.Prefetch(int64(lba)*u.sector, int64(blocks)*u.sector, wait) {
		return StatusConditionMet
	}
	return StatusGood
}
