package scsi

import (
	"errors"
	"math"
	"slices"
)

// maxCopyResults bounds the results held for one nexus.
const maxCopyResults = 16

// copyResult is how far a copy has come.
type copyResult struct {
	listID   byte
	state    byte
	segments uint16
	bytes    uint32
}

// The values of COPY MANAGER STATUS.
const (
	copyRunning = iota
	copyDone
	copyFailed
)

// copyEnd is a unit that a copy reads or writes. The copy sends it ordinary
// commands, so its reservations and its order of writes apply.
type copyEnd struct {
	unit   Unit
	sector int64
	nexus  Nexus
}

func (u *DiskUnit) extendedCopy(t *task) error {
	list, err := t.parameters(t.u32(10))
	if err != nil || len(list) == 0 {
		return err
	}
	plan, err := parseCopyPlan(list)
	if err != nil {
		return err
	}
	ends := map[[16]byte]*copyEnd{}
	defer func() {
		for _, end := range ends {
			if end.nexus != t.Nexus {
				end.unit.Detach(end.nexus)
			}
		}
	}()
	result := copyResult{listID: plan.listID}
	for _, s := range plan.segments {
		u.holdResult(t, plan, result)
		var copied int64
		if copied, err = u.copySegment(t, plan, ends, s); err != nil {
			break
		}
		result.segments++
		result.bytes += uint32(copied)
	}
	if result.state = copyDone; err != nil {
		result.state = copyFailed
	}
	u.holdResult(t, plan, result)
	return err
}

// findEnd resolves a target of the plan, once for each command.
func (u *DiskUnit) findEnd(t *task, plan *copyPlan, ends map[[16]byte]*copyEnd, index int) (*copyEnd, error) {
	if index >= len(plan.targets) {
		return nil, errCopyUnreachable
	}
	target := plan.targets[index]
	end := ends[target.naa]
	switch {
	case end != nil:
	case target.naa == NAA(u.options.ID):
		end = &copyEnd{u, u.sector, t.Nexus}
	case target.naa == [16]byte{} || u.options.Remote == nil:
		return nil, errCopyUnreachable
	default:
		unit, sector, err := u.options.Remote(t.Nexus, target.naa)
		if err != nil || unit == nil {
			return nil, errCopyUnreachable
		}
		// With its own Session, the copy's Detach cannot end the initiator's
		// RESERVE on the other unit.
		end = &copyEnd{unit, int64(sector), t.Nexus}
		end.nexus.Session = ^t.Nexus.Session
	}
	ends[target.naa] = end
	if target.sector != end.sector {
		return nil, errCopyDeviceType
	}
	return end, nil
}

func (u *DiskUnit) copySegment(t *task, plan *copyPlan, ends map[[16]byte]*copyEnd, s segment) (int64, error) {
	from, err := u.findEnd(t, plan, ends, s.from)
	if err != nil {
		return 0, err
	}
	to, err := u.findEnd(t, plan, ends, s.to)
	if err != nil {
		return 0, err
	}
	length := s.blocks * from.sector
	if s.countsDestination {
		length = s.blocks * to.sector
	}
	switch {
	case length > maxSegmentBytes:
		return 0, errInvalidParameter
	case length%from.sector != 0 || length%to.sector != 0:
		return 0, errCopyInexact
	case max(s.fromLBA, s.toLBA) > math.MaxInt64:
		return 0, errCopyFailed
	}
	// Copying onto a later part of the source has to start from the end.
	backwards := from == to && s.toLBA > s.fromLBA && s.toLBA-s.fromLBA < uint64(s.blocks)
	return length, inPieces(t, length, func(p []byte, at int64) error {
		if backwards {
			at = length - at - int64(len(p))
		}
		if err := from.transfer(t, opRead16, s.fromLBA+uint64(at/from.sector), p); err != nil {
			return err
		}
		if t.admit() != nil {
			return errInterrupted
		}
		return to.transfer(t, opWrite16, s.toLBA+uint64(at/to.sector), p)
	})
}

func (e *copyEnd) transfer(t *task, opcode byte, lba uint64, p []byte) error {
	for range len(attentionCodes) + 1 {
		c := &Command{Nexus: e.nexus, CDB: [16]byte{opcode}, DataIn: p}
		if opcode == opWrite16 {
			c.DataIn, c.DataOut, c.Received = nil, p, t.Received
			c.Admit = func() bool { return t.admit() == nil }
		}
		be.PutUint64(c.CDB[2:], lba)
		be.PutUint32(c.CDB[10:], uint32(int64(len(p))/e.sector))
		e.unit.Execute(t.ctx, c)
		var reason sense
		switch err := c.failure(); {
		case err == nil && opcode == opRead16 && copy(p, c.DataIn) != len(p):
			return errCopyFailed
		case err == nil, errors.Is(err, errConflict):
			return err
		case !errors.As(err, &reason), reason.key == keyAbortedCommand, reason == errBecomingReady:
			return errInterrupted
		case reason.key == keyUnitAttention && e.nexus == t.Nexus, reason.key == keyDataProtect:
			return err // news for the initiator itself
		case reason.key != keyUnitAttention:
			return errCopyFailed
		}
	}
	return errInterrupted
}

func (u *DiskUnit) holdResult(t *task, plan *copyPlan, r copyResult) {
	if !plan.holdResult {
		return
	}
	u.mu.Lock()
	defer u.mu.Unlock()
	n := u.attach(&t.Nexus)
	n.copies = slices.DeleteFunc(n.copies, func(old copyResult) bool { return old.listID == r.listID })
	if len(n.copies) == maxCopyResults {
		n.copies = slices.Delete(n.copies, 0, 1)
	}
	n.copies = append(n.copies, r)
}

// copyStatus is RECEIVE COPY RESULTS, COPY STATUS.
func (u *DiskUnit) copyStatus(t *task) error {
	u.mu.Lock()
	defer u.mu.Unlock()
	for _, r := range u.attach(&t.Nexus).copies {
		if r.listID == t.CDB[2] {
			b := be.AppendUint16([]byte{3: 8, 4: r.state}, r.segments)
			return t.reply(be.AppendUint32(append(b, 0 /* counted in bytes */), r.bytes), t.u32(10))
		}
	}
	return invalidField(2)
}
