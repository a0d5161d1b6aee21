package scsi

import (
	"encoding/hex"
	"fmt"
	"math/bits"
	"slices"
)

const (
	// Multipath configurations match on these two.
	vendor  = "CARDD"
	product = "VOLUME"

	// physicalSector is the size to which initiators are asked to align.
	physicalSector = 4096
	// optimalTransfer is the size above which a command gains nothing.
	optimalTransfer = 1 << 20
	// noUnit is the first byte of INQUIRY data for an absent LUN.
	noUnit = 0x7F
)

func (u *DiskUnit) inquiry(t *task) error {
	var b []byte
	switch page := t.CDB[2]; {
	case t.CDB[1]&0x02 != 0:
		return invalidField(1)
	case t.CDB[1]&0x01 == 0 && page == 0:
		b = u.standardInquiry()
	case t.CDB[1]&0x01 == 0:
		return invalidField(2)
	case t.LUN != 0:
		b = []byte{0, page, 0, 0} // an absent LUN must not show LUN 0's identity
	default:
		if b = u.productData(page, t.Nexus.Port); b == nil {
			return invalidField(2)
		}
		b[1] = page
		be.PutUint16(b[2:], uint16(len(b)-4))
	}
	if t.LUN != 0 {
		b[0] = noUnit
	}
	return t.reply(b, t.u16(3))
}

func (u *DiskUnit) standardInquiry() []byte {
	b := make([]byte, 96)
	b[2] = 0x06 // SPC-4
	b[3] = 0x12 // HISUP, response format 2
	b[4] = byte(len(b) - 5)
	b[5] = 0x08 // 3PC
	b[7] = 0x02 // CMDQUE
	if u.options.Ports != nil {
		b[5] |= 0x10 // implicit ALUA
		b[6] |= 0x10 // MULTIP
	}
	copy(b[8:], fmt.Sprintf("%-8s%-16s0001", vendor, product))
	for i, standard := range []uint16{0x00A0 /* SAM-5 */, 0x0960 /* iSCSI */, 0x0460 /* SPC-4 */, 0x04C0 /* SBC-3 */} {
		be.PutUint16(b[58+2*i:], standard)
	}
	return b
}

// productData returns a VPD page with its header left blank, or nil.
func (u *DiskUnit) productData(page byte, port uint16) []byte {
	switch page {
	case 0x00:
		return []byte{4: 0x00, 0x80, 0x83, 0x86, 0xB0, 0xB1, 0xB2}
	case 0x80:
		return hex.AppendEncode(make([]byte, 4), u.options.ID[:])
	case 0x83:
		return u.designators(port)
	case 0x86:
		return []byte{5: 0x01 /* SIMPSUP */, 6: 0x01 /* V_SUP */, 63: 0}
	case 0xB0:
		return u.blockLimits()
	case 0xB1:
		return []byte{5: 0x01 /* does not rotate */, 63: 0}
	case 0xB2:
		if u.options.ReadOnly {
			return []byte{5: 0x04 /* LBPRZ */, 6: 0x02 /* thin */, 7: 0}
		}
		return []byte{5: 0xE4 /* LBPU, LBPWS, LBPWS10, LBPRZ */, 6: 0x02, 7: 0}
	}
	return nil
}

func (u *DiskUnit) designators(port uint16) []byte {
	const binary, text, ofPort = 0x01, 0x02, 0x10
	b := make([]byte, 4)
	add := func(codeSet, kind byte, value []byte) {
		b = append(append(b, codeSet, kind, 0, byte(len(value))), value...)
	}
	naa := NAA(u.options.ID)
	add(binary, 0x03, naa[:])
	add(text, 0x01, fmt.Appendf(nil, "%-8s%x:%.128s", vendor, u.options.ID, printable(u.options.Name)))
	if port != 0 {
		add(binary, ofPort|0x04, be.AppendUint32(nil, uint32(port)))
	}
	if u.options.Ports != nil {
		add(binary, ofPort|0x05, be.AppendUint32(nil, uint32(port)))
	}
	return b
}

// printable replaces what a SCSI text field may not hold.
func printable(s string) []byte {
	b := []byte(s)
	for i, c := range b {
		if c < ' ' || c > '~' {
			b[i] = '_'
		}
	}
	return b
}

