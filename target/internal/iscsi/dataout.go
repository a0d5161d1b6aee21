package iscsi

import "time"

// transfer is the progress of a write's data, which comes in sequences: one
// unsolicited, then one for each R2T.
type transfer struct {
	received      int
	open          bool // a sequence is under way
	end           int  // where it ends
	tag           uint32
	dataSN, r2tSN uint32
	garbled       bool // a DataSN was wrong: the task fails when the sequence ends
	// into is where the sequence goes: the task's buffer, or early if the task
	// had none yet, or nil if there was no memory for that either.
	into  []byte
	early buffer
	// closedAt is when the last sequence ended.
	closedAt time.Time
}

// senseGarbled is ABORTED COMMAND, PROTOCOL SERVICE CRC ERROR.
var senseGarbled = []byte{0: 0x70, 2: 0x0b, 7: 10, 12: 0x47, 13: 0x05, 17: 0}

// startWrite takes a new write's immediate data. It is entered with c.mu held,
// and releases it.
func (c *conn) startWrite(t *task) error {
	end := t.h.dataLength()
	if !t.h.has(flagFinal) && !c.params.initialR2T {
		end = min(t.h.transferSize(), c.params.firstBurst)
	}
	c.openSequence(t, noTag, end)
	c.admit()
	if t.admitted {
		t.into = t.buffer.bytes
	} else if allotment, ok := c.early.try(bufferSize(end)); ok {
		t.early = newBuffer(end, allotment)
		t.into = t.early.bytes
	} else if end > 0 {
		// Waiting for memory here would hold up pings, and the data of the very
		// writes that have the memory. So this data is dropped, and asked for
		// again by R2T once the task has its buffer.
		c.server.resolicited.Add(1)
	}
	return c.receive(t, t.h.dataLength() == end)
}

func (c *conn) dataOut(h *header) error {
	c.mu.Lock()
	t := c.tasks[h.get(atTaskTag)]
	if t == nil { // aborted, or outside the window
		c.mu.Unlock()
		return c.in.skip()
	}
	if err := t.check(h); err != nil {
		c.mu.Unlock()
		return err
	}
	t.garbled = t.garbled || h.get(atDataSN) != t.dataSN
	t.dataSN++
	return c.receive(t, h.has(flagFinal))
}

// check reports whether h has the next bytes of the open sequence.
func (t *transfer) check(h *header) error {
	offset := int(h.get(atOffset))
	end := offset + h.dataLength()
	switch {
	case !t.open || h.get(atTransferTag) != t.tag:
		return violationf("Data-Out with transfer tag %#x was not asked for", h.get(atTransferTag))
	case offset != t.received || end > t.end:
		return violationf("Data-Out has bytes %d to %d, where %d to %d are due", offset, end, t.received, t.end)
	case end == t.end && !h.has(flagFinal), end < t.end && h.has(flagFinal) && t.tag != noTag:
		return violationf("the final bit of a Data-Out does not match the end of its sequence")
	}
	return nil
}

// receive reads the current PDU's data into t. It is entered with c.mu held,
// and releases it. While the sequence is open, no other goroutine touches it.
func (c *conn) receive(t *task, last bool) (err error) {
	n := c.in.h.dataLength()
	if !last {
		c.watchData()
	}
	c.mu.Unlock()
	if t.into == nil {
		err = c.in.skip()
	} else {
		err = c.in.data(t.into[t.received : t.received+n])
	}
	if err != nil {
		return err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	t.received += n
	if n > 0 && c.in.h.opcode() == opDataOut {
		c.progressed = true
	}
	if last {
		t.open, t.closedAt = false, c.backdated.arrival()
		c.transfers--
		c.advance(t)
	}
	return nil
}

func (c *conn) openSequence(t *task, tag uint32, end int) {
	t.open, t.tag, t.end, t.dataSN = true, tag, end, 0
	if c.transfers++; c.transfers == 1 {
		c.progressed = true // a timer left from earlier data must not count against this
	}
}

// solicit asks for the next burst of an admitted write, and reports whether
// any data was missing.
func (c *conn) solicit(t *task) bool {
	if t.into == nil {
		t.received = 0
	} else if t.early.bytes != nil {
		copy(t.buffer.bytes, t.early.bytes[:t.received])
	}
	t.early.free(c.early)
	t.into = t.buffer.bytes
	n := min(len(t.into)-t.received, c.params.maxBurst)
	if n == 0 || t.garbled {
		return false
	}
	c.lastTransferTag = (c.lastTransferTag + 1) % noTag
	c.openSequence(t, c.lastTransferTag, t.received+n)
	c.watchData()

	r := reply{h: t.h.answer(opR2T)}
	copy(r.h[8:16], t.h[8:16])
	r.h.put(atTransferTag, t.tag)
	r.h.put(atDataSN, t.r2tSN)
	r.h.put(atOffset, uint32(t.received))
	r.h.put(atDesired, uint32(n))
	t.r2tSN++
	c.push(&r)
	return true
}

// watchData closes the connection if data is due and none comes, so that its
// buffers go back to the budget.
func (c *conn) watchData() {
	if c.dataTimerSet {
		return
	}
	c.dataTimerSet, c.progressed = true, false
	c.dataTimer = time.AfterFunc(c.server.limits.stall, func() {
		c.mu.Lock()
		c.dataTimerSet = false
		stalled := c.transfers > 0 && !c.progressed
		if c.transfers > 0 && !stalled {
			c.watchData()
		}
		c.mu.Unlock()
		if stalled {
			c.close(errNoData)
		}
	})
}
