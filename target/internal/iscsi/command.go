package iscsi

import (
	"math"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/target/internal/scsi"
)

// A batch of this many replies or bytes is sent before the input runs dry, so
// that the initiator works on it while the next is read.
const (
	flushReplies = 16
	flushBytes   = sharedArenaSize
)

const attributeOrdered = 2

func (h *header) ordered() bool { return h[1]&7 == attributeOrdered }

// transferSize is the length of the command's buffer.
func (h *header) transferSize() int {
	if !h.has(flagRead | flagWrite) {
		return 0
	}
	return int(min(h.get(atLength), scsi.MaxTransfer))
}

func (c *conn) command(h *header) error {
	inline := h.dataLength()
	switch {
	case h.get(atTaskTag) == noTag:
		return &violation{rejectField, "a command has the reserved task tag"}
	case inline > 0 && (!h.has(flagWrite) || !c.params.immediateData):
		return violationf("immediate data where none is allowed")
	case inline > min(h.transferSize(), c.params.firstBurst):
		return violationf("%d bytes of immediate data exceed the transfer length or FirstBurstLength", inline)
	case !h.has(flagWrite) && c.tryHit(h):
		return nil
	}
	return c.startTask(h)
}

// tryHit answers a command on the reading goroutine, if the unit can.
func (c *conn) tryHit(h *header) bool {
	size := h.transferSize()
	if size > sharedArenaSize {
		return false
	}
	var r reply
	c.mu.Lock()
	ok := len(c.tasks) == 0 || c.ordered == 0 && !h.ordered() && c.tasks[h.get(atTaskTag)] == nil
	if ok && size > 0 {
		if r.data, r.arena = c.reserveArena(size); r.arena == nil {
			c.flush()
			r.data, r.arena = c.reserveArena(size)
		}
		ok = r.arena != nil && !c.closed
	}
	if ok {
		// A digest reads the data anyway.
		if size >= minLoan && !c.params.dataDigest {
			r.loan = loans.Get().(*backend.Loan)
		}
		c.mu.Unlock()
		c.probe = scsi.Command{Nexus: c.session.Nexus, LUN: h.lun(), CDB: [16]byte(h[atCDB:]), DataIn: r.data, Loan: r.loan}
		ok = c.unit.TryExecute(&c.probe)
		c.mu.Lock()
	}
	if ok {
		c.metering.noteHit(&c.probe)
		r.answer(h, &c.probe)
		c.push(&r)
		if len(c.queue) >= flushReplies || c.queuedBytes >= flushBytes {
			c.flush()
		}
	} else {
		returnLoan(r.loan)
		c.releaseArena(r.arena)
	}
	c.mu.Unlock()
	return ok
}

// answer makes r the outcome of a command.
func (r *reply) answer(request *header, cmd *scsi.Command) {
	var data []byte
	expected, moved := int64(request.get(atLength)), int64(cmd.Wanted)
	if request.has(flagRead) && !request.has(flagWrite) {
		if cmd.Status == scsi.StatusGood || cmd.Status == scsi.StatusConditionMet {
			data = cmd.DataIn[:min(len(cmd.DataIn), request.transferSize())]
		}
		if int64(len(data)) < expected {
			moved = int64(len(data))
		} else {
			moved = max(moved, expected)
		}
	}

	r.h, r.data, r.slot = request.answer(opResponse), data, !request.immediate()
	r.h[3] = cmd.Status
	if moved < expected {
		r.h[1] |= flagUnderflow
		r.h.put(atResidual, uint32(expected-moved))
	} else if moved > expected {
		r.h[1] |= flagOverflow
		r.h.put(atResidual, uint32(min(moved-expected, math.MaxUint32)))
	}
	if len(data) > 0 {
		r.h[0] = opDataIn
		r.h[1] |= flagStatus
		r.h.put(atTransferTag, noTag)
	} else if n := len(cmd.Sense); n > 0 {
		r.data = append(be.AppendUint16(make([]byte, 0, 2+n), uint16(n)), cmd.Sense...)
	}
}
