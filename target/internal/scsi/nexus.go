package scsi

import (
	"maps"
	"math/bits"
	"sync/atomic"
)

const (
	// maxNexuses bounds the nexuses that a unit remembers.
	maxNexuses = 4096
	// maxDetached bounds those without a session. They are kept so that an
	// initiator that reconnects learns what happened while it was away.
	maxDetached = 256
)

// nexusID is an I_T nexus, which outlives its sessions.
type nexusID struct {
	initiator string
	isid      [6]byte
	port      uint16
}

func (n *Nexus) id() nexusID { return nexusID{n.Initiator, n.ISID, n.Port} }

// attention is a set of unit attentions. The lowest bit is reported first.
// The values are part of the encoded state.
type attention uint16

const (
	attentionPowerOn attention = 1 << iota
	attentionReset
	attentionReservationPreempted
	attentionReservationReleased
	attentionRegistrationPreempted
	attentionResized
	attentionPorts
	attentionModes
	allAttentions = 1<<iota - 1
)

// attentionCodes has the ASC and ASCQ of each bit.
var attentionCodes = [...][2]byte{
	{0x29, 0x00}, {0x29, 0x03}, {0x2A, 0x03}, {0x2A, 0x04}, {0x2A, 0x05}, {0x2A, 0x09}, {0x2A, 0x06}, {0x2A, 0x01},
}

// nexusState is what a unit remembers of a nexus. It is written under
// DiskUnit.mu; TryExecute reads the atomics without it.
type nexusState struct {
	// mayRead: attached, no attention pending, and no reservation bars reads.
	mayRead atomic.Bool
	session atomic.Uint64

	id       nexusID
	attached bool
	pending  attention
	lastUsed uint64
	copies   []copyResult
}

func (u *DiskUnit) known() map[nexusID]*nexusState { return *u.nexuses.Load() }

// reader returns the state of a nexus whose reads are answered GOOD now, or nil.
func (u *DiskUnit) reader(from *Nexus) *nexusState {
	n := u.known()[from.id()]
	if n != nil && n.mayRead.Load() && n.session.Load() == from.Session {
		return n
	}
	if !u.mu.TryLock() {
		return nil
	}
	defer u.mu.Unlock()
	if n = u.attach(from); n.mayRead.Load() {
		return n
	}
	return nil
}

// attach notes that a command came from a session. The caller holds mu, as for
// the methods below that do not take it.
func (u *DiskUnit) attach(from *Nexus) *nexusState {
	n := u.remember(from.id())
	u.clock++
	n.lastUsed = u.clock
	if !n.attached || n.session.Load() != from.Session {
		n.attached = true
		n.session.Store(from.Session)
		u.refresh(n)
	}
	return n
}

// remember finds a nexus, or adds it as detached.
func (u *DiskUnit) remember(id nexusID) *nexusState {
	if n := u.known()[id]; n != nil {
		return n
	}
	table := maps.Clone(u.known())
	u.makeRoom(table)
	n := &nexusState{id: id, lastUsed: u.clock}
	if u.greet {
		n.pending = attentionPowerOn
	}
	table[id] = n
	u.nexuses.Store(&table)
	return n
}

// makeRoom forgets the least recently used nexus if table is full, a detached
// one if there is any.
func (u *DiskUnit) makeRoom(table map[nexusID]*nexusState) {
	var oldest *nexusState
	detached := 0
	for _, n := range table {
		if !n.attached {
			detached++
		}
		if oldest == nil || (oldest.attached && !n.attached) ||
			(oldest.attached == n.attached && n.lastUsed < oldest.lastUsed) {
			oldest = n
		}
	}
	if len(table) < maxNexuses && detached < maxDetached {
		return
	}
	delete(table, oldest.id)
	oldest.mayRead.Store(false)
	// A live initiator must not lose its news. A power-on covers them all.
	u.greet = u.greet || (oldest.attached && oldest.pending != 0)
}

func (u *DiskUnit) refresh(n *nexusState) {
	n.mayRead.Store(n.attached && n.pending == 0 && !u.conflicts(n.id, classRead))
}

func (u *DiskUnit) raiseAll(a attention) {
	for _, n := range u.known() {
		n.pending |= a
	}
}

// raiseRegistered tells the nexuses that a registration covers.
func (u *DiskUnit) raiseRegistered(r registration, a attention, except nexusID) {
	if !r.allPorts {
		if r.nexusID != except {
			u.remember(r.nexusID).pending |= a
		}
		return
	}
	for _, n := range u.known() {
		if r.covers(n.id) && n.id != except {
			n.pending |= a
		}
	}
}

// takeAttention clears and returns the most urgent pending attention.
func (u *DiskUnit) takeAttention(n *nexusState) sense {
	code := attentionCodes[bits.TrailingZeros16(uint16(n.pending))]
	n.pending &= n.pending - 1
	u.refresh(n)
	return newSense(keyUnitAttention, code[0], code[1])
}

// Detach ends a session's RESERVE. A later session of the same nexus is not
// affected.
func (u *DiskUnit) Detach(lost Nexus) {
	u.detach(func(n Nexus) bool { return n == lost })
}

// DetachPort detaches every session of a port whose node died.
func (u *DiskUnit) DetachPort(port uint16) {
	u.detach(func(n Nexus) bool { return n.Port == port })
}

func (u *DiskUnit) detach(lost func(Nexus) bool) {
	u.update(func() {
		if u.reservedBy != nil && lost(*u.reservedBy) {
			// A session that is resumed has no other way to learn of it.
			u.remember(u.reservedBy.id()).pending |= attentionPowerOn
			u.reservedBy = nil
		}
		for id, n := range u.known() {
			if lost(Nexus{id.initiator, id.isid, id.port, n.session.Load()}) {
				n.attached, n.copies = false, nil
			}
		}
	})
}

// Quiet reports whether every read through the port would be answered GOOD: no
// reservation bars reads, and no attention waits for a session there.
func (u *DiskUnit) Quiet(port uint16) bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.reservedBy != nil || u.persistent.kind.barsReads() {
		return false
	}
	for id, n := range u.known() {
		if id.port == port && n.attached && n.pending != 0 {
			return false
		}
	}
	return true
}
