package scsi

import (
	"slices"

	"github.com/cardd/cardd/internal/leaf/meter"
)

// Tally says how an answered command counts. Its bytes are those that crossed
// the wire, or of an unmap, those that it gave up.
func Tally(c *Command, op meter.Op, sectorSize int) (outcome meter.Outcome, bytes uint64) {
	if c.Status != StatusGood {
		reason, _ := c.failure().(sense) //nolint:errorlint // it is never wrapped
		switch {
		case reason.key == keyMiscompare: // how a lock is found taken
			return meter.Done, 0
		case reason.key == keyUnitAttention && reason != errCleared:
			return meter.Deflected, 0
		}
		return meter.Failed, 0
	}
	switch {
	case op == meter.Read:
		return meter.Done, uint64(len(c.DataIn))
	case op == meter.Unmap:
		return meter.Done, c.unmappedBlocks() * uint64(sectorSize)
	case op == meter.Flush, c.CDB[0] == opExtendedCopy:
		return meter.Done, 0
	}
	return meter.Done, uint64(min(len(c.DataOut), c.Wanted))
}

func (c *Command) unmappedBlocks() (blocks uint64) {
	if c.CDB[0] != opUnmap {
		_, count := c.blocks()
		return uint64(count)
	}
	list := c.DataOut[:min(len(c.DataOut), int(c.u16(7)))]
	if len(list) < 8 {
		return 0
	}
	ranges := min(int(be.Uint16(list[2:])), len(list)-8) / 16
	for d := range slices.Chunk(list[8:8+16*ranges], 16) {
		blocks += uint64(be.Uint32(d[8:]))
	}
	return blocks
}
