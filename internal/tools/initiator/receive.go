package initiator

import (
	"bytes"
	"errors"
	"fmt"
)

// Flags in byte 1 of Data-In and SCSI Response PDUs.
const (
	hasStatus = 0x01
	underflow = 0x02
	overflow  = 0x04
)

// requestLogout is an AsyncEvent.
const requestLogout = 1

func (s *Session) readLoop() {
	var h header
	for {
		data, err := s.framing.read(s.in, &h)
		if err == nil {
			s.mu.Lock()
			err = s.receive(&h, data)
			s.mu.Unlock()
		}
		if err != nil {
			s.fail(err)
			return
		}
	}
}

func (s *Session) receive(h *header, data []byte) error {
	op, tag := h[0], h.get(16)
	if op == opReject {
		return fmt.Errorf("the target rejected a PDU for reason %#x", h[2])
	}
	for range min(int32(h.get(32)-s.maxCmdSN), 1<<16) {
		s.window.Signal()
	}
	if int32(h.get(32)-s.maxCmdSN) > 0 {
		s.maxCmdSN = h.get(32)
	}
	if op == opNopIn && tag == noTag {
		if h.get(20) != noTag && !s.ignorePings {
			pong := header{opNopOut | immediate, final}
			copy(pong[8:24], h[8:24])
			pong.put(24, s.cmdSN)
			s.queue(&pong, nil)
		}
		return nil
	}
	if op != opR2T && (op != opDataIn || h[1]&hasStatus != 0) {
		if h.get(24) != s.expStatSN {
			return fmt.Errorf("the target sent StatSN %d, not %d", h.get(24), s.expStatSN)
		}
		s.expStatSN++
	}
	if op == opAsync {
		if h[36] == requestLogout && len(s.dismissed) == 0 {
			s.dismissed <- struct{}{}
		}
		return nil
	}
	t := s.tasks[tag]
	if t == nil {
		return fmt.Errorf("the target sent opcode %#x for the unknown task %#x", op, tag)
	}
	switch op {
	case opDataIn:
		return s.receiveData(t, h, data)
	case opR2T:
		from, n := int(h.get(40)), int(h.get(44))
		if n == 0 || n > s.maxBurst || from+n > len(t.out) || h.get(36) != t.dataSN {
			return fmt.Errorf("R2T %d asks for %d bytes at %d of %d", h.get(36), n, from, len(t.out))
		}
		t.dataSN++
		s.sendData(t, h.get(20), from, from+n)
		return nil
	case opResponse:
		if h[2] != 0 {
			s.finish(t, fmt.Errorf("the target failed the command with iSCSI response %#x", h[2]))
			return nil
		}
		if len(data) >= 2 {
			t.result.Sense = bytes.Clone(data[2:min(len(data), 2+int(be.Uint16(data)))])
		}
		return s.receiveStatus(t, h)
	case opManageDone:
		if h[2] == 0 {
			s.dropAborted(&t.request)
		}
	case opNopIn, opTextDone, opLogoutDone:
	default:
		return fmt.Errorf("the target sent the unknown opcode %#x", op)
	}
	t.reply, t.result.Data = *h, bytes.Clone(data)
	s.finish(t, nil)
	return nil
}

func (s *Session) receiveData(t *Task, h *header, data []byte) error {
	at := int(h.get(40))
	if h.get(36) != t.dataSN || at != t.received || at+len(data) > len(t.in) {
		return fmt.Errorf("Data-In %d has %d bytes at %d; expected number %d at %d of %d",
			h.get(36), len(data), at, t.dataSN, t.received, len(t.in))
	}
	if !t.abandoned {
		copy(t.in[at:], data)
	}
	t.dataSN++
	t.received += len(data)
	if t.burst += len(data); t.burst > s.maxBurst {
		return errors.New("a Data-In sequence is longer than MaxBurstLength")
	}
	if h[1]&final != 0 {
		t.burst = 0
	}
	if h[1]&hasStatus == 0 {
		return nil
	}
	return s.receiveStatus(t, h)
}

func (s *Session) receiveStatus(t *Task, h *header) error {
	r := &t.result
	r.Status, r.Data = h[3], t.in[:t.received]
	count := int(h.get(44))
	switch flags := h[1] & (underflow | overflow); {
	case flags == underflow && count > 0:
		r.Residual = count
	case flags == overflow && count > 0:
		r.Residual = -count
	case flags != 0 || count != 0:
		return fmt.Errorf("residual flags %#x do not fit the count %d", flags, count)
	}
	if t.burst != 0 {
		return errors.New("the last Data-In sequence did not end")
	}
	if r.Status == StatusGood && len(t.in) > 0 && t.received != len(t.in)-max(r.Residual, 0) {
		return fmt.Errorf("got %d of %d bytes, with a residual of %d", t.received, len(t.in), r.Residual)
	}
	s.finish(t, nil)
	return nil
}

// dropAborted ends the commands that a completed function covered. Should the
// target answer one of them later, the session fails.
func (s *Session) dropAborted(function *header) {
	for tag, t := range s.tasks {
		covered := int32(t.request.get(24)-function.get(24)) < 0
		if Function(function[1]&^final) == abortTask {
			covered = tag == function.get(20)
		}
		if covered && t.request[0] == opCommand {
			s.finish(t, ErrAborted)
		}
	}
}
