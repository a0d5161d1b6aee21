package scsi

import "math"

const (
	opTestUnitReady      = 0x00
	opRequestSense       = 0x03
	opRead6              = 0x08
	opWrite6             = 0x0A
	opInquiry            = 0x12
	opModeSelect6        = 0x15
	opReserve6           = 0x16
	opRelease6           = 0x17
	opModeSense6         = 0x1A
	opStartStopUnit      = 0x1B
	opPreventAllow       = 0x1E
	opReadCapacity10     = 0x25
	opRead10             = 0x28
	opWrite10            = 0x2A
	opWriteVerify10      = 0x2E
	opVerify10           = 0x2F
	opPrefetch10         = 0x34
	opSynchronize10      = 0x35
	opReadDefects10      = 0x37
	opWriteSame10        = 0x41
	opUnmap              = 0x42
	opModeSelect10       = 0x55
	opReserve10          = 0x56
	opRelease10          = 0x57
	opModeSense10        = 0x5A
	opPersistentIn       = 0x5E
	opPersistentOut      = 0x5F
	opExtendedCopy       = 0x83
	opReceiveCopyResults = 0x84
	opRead16             = 0x88
	opCompareAndWrite    = 0x89
	opWrite16            = 0x8A
	opOrWrite16          = 0x8B
	opWriteVerify16      = 0x8E
	opVerify16           = 0x8F
	opPrefetch16         = 0x90
	opSynchronize16      = 0x91
	opWriteSame16        = 0x93
	opServiceActionIn    = 0x9E
	opReportLUNs         = 0xA0
	opMaintenanceIn      = 0xA3
	opRead12             = 0xA8
	opWrite12            = 0xAA
	opWriteVerify12      = 0xAE
	opVerify12           = 0xAF
	opReadDefects12      = 0xB7

	actionReportPortGroups = 0x0A
)

// Bits of a block command's second byte.
const (
	flagProtect   = 0xE0
	flagFUA       = 0x08
	flagImmediate = 0x02
)

// cdbLength follows from the group code in an opcode's top bits.
func cdbLength(opcode byte) int {
	return int([8]byte{6, 10, 10, 16, 16, 12, 16, 16}[opcode>>5])
}

func (c *Command) serviceAction() byte { return c.CDB[1] & 0x1F }

// wantsACA reports whether the control byte asks for auto contingent allegiance.
func (c *Command) wantsACA() bool { return c.CDB[cdbLength(c.CDB[0])-1]&0x04 != 0 }

// flags is the second byte of a block command. The short forms have none.
func (c *Command) flags() byte {
	if cdbLength(c.CDB[0]) == 6 {
		return 0
	}
	return c.CDB[1]
}

// blocks decodes the address and the count of a block command.
func (c *Command) blocks() (lba uint64, count uint32) {
	switch cdbLength(c.CDB[0]) {
	case 6:
		return uint64(c.u32(0) & 0x1FFFFF), uint32(c.CDB[4]-1) + 1 // 0 means 256
	case 10:
		return uint64(c.u32(2)), c.u16(7)
	case 12:
		return uint64(c.u32(2)), c.u32(6)
	}
	if c.CDB[0] == opCompareAndWrite {
		return be.Uint64(c.CDB[2:]), uint32(c.CDB[13])
	}
	return be.Uint64(c.CDB[2:]), c.u32(10)
}

// invalidCount is INVALID FIELD IN CDB, pointing at a block command's count.
func (c *Command) invalidCount() error {
	switch cdbLength(c.CDB[0]) {
	case 6:
		return invalidField(4)
	case 10:
		return invalidField(7)
	case 12:
		return invalidField(6)
	}
	return invalidField(10)
}

// Access is what a command does, as far as routing and throttling care.
type Access int

// The kinds of Access.
const (
	// AccessOther is any command not named below.
	AccessOther Access = iota
	// AccessRead is a plain READ.
	AccessRead
	// AccessWrite is any command that changes a medium.
	AccessWrite
	// AccessFlush is SYNCHRONIZE CACHE.
	AccessFlush
	// AccessLocal is a command whose answer depends only on a unit's options,
	// its size and the port, so that any copy of the unit can give it.
	AccessLocal
)

// Access classifies c without checking it. For reads and writes, off is the
// first byte addressed and length is the bytes that cross the wire; WRITE SAME,
// UNMAP and EXTENDED COPY change more than that. Neither is ever negative, and
// their sum does not overflow.
func (c *Command) Access(sectorSize int) (kind Access, off, length int64) {
	lba, count := c.blocks()
	off = int64(min(lba, math.MaxInt64/2/uint64(sectorSize))) * int64(sectorSize)
	switch c.CDB[0] {
	case opRead6, opRead10, opRead12, opRead16:
		return AccessRead, off, min(int64(count)*int64(sectorSize), MaxTransfer)
	case opWrite6, opWrite10, opWrite12, opWrite16, opWriteVerify10, opWriteVerify12, opWriteVerify16,
		opOrWrite16, opCompareAndWrite, opWriteSame10, opWriteSame16:
		return AccessWrite, off, int64(len(c.DataOut))
	case opUnmap, opExtendedCopy:
		return AccessWrite, 0, int64(len(c.DataOut))
	case opSynchronize10, opSynchronize16:
		return AccessFlush, 0, 0
	case opInquiry, opReportLUNs:
		return AccessLocal, 0, 0
	case opMaintenanceIn:
		if c.serviceAction() == actionReportPortGroups {
			return AccessLocal, 0, 0
		}
	}
	return AccessOther, 0, 0
}
