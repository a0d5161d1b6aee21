package signature

type format struct {
	name  string
	found bool
}

// formats is in order of precedence. What wraps a file system comes before it.
// A boot sector comes last, since several others have one, and so do the spare
// copies that a later format leaves behind.
func (e ends) formats() []format {
	const (
		bcache   = "\xc6\x85\x73\xf6\x4e\x1a\x45\xca\x82\x65\xf5\x7f\x48\xba\x6d\x81"
		bcachefs = "\xc6\x85\x73\xf6\x66\xce\x90\xa9\xd9\x6a\x60\xcf\x80\x3d\xf7\xef"
	)
	descriptors := series(32*kib+1, 2*kib, 16) // of an optical disc
	pageEnds := []int64{4*kib - 10, 8*kib - 10, 16*kib - 10, 32*kib - 10, 64*kib - 10}
	drbd := []int64{60, e.last(4*kib) + 60}
	ext := e.extVersion()
	return []format{
		{"a qcow2 image", e.has("QFI\xfb", 0)},
		// The superblocks of versions 1.1, 1.2, 1.0 and 0.90.
		{"an MD RAID member", e.hasNumber("\xa9\x2b\x4e\xfc", 0, 4*kib, e.last(4*kib)-4*kib, e.last(64*kib))},
		{"a DRBD volume", e.has("\x83\x74\x02\x6b", drbd...) || e.has("\x83\x74\x02\x6c", drbd...) || e.has("\x83\x74\x02\x6d", drbd...)},
		{"an LVM2 physical volume", e.has("LABELONE", series(0, 512, 4)...)},
		{"a LUKS encrypted volume", e.has("LUKS\xba\xbe", 0)},
		{"a BitLocker encrypted volume", e.has("-FVE-FS-", 3)},
		{"a Ceph BlueStore device", e.has("bluestore block device", 0)},
		{"an Oracle ASM disk", e.has("ORCLDISK", 32)},
		// Early bcachefs has bcache's magic, but not its own sector number before it.
		{"a bcache device", e.has(bcache, 4*kib+24) && e.uint32(4*kib+8) == 8},
		{"a bcachefs file system", e.has(bcachefs, 4*kib+24) || e.has(bcache, 4*kib+24)},
		{"a UDF file system", e.has("NSR02", descriptors...) || e.has("NSR03", descriptors...)},
		{"an ISO 9660 file system", e.has("CD001", descriptors[0])},
		{"a GPT partition table", e.has("EFI PART", 512, 4*kib)},
		{"an XFS file system", e.has("XFSB", 0)},
		{"a squashfs file system", e.hasNumber("hsqs", 0)},
		{"an NTFS file system", e.has("NTFS    ", 3)},
		{"a ReFS file system", e.has("\x00\x00\x00ReFS\x00", 0)},
		{"an exFAT file system", e.has("EXFAT   ", 3)},
		{"a FAT file system", e.has("FAT", 54) || e.has("FAT32", 82)},
		{"an ext4 file system", ext == 4},
		{"an ext3 file system", ext == 3},
		{"an ext2 file system", ext == 2},
		{"an F2FS file system", e.has("\x10\x20\xf5\xf2", kib)},
		{"an OCFS2 file system", e.has("OCFSV2", kib, 2*kib, 4*kib, 8*kib)},
		{"swap space", e.has("SWAPSPACE2", pageEnds...) || e.has("SWAP-SPACE", pageEnds...) || e.has("S1SUSPEND", pageEnds...)},
		{"a btrfs file system", e.has("_BHRfS_M", 64*kib+64)},
		{"a GFS2 file system", e.has("\x01\x16\x19\x70", 64*kib)},
		{"a VMFS datastore", e.has("\x0d\xd0\x01\xc0", mib) || e.has("\x5e\xf1\xab\x2f", 2*mib)},
		{"a ZFS pool member", e.hasZFSLabel()},
		{"an MBR partition table", e.has("\x55\xaa", 510)},
		{"the backup of a GPT partition table", e.has("EFI PART", e.last(512), e.last(4*kib))},
		{"the backup of a LUKS header", e.has("SKUL\xba\xbe", 16*kib, 32*kib, 64*kib, 128*kib, 256*kib, 512*kib, mib, 2*mib)},
	}
}

// extVersion is 2, 3 or 4, by the features in the superblock, or zero if there is none.
func (e ends) extVersion() int {
	const (
		blockBits, magic, compatible, incompatible, readOnly = kib + 24, kib + 56, kib + 92, kib + 96, kib + 100
		journal, ext3Incompatible, ext3ReadOnly              = 0x4, 0x16, 0x7
	)
	switch {
	case !e.has("\x53\xef", magic) || e.uint32(blockBits) > 6: // two bytes alone prove little
		return 0
	case e.uint32(incompatible)&^ext3Incompatible != 0 || e.uint32(readOnly)&^ext3ReadOnly != 0:
		return 4
	case e.uint32(compatible)&journal != 0:
		return 3
	}
	return 2
}

// hasZFSLabel looks for an uberblock in the second half of each of the four labels.
func (e ends) hasZFSLabel() bool {
	const label = 256 * kib
	for _, start := range []int64{0, label, e.last(label) - label, e.last(label)} {
		if e.hasNumber("\x00\x00\x00\x00\x00\xba\xb1\x0c", series(start+label/2, kib, 128)...) {
			return true
		}
	}
	return false
}
