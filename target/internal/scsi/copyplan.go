package scsi

import "math/bits"

const (
	maxCopyTargets  = 8
	maxCopySegments = 16
	maxSegmentBytes = 32 << 20

	copyTargetCode   = 0xE4 // a unit named by its designator
	copyTargetLength = 32
	segmentCode      = 0x02 // from blocks to blocks
	segmentLength    = 28
	maxCopyList      = maxCopyTargets*copyTargetLength + maxCopySegments*segmentLength
)

// copyPlan is the parameter list of EXTENDED COPY (LID1; SPC-4, 6.5).
type copyPlan struct {
	listID     byte
	holdResult bool
	targets    []copyTarget
	segments   []segment
}

type copyTarget struct {
	naa    [16]byte // zero if the descriptor cannot name a unit of ours
	sector int64
}

type segment struct {
	from, to       int
	fromLBA, toLBA uint64
	blocks         int64
	// countsDestination says whose blocks are counted.
	countsDestination bool
}

func parseCopyPlan(list []byte) (*copyPlan, error) {
	if len(list) < 16 {
		return nil, errParameterLength
	}
	targets, segments, inline := int64(be.Uint16(list[2:])), int64(be.Uint32(list[8:])), int64(be.Uint32(list[12:]))
	const hold, reserved, noListID = 0, 1, 3
	usage := list[1] >> 3 & 0x03
	switch {
	case 16+targets+segments+inline > int64(len(list)), targets+segments > maxCopyList:
		return nil, errParameterLength
	case inline != 0:
		return nil, errInlineData
	case usage == reserved, usage == noListID && list[0] != 0:
		return nil, errInvalidParameter
	}
	p := &copyPlan{listID: list[0], holdResult: usage == hold}
	if err := p.parseTargets(list[16 : 16+targets]); err != nil {
		return nil, err
	}
	return p, p.parseSegments(list[16+targets : 16+targets+segments])
}

func (p *copyPlan) parseTargets(b []byte) error {
	if len(b) > maxCopyTargets*copyTargetLength {
		return errTooManyCopyTargets
	}
	for ; len(b) > 0; b = b[copyTargetLength:] {
		switch {
		case b[0] != copyTargetCode:
			return errCopyTargetType
		case len(b) < copyTargetLength:
			return errParameterLength
		}
		target := copyTarget{sector: int64(be.Uint32(b[28:]) & 0xFFFFFF)}
		// Not the null device; a disk; a binary NAA designator of a logical unit.
		if b[1]&0x3F == 0 && b[4]&0x0F == 0x01 && b[5]&0x3F == 0x03 && b[7] == 16 {
			target.naa = [16]byte(b[8:])
		}
		p.targets = append(p.targets, target)
	}
	return nil
}

func (p *copyPlan) parseSegments(b []byte) error {
	if len(b) > maxCopySegments*segmentLength {
		return errTooManySegments
	}
	for ; len(b) > 0; b = b[segmentLength:] {
		switch {
		case b[0] != segmentCode:
			return errSegmentType
		case len(b) < segmentLength:
			return errParameterLength
		case be.Uint16(b[2:]) != segmentLength-4:
			return errInvalidParameter
		}
		p.segments = append(p.segments, segment{
			from: int(be.Uint16(b[4:])), to: int(be.Uint16(b[6:])), blocks: int64(be.Uint16(b[10:])),
			fromLBA: be.Uint64(b[12:]), toLBA: be.Uint64(b[20:]), countsDestination: b[1]&0x02 != 0,
		})
	}
	return nil
}

// copyLimits is RECEIVE COPY RESULTS, OPERATING PARAMETERS.
func (u *DiskUnit) copyLimits(t *task) error {
	b := []byte{4: 0x01 /* SNLID */, 43: 2, segmentCode, copyTargetCode}
	be.PutUint32(b, uint32(len(b)-4))
	be.PutUint16(b[8:], maxCopyTargets)
	be.PutUint16(b[10:], maxCopySegments)
	be.PutUint32(b[12:], maxCopyList)
	be.PutUint32(b[16:], maxSegmentBytes)
	be.PutUint16(b[34:], maxCopyResults)
	b[36] = maxCopyResults
	b[37] = byte(bits.TrailingZeros64(uint64(u.sector)))
	return t.reply(b, t.u32(10))
}