func (u *DiskUnit) blockLimits() []byte {
	b := make([]byte, 64)
	b[4] = 0x01 // WSNZ: WRITE SAME of no blocks is refused
	b[5] = maxCompareBlocks
	be.PutUint16(b[6:], uint16(physicalSector/u.sector))
	be.PutUint32(b[8:], uint32(MaxTransfer/u.sector))
	be.PutUint32(b[12:], uint32(optimalTransfer/u.sector))
	be.PutUint32(b[20:], uint32(maxUnmap/u.sector))
	be.PutUint32(b[24:], maxUnmapRanges)
	// A granularity of one sector goes without saying. If it is said of 4096-byte
	// sectors, QEMU 7.2 fails an assertion of its own at the first large read.
	if u.sector < physicalSector {
		be.PutUint32(b[28:], uint32(physicalSector/u.sector))
		b[32] = 0x80 // the unmap alignment, zero, is valid
	}
	be.PutUint64(b[36:], maxWriteSameBlocks)
	return b
}

func (u *DiskUnit) reportLUNs(t *task) error {
	switch t.CDB[2] {
	case 0x00, 0x02:
		return t.reply([]byte{3: 8, 15: 0}, t.u32(6))
	case 0x01: // well-known LUNs only
		return t.reply(make([]byte, 8), t.u32(6))
	}
	return invalidField(2)
}

// transitionSeconds is how long initiators are told a change of ALUA state takes.
const transitionSeconds = 60

// reportPortGroups is REPORT TARGET PORT GROUPS. Each port is its own group.
func (u *DiskUnit) reportPortGroups(t *task) error {
	b := make([]byte, 4)
	switch t.CDB[1] >> 5 {
	case 0:
	case 1:
		b = append(b, 0x10, transitionSeconds, 0, 0)
	default:
		return invalidField(1)
	}
	ports := slices.Clone(u.options.Ports())
	// Linux gives up on a path whose own group is not listed.
	if !slices.ContainsFunc(ports, func(p Port) bool { return p.ID == t.Nexus.Port }) {
		ports = append(ports, Port{ID: t.Nexus.Port})
	}
	for _, p := range ports {
		const optimized, nonOptimized, unavailable, supported = 0x00, 0x01, 0x03, 0x0B
		group := [12]byte{0: nonOptimized, 1: supported, 7: 1}
		if p.Unavailable {
			group[0] = unavailable
		} else if p.Optimized {
			group[0] = optimized
		}
		be.PutUint16(group[2:], p.ID)
		be.PutUint16(group[10:], p.ID)
		b = append(b, group[:]...)
	}
	be.PutUint32(b, uint32(len(b)-4))
	return t.reply(b, t.u32(6))
}

func (u *DiskUnit) readCapacity10(t *task) error {
	b := be.AppendUint32(nil, uint32(min(u.capacity()-1, 0xFFFFFFFF)))
	return t.reply(be.AppendUint32(b, uint32(u.sector)), 8)
}

func (u *DiskUnit) readCapacity16(t *task) error {
	b := make([]byte, 32)
	be.PutUint64(b, u.capacity()-1)
	be.PutUint32(b[8:], uint32(u.sector))
	b[13] = byte(bits.TrailingZeros64(uint64(physicalSector / u.sector))) // logical blocks in a physical one
	b[14] = 0xC0                                                          // LBPME, LBPRZ
	return t.reply(b, t.u32(10))
}

// readDefects returns the lists asked for, which are empty.
func (u *DiskUnit) readDefects(t *task) error {
	if t.CDB[0] == opReadDefects10 {
		return t.reply([]byte{1: t.CDB[2] & 0x1F, 3: 0}, t.u16(7))
	}
	return t.reply([]byte{1: t.CDB[1] & 0x1F, 7: 0}, t.u32(6))
}

// requestSense can only have an attention to report, as other sense data goes
// out with its command's status.
func (u *DiskUnit) requestSense(t *task) error {
	s := errNoSuchLUN
	if t.LUN == 0 {
		s = sense{}
		u.mu.Lock()
		if n := u.attach(&t.Nexus); n.pending != 0 {
			s = u.takeAttention(n)
		}
		u.mu.Unlock()
	}
	if t.CDB[1]&0x01 != 0 {
		return t.reply([]byte{0x72, s.key, s.asc, s.ascq, 7: 0}, uint32(t.CDB[4]))
	}
	return t.reply(s.fixed(), uint32(t.CDB[4]))
}

// succeed is TEST UNIT READY, and PREVENT ALLOW for a medium that never leaves.
func (u *DiskUnit) succeed(*task) error { return nil }

// startStop flushes when asked to stop. The unit stays ready, since other hosts
// may be using it.
func (u *DiskUnit) startStop(t *task) error {
	const start, eject, noFlush = 0x01, 0x02, 0x04
	powerCondition := t.CDB[4] >> 4
	switch {
	case powerCondition == 0 && t.CDB[4]&eject != 0:
		return invalidField(4)
	case powerCondition == 0 && t.CDB[4]&start != 0, t.CDB[4]&noFlush != 0:
		return nil
	}
	return u.flush()
}
