package scsi

import (
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
)

// conflicts reports whether a reservation bars a class of commands from a
// nexus. The caller holds mu.
func (u *DiskUnit) conflicts(from nexusID, c class) bool {
	switch {
	case c == classFree || c == classLocal:
		return false
	case u.reservedBy != nil:
		return c == classPersistent || u.reservedBy.id() != from
	case c == classWrite && u.persistent.kind != 0, c == classRead && u.persistent.kind.barsReads():
		return !u.persistent.admits(from)
	}
	return false
}

// checkClassic checks a RESERVE or RELEASE. While anyone is registered these
// change nothing: they succeed for those whom the persistent reservation
// admits, and conflict for the rest (SPC-4, 5.13.3). The caller holds changing.
func (u *DiskUnit) checkClassic(t *task) (proceed bool, err error) {
	switch {
	case t.CDB[1]&0x1F != 0:
		return false, invalidField(1) // third parties and extents
	case len(u.persistent.registrations) == 0:
		return true, nil
	case u.persistent.admits(t.from):
		return false, nil
	}
	return false, errConflict
}

func (u *DiskUnit) reserve(t *task) error {
	return u.change(t, func() error {
		proceed, err := u.checkClassic(t)
		if proceed {
			holder := t.Nexus
			u.apply(func() { u.reservedBy = &holder })
		}
		return err
	})
}

func (u *DiskUnit) release(t *task) error {
	return u.change(t, func() error {
		proceed, err := u.checkClassic(t)
		u.update(func() {
			if proceed && u.reservedBy != nil && u.reservedBy.id() == t.from {
				u.reservedBy = nil
			}
		})
		return err
	})
}

func (u *DiskUnit) persistentOut(t *task) error {
	q, err := parseRequest(t.Command)
	if err != nil {
		return err
	}
	return u.change(t, func() error {
		next, err := u.persistent.decide(q)
		if err != nil {
			return err
		}
		if u.options.Persist != nil && u.options.Persist(encodePersistent(&next.reservations)) != nil {
			// It may have been stored all the same, and must not come true after a crash.
			_ = u.options.Persist(encodePersistent(&u.persistent))
			return errInterrupted
		}
		commit := u.update
		if len(next.notices) > 0 || next.kind.barsReads() {
			commit = u.apply
		}
		commit(func() {
			u.persistent = next.reservations
			for _, n := range next.notices {
				u.raiseRegistered(n.to, n.attention, t.from)
			}
			for other := range u.running {
				if slices.ContainsFunc(next.aborted, func(r registration) bool { return r.covers(other.from) }) {
					other.aborted.Store(true)
				}
			}
		})
		return nil
	})
}

// parseRequest ignores APTPL, since reservations always persist.
func parseRequest(c *Command) (request, error) {
	list, err := c.parameters(c.u32(5))
	if err != nil || len(list) < 24 {
		return request{}, errParameterLength
	}
	q := request{
		from: c.Nexus.id(), action: c.serviceAction(), scope: c.CDB[2] >> 4, kind: reservationKind(c.CDB[2] & 0x0F),
		key: be.Uint64(list), actionKey: be.Uint64(list[8:]),
	}
	if q.action == outRegisterAndMove {
		if int64(be.Uint32(list[20:])) > int64(len(list)-24) {
			return q, errParameterLength
		}
		q.unregister = list[17]&0x02 != 0
		q.to, err = parseTransportID(list[24:24+be.Uint32(list[20:])], be.Uint16(list[18:]))
		return q, err
	}
	if list[20]&0x08 != 0 {
		return q, errInvalidParameter // SPEC_I_PT
	}
	if len(list) != 24 {
		return q, errParameterLength
	}
	q.allPorts = list[20]&0x04 != 0
	return q, nil
}

const (
	// iscsiPortID starts a TransportID that names an iSCSI initiator port.
	iscsiPortID   = 0x45
	isidSeparator = ",i,0x"
	maxISCSIName  = 223
)

func parseTransportID(b []byte, port uint16) (nexusID, error) {
	if len(b) < 4 || b[0] != iscsiPortID || int(be.Uint16(b[2:])) > len(b)-4 {
		return nexusID{}, errInvalidParameter
	}
	text, _, _ := strings.Cut(string(b[4:4+int(be.Uint16(b[2:]))]), "\x00")
	name, digits, _ := strings.Cut(text, isidSeparator)
	isid, err := hex.DecodeString(digits)
	if err != nil || len(isid) != 6 || name == "" || len(name) > maxISCSIName {
		return nexusID{}, errInvalidParameter
	}
	return nexusID{name, [6]byte(isid), port}, nil
}

func transportID(id nexusID) []byte {
	b := fmt.Appendf([]byte{iscsiPortID, 0, 0, 0}, "%s%s%x\x00", id.initiator, isidSeparator, id.isid)
	for len(b)%4 != 0 || len(b) < 24 {
		b = append(b, 0)
	}
	be.PutUint16(b[2:], uint16(len(b)-4))
	return b
}

// The service actions of PERSISTENT RESERVE IN.
const (
	inKeys = iota
	inReservation
	inCapabilities
	inFullStatus
	inActions
)

func (u *DiskUnit) persistentIn(t *task) error {
	if t.serviceAction() == inCapabilities {
		b := []byte{0, 8, 0x14 /* CRH, ATP_C */, 0x90 /* TMV, TEST UNIT READY is allowed */, 0xEA, 0x01 /* all six types */, 0, 0}
		if u.options.Persist != nil {
			b[2], b[3] = b[2]|0x01, b[3]|0x01 // PTPL_C, PTPL_A
		}
		return t.reply(b, t.u16(7))
	}
	u.mu.Lock()
	s := u.persistent // its registrations are replaced, never modified
	u.mu.Unlock()
	b := make([]byte, 8)
	switch t.serviceAction() {
	case inKeys:
		for _, r := range s.registrations {
			b = be.AppendUint64(b, r.key)
		}
	case inReservation:
		if s.kind != 0 {
			b = append(b, []byte{13: byte(s.kind), 15: 0}...)
		}
		if r := s.holder(); r != nil {
			be.PutUint64(b[8:], r.key)
		}
	case inFullStatus:
		for _, r := range s.registrations {
			b = append(b, s.fullStatus(r)...)
		}
	}
	be.PutUint32(b, s.generation)
	be.PutUint32(b[4:], uint32(len(b)-8))
	return t.reply(b, t.u16(7))
}

func (s *reservations) fullStatus(r registration) []byte {
	b := append(make([]byte, 24), transportID(r.nexusID)...)
	be.PutUint64(b, r.key)
	if s.holds(&r) {
		b[12], b[13] = 0x01, byte(s.kind)
	}
	if r.allPorts {
		b[12] |= 0x02
	} else {
		be.PutUint16(b[18:], r.port)
	}
	be.PutUint32(b[20:], uint32(len(b)-24))
	return b
}
