package meter

// OpOf classifies a SCSI command by its CDB (SBC-3).
func OpOf(cdb *[16]byte) Op {
	const unmapBit = 0x08
	switch cdb[0] {
	case 0x08, 0x28, 0xA8, 0x88: // READ
		return Read
	case 0x0A, 0x2A, 0xAA, 0x8A, // WRITE
		0x2E, 0xAE, 0x8E, // WRITE AND VERIFY
		0x8B, 0x89, 0x83: // ORWRITE, COMPARE AND WRITE, EXTENDED COPY
		return Write
	case 0x41, 0x93: // WRITE SAME
		if cdb[1]&unmapBit != 0 {
			return Unmap
		}
		return Write
	case 0x42: // UNMAP
		return Unmap
	case 0x35, 0x91: // SYNCHRONIZE CACHE
		return Flush
	}
	return Uncounted
}
