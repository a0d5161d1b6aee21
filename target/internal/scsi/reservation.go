package scsi

import "slices"

// This file has the rules of persistent reservations (SPC-4, 5.13), free of
// locks and I/O.

// maxRegistrations keeps READ KEYS and the stored state small.
const maxRegistrations = 1024

// reservationKind is a reservation's TYPE field. Zero is no reservation.
type reservationKind byte

const (
	writeExclusive             reservationKind = 1
	exclusiveAccess            reservationKind = 3
	writeExclusiveRegistrants  reservationKind = 5
	exclusiveAccessRegistrants reservationKind = 6
	writeExclusiveAll          reservationKind = 7
	exclusiveAccessAll         reservationKind = 8
)

func (k reservationKind) valid() bool {
	return k == writeExclusive || k == exclusiveAccess || k.admitsRegistrants()
}

func (k reservationKind) admitsRegistrants() bool {
	return k >= writeExclusiveRegistrants && k <= exclusiveAccessAll
}

func (k reservationKind) heldByAll() bool { return k == writeExclusiveAll || k == exclusiveAccessAll }

func (k reservationKind) barsReads() bool {
	return k == exclusiveAccess || k == exclusiveAccessRegistrants || k == exclusiveAccessAll
}

type registration struct {
	nexusID
	// allPorts extends it to every target port, present and future.
	allPorts bool
	// holder marks the one holder of a kind that is not heldByAll.
	holder bool
	key    uint64
}

func (r *registration) covers(id nexusID) bool {
	return r.isid == id.isid && (r.allPorts || r.port == id.port) && r.initiator == id.initiator
}

// reservations is a unit's persistent state. At most one registration covers
// any nexus.
type reservations struct {
	generation    uint32
	kind          reservationKind
	registrations []registration
}

func (s *reservations) find(id nexusID) *registration {
	for i := range s.registrations {
		if s.registrations[i].covers(id) {
			return &s.registrations[i]
		}
	}
	return nil
}

func (s *reservations) holder() *registration {
	for i := range s.registrations {
		if s.registrations[i].holder {
			return &s.registrations[i]
		}
	}
	return nil
}

func (s *reservations) holds(r *registration) bool { return r.holder || s.kind.heldByAll() }

// admits reports whether there is a reservation that gives id full access.
func (s *reservations) admits(id nexusID) bool {
	r := s.find(id)
	return r != nil && (r.holder || s.kind.admitsRegistrants())
}

// reserveFor replaces the reservation.
func (s *reservations) reserveFor(id nexusID, kind reservationKind) {
	s.kind = kind
	for i := range s.registrations {
		r := &s.registrations[i]
		r.holder = kind != 0 && !kind.heldByAll() && r.covers(id)
	}
}

// The service actions of PERSISTENT RESERVE OUT.
const (
	outRegister = iota
	outReserve
	outRelease
	outClear
	outPreempt
	outPreemptAndAbort
	outRegisterAndIgnore
	outRegisterAndMove
	outActions
)

// request is a decoded PERSISTENT RESERVE OUT.
type request struct {
	from           nexusID
	action         byte
	scope          byte
	kind           reservationKind
	key, actionKey uint64
	allPorts       bool
	// For REGISTER AND MOVE.
	to         nexusID
	unregister bool
}

// outcome is the state after a request, and what else must follow from it.
type outcome struct {
	reservations
	notices []notice
	// aborted lists those whose commands are to be aborted.
	aborted []registration
}

// notice is an attention for a registrant. The request's sender gets none.
type notice struct {
	to        registration
	attention attention
}

// decide works out a request without changing s.
func (s reservations) decide(q request) (*outcome, error) {
	o := &outcome{reservations: s}
	o.registrations = slices.Clone(s.registrations)
	if q.action != outReserve && q.action != outRelease {
		o.generation++
	}
	if q.action == outRegister || q.action == outRegisterAndIgnore {
		return o, o.register(q)
	}
	sender := o.find(q.from)
	if sender == nil || sender.key != q.key {
		return nil, errConflict
	}
	switch q.action {
	case outReserve:
		return o, o.reserve(q, sender)
	case outRelease:
		return o, o.release(q, sender)
	case outClear:
		o.tellAll(attentionReservationPreempted)
		o.kind, o.registrations = 0, nil
		return o, nil
	case outRegisterAndMove:
		return o, o.move(q, *sender)
	}
	return o, o.preempt(q)
}

