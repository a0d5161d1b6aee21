package scsi

import (
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
)

// The encoded state, big-endian. Persist gets the same format as Export
// returns, with no flags and no nexuses.
//
//	version u8 | generation u32 | reservation type u8
//	count u16  | count x ( id | allPorts=1, holder=2 u8 | key u64 )        registrations
//	writeProtected=1, greet=2, reserved=4 u8 | if reserved: id, session u64
//	count u16  | count x ( id | attached=1 u8 | session u64 | attentions u16 )  nexuses
//	CRC-32 (IEEE) of all the above u32
//
//	id = name length u16 | initiator name | ISID [6] | port u16
const stateVersion = 1

var errDamagedState = errors.New("the stored SCSI reservation state is damaged")

func appendID(b []byte, id nexusID) []byte {
	b = append(be.AppendUint16(b, uint16(len(id.initiator))), id.initiator...)
	return be.AppendUint16(append(b, id.isid[:]...), id.port)
}

func appendFlags(b []byte, flags ...bool) []byte {
	var packed byte
	for i, set := range flags {
		if set {
			packed |= 1 << i
		}
	}
	return append(b, packed)
}

func encodeHead(s *reservations) []byte {
	b := append(be.AppendUint32([]byte{stateVersion}, s.generation), byte(s.kind))
	b = be.AppendUint16(b, uint16(len(s.registrations)))
	for _, r := range s.registrations {
		b = be.AppendUint64(appendFlags(appendID(b, r.nexusID), r.allPorts, r.holder), r.key)
	}
	return b
}

func withChecksum(b []byte) []byte { return be.AppendUint32(b, crc32.ChecksumIEEE(b)) }

func encodePersistent(s *reservations) []byte { return withChecksum(append(encodeHead(s), 0, 0, 0)) }

// Export returns the unit's state, the volatile part too, for the State option
// of a successor. No command should be running.
func (u *DiskUnit) Export() []byte {
	u.mu.Lock()
	defer u.mu.Unlock()
	b := appendFlags(encodeHead(&u.persistent), u.writeProtected, u.greet, u.reservedBy != nil)
	if u.reservedBy != nil {
		b = be.AppendUint64(appendID(b, u.reservedBy.id()), u.reservedBy.Session)
	}
	b = be.AppendUint16(b, uint16(len(u.known())))
	for id, n := range u.known() {
		b = be.AppendUint64(appendFlags(appendID(b, id), n.attached), n.session.Load())
		b = be.AppendUint16(b, uint16(n.pending))
	}
	return withChecksum(b)
}

// Registered reports whether an encoded state has a registration of the initiator.
func Registered(state []byte, initiator string) bool {
	d := decoder{rest: state}
	return d.u8() == stateVersion && slices.ContainsFunc(d.reservations().registrations, func(r registration) bool { return r.initiator == initiator })
}

// decoder reads zeros once it is past the end, and remembers that.
type decoder struct {
	rest    []byte
	damaged bool
}

func (d *decoder) take(n int) []byte {
	if n > len(d.rest) {
		d.rest, d.damaged = nil, true
		return make([]byte, n)
	}
	b := d.rest[:n]
	d.rest = d.rest[n:]
	return b
}

func (d *decoder) u8() byte    { return d.take(1)[0] }
func (d *decoder) u16() uint16 { return be.Uint16(d.take(2)) }
func (d *decoder) u64() uint64 { return be.Uint64(d.take(8)) }

func (d *decoder) id() nexusID {
	return nexusID{string(d.take(int(d.u16()))), [6]byte(d.take(6)), d.u16()}
}

func (d *decoder) count(limit int) int {
	n := int(d.u16())
	if n > limit {
		d.damaged = true
		return 0
	}
	return n
}

func (d *decoder) reservations() reservations {
	s := reservations{generation: be.Uint32(d.take(4)), kind: reservationKind(d.u8())}
	holders := 0
	for range d.count(maxRegistrations) {
		id, flags, key := d.id(), d.u8(), d.u64()
		s.registrations = append(s.registrations, registration{id, flags&1 != 0, flags&2 != 0, key})
		holders += int(flags >> 1 & 1)
	}
	sound := holders == 1 && s.kind.valid()
	if s.kind == 0 || s.kind.heldByAll() {
		sound = holders == 0 && (s.kind == 0 || len(s.registrations) > 0)
	}
	d.damaged = d.damaged || !sound
	return s
}

// restore gives a new unit its first state.
func (u *DiskUnit) restore(state []byte) error {
	if len(state) == 0 {
		state = encodePersistent(&reservations{})
	}
	if state[0] != stateVersion {
		return fmt.Errorf("the stored SCSI reservation state has version %d, and this program reads %d: upgrade it", state[0], stateVersion)
	}
	end := len(state) - 4
	if end < 1 || crc32.ChecksumIEEE(state[:end]) != be.Uint32(state[end:]) {
		return errDamagedState
	}
	d := decoder{rest: state[1:end]}
	u.persistent = d.reservations()
	flags := d.u8()
	u.writeProtected, u.greet = flags&1 != 0, flags&2 != 0
	if flags&4 != 0 {
		id := d.id()
		u.reservedBy = &Nexus{id.initiator, id.isid, id.port, d.u64()}
	}
	table := map[nexusID]*nexusState{}
	for range d.count(maxNexuses) {
		n := &nexusState{id: d.id(), attached: d.u8()&1 != 0}
		n.session.Store(d.u64())
		n.pending = attention(d.u16()) & allAttentions
		table[n.id] = n
	}
	if d.damaged || len(d.rest) > 0 {
		return errDamagedState
	}
	u.nexuses.Store(&table)
	u.update(func() {
		if u.options.NoReservations {
			u.persistent, u.reservedBy = reservations{}, nil // nobody could release them
		}
		if u.options.PowerOn {
			u.greet, u.reservedBy, u.writeProtected = true, nil, false
			u.raiseAll(attentionPowerOn)
		}
	})
	return nil
}