func (o *outcome) tellAll(a attention) {
	for _, r := range o.registrations {
		o.notices = append(o.notices, notice{r, a})
	}
}

// remove takes out and returns the registrations that match.
func (o *outcome) remove(match func(registration) bool) (removed []registration) {
	o.registrations = slices.DeleteFunc(o.registrations, func(r registration) bool {
		if !match(r) {
			return false
		}
		removed = append(removed, r)
		return true
	})
	return removed
}

func (o *outcome) add(r registration) error {
	if len(o.registrations) >= maxRegistrations {
		return errTooManyRegistrants
	}
	o.registrations = append(o.registrations, r)
	return nil
}

// dropOrphan ends a reservation whose last holder is gone.
func (o *outcome) dropOrphan() {
	if len(o.registrations) > 0 && (o.kind.heldByAll() || o.holder() != nil) {
		return
	}
	if o.kind.admitsRegistrants() {
		o.tellAll(attentionReservationReleased)
	}
	o.kind = 0
}

func (o *outcome) register(q request) error {
	next := registration{nexusID: q.from, allPorts: q.allPorts, key: q.actionKey}
	checkKey := q.action == outRegister
	if checkKey && q.key != 0 && o.find(q.from) == nil {
		return errConflict
	}
	for _, old := range o.remove(func(r registration) bool { return r.covers(q.from) || next.covers(r.nexusID) }) {
		if checkKey && old.key != q.key {
			return errConflict
		}
		next.holder = next.holder || old.holder
		next.allPorts = next.allPorts || old.allPorts
	}
	if next.key != 0 {
		return o.add(next)
	}
	o.dropOrphan()
	return nil
}

func (q *request) checkKind() error {
	if q.scope != 0 || !q.kind.valid() {
		return invalidField(2)
	}
	return nil
}

func (o *outcome) reserve(q request, sender *registration) error {
	if err := q.checkKind(); err != nil {
		return err
	}
	if o.kind != 0 && (o.kind != q.kind || !o.holds(sender)) {
		return errConflict
	}
	o.reserveFor(q.from, q.kind)
	return nil
}

func (o *outcome) release(q request, sender *registration) error {
	if !o.holds(sender) {
		return nil
	}
	if q.scope != 0 || q.kind != o.kind {
		return errInvalidRelease
	}
	if o.kind.admitsRegistrants() {
		o.tellAll(attentionReservationReleased)
	}
	o.reserveFor(q.from, 0)
	return nil
}

func (o *outcome) preempt(q request) error {
	holder, before := o.holder(), o.kind
	everyone := before.heldByAll() && q.actionKey == 0
	takesOver := everyone || (holder != nil && holder.key == q.actionKey)
	if q.actionKey == 0 && !everyone {
		return errInvalidParameter
	}
	if err := q.checkKind(); err != nil && takesOver {
		return err
	}
	named := func(r registration) bool { return everyone || r.key == q.actionKey }
	if !slices.ContainsFunc(o.registrations, named) {
		return errConflict
	}
	// The sender stays even if it names its own key: that is how a host with
	// one key on all paths clears away its dead ones.
	victims := o.remove(func(r registration) bool { return named(r) && !r.covers(q.from) })
	if takesOver {
		o.reserveFor(q.from, q.kind)
	}
	if o.kind != before {
		o.tellAll(attentionReservationReleased)
	}
	for _, r := range victims {
		o.notices = append(o.notices, notice{r, attentionRegistrationPreempted})
	}
	if q.action == outPreemptAndAbort {
		o.aborted = victims
	}
	return nil
}

func (o *outcome) move(q request, sender registration) error {
	if !sender.holder {
		return errConflict
	}
	if q.actionKey == 0 || (q.to.initiator == sender.initiator && q.to.isid == sender.isid) {
		return errInvalidParameter
	}
	if o.find(q.to) == nil {
		if err := o.add(registration{nexusID: q.to, key: q.actionKey}); err != nil {
			return err
		}
	}
	o.reserveFor(q.to, o.kind)
	if q.unregister {
		o.remove(func(r registration) bool { return r.covers(q.from) })
	}
	return nil
}
