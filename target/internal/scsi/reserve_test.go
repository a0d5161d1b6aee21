package scsi

import (
	"errors"
	"slices"
	"testing"

	"github.com/cardd/cardd/internal/testkit/memdisk"
)

func (h host) seesKeys(keys ...uint64) {
	h.t.Helper()
	var got []uint64
	for key := range slices.Chunk(h.good(prIn(inKeys), nil)[8:], 8) {
		got = append(got, be.Uint64(key))
	}
	if slices.Sort(got); !slices.Equal(got, keys) {
		h.t.Fatalf("got keys %v, want %v", got, keys)
	}
}

func (h host) seesReservation(kind reservationKind, key byte) {
	h.t.Helper()
	var want []byte
	if kind != 0 {
		want = []byte{7: key, 13: byte(kind), 15: 0}
	}
	same(h.t, h.good(prIn(inReservation), nil)[8:], want)
}

// may checks a host's access, given as "", "r" or "rw".
func (h host) may(access string) {
	h.t.Helper()
	results := map[string][2]error{"": {errConflict, errConflict}, "r": {nil, errConflict}, "rw": {}}[access]
	h.want(results[0], read(0, 1), nil)
	h.want(results[1], write(0, 1), sectors(1, 1))
	h.want(results[1], cdb10(opSynchronize10, 0, 0, 0), nil)
	h.hears()
}

func TestReservationTypesAcrossPorts(t *testing.T) {
	for kind, access := range map[reservationKind]struct{ registrant, outsider string }{
		writeExclusive: {"r", "r"}, exclusiveAccess: {"", ""},
		writeExclusiveRegistrants: {"rw", "r"}, exclusiveAccessRegistrants: {"rw", ""},
		writeExclusiveAll: {"rw", "r"}, exclusiveAccessAll: {"rw", ""},
	} {
		r := newRig(t, 1<<20, UnitOptions{})
		r.a.register(1)
		r.b.register(2)
		r.c.pr(errConflict, outReserve, kind, 0, 0)
		r.a.pr(errConflict, outReserve, kind, 2, 0)
		r.a.pr(nil, outReserve, kind, 1, 0)
		r.a.pr(errInvalidRelease, outRelease, 2, 1, 0)
		r.unit.Detach(r.a.Nexus)
		r.a.may("rw")
		r.b.may(access.registrant)
		r.c.may(access.outsider)
		r.a.via(9).may(access.outsider)
		r.c.want(errConflict, []byte{opReserve6}, nil)
		r.a.good([]byte{opReserve6}, nil) // and changes nothing

		r.a.register(0)
		switch {
		case kind.heldByAll():
			r.c.seesReservation(kind, 0)
			r.b.register(0)
		case kind.admitsRegistrants():
			r.b.hears(0x2A04)
		}
		r.b.seesReservation(0, 0)
		r.c.may("rw")
	}
}

func TestRegister(t *testing.T) {
	r := newRig(t, 1<<20, UnitOptions{})
	r.a.pr(errConflict, outRegister, 0, 5, 1)
	r.a.pr(nil, outRegister, 0, 0, 1)
	r.a.pr(errConflict, outRegister, 0, 0, 2)
	r.a.pr(nil, outReserve, writeExclusive, 1, 0)
	r.a.pr(nil, outRegister, 0, 1, 2)
	r.b.seesReservation(writeExclusive, 2)
	same(t, r.b.good(prIn(inKeys), nil), []byte{3: 2, 7: 8, 15: 2})

	cdb, list := prOut(outRegister, 0, 0, 2)
	list[20] = 0x04 // ALL_TG_PT
	r.a.via(5).want(errConflict, cdb, list)
	cdb[1] = outRegisterAndIgnore
	r.a.via(5).good(cdb, list)
	r.a.via(77).may("rw")
	same(t, r.b.good(prIn(inFullStatus), nil)[8:],
		append([]byte{7: 2, 12: 3, 13: 1, 23: 28}, "\x45\x00\x00\x18iqn.a,i,0x010000000000\x00\x00"...))

	r.b.register(3)
	r.b.pr(nil, outClear, 0, 3, 0)
	r.a.hears(0x2A03)
	r.a.via(77).hears(0x2A03)
	r.b.seesKeys()
}

func TestPreempt(t *testing.T) {
	r := newRig(t, 1<<20, UnitOptions{})
	r.a.register(1)
	r.a.via(2).register(1)
	r.b.register(2)
	r.c.register(3)
	r.a.pr(nil, outReserve, writeExclusive, 1, 0)
	r.b.pr(errConflict, outPreempt, writeExclusive, 2, 99)
	r.b.pr(errInvalidParameter, outPreempt, writeExclusive, 2, 0)

	r.a.via(2).pr(nil, outPreempt, writeExclusive, 1, 1) // multipath, when the holding path is dead
	r.a.via(2).may("rw")
	r.a.hears(0x2A05)
	r.c.seesKeys(1, 2, 3)

	r.b.pr(nil, outPreempt, exclusiveAccessAll, 2, 1)
	r.a.via(2).hears(0x2A05)
	r.c.hears(0x2A04)
	r.c.pr(nil, outPreempt, writeExclusive, 3, 0)
	r.b.hears(0x2A05)
	r.b.seesKeys(3)
	r.b.seesReservation(writeExclusive, 3)
}

func TestRegisterAndMove(t *testing.T) {
	r := newRig(t, 1<<20, UnitOptions{})
	r.a.register(1)
	cdb, list := prOut(outRegisterAndMove, 0, 1, 2)
	list = append(list, transportID(r.b.id())...)
	cdb[8], list[17], list[19], list[23] = byte(len(list)), 0x02, byte(r.b.Port), byte(len(list)-24)
	r.a.want(errConflict, cdb, list)
	r.a.pr(nil, outReserve, exclusiveAccess, 1, 0)
	r.a.good(cdb, list)
	r.a.may("")
	r.b.may("rw")
	r.b.seesKeys(2)
}

func TestPreemptAndAbortDrainsOnlyTheVictim(t *testing.T) {
	r := newRig(t, 1<<20, UnitOptions{})
	r.a.register(1)
	r.b.register(2)
	reached, releaseBystander := stall(r.disk, memdisk.OpRead)
	bystander := r.c.start(t.Context(), read(9, 1), nil)
	<-reached
	reached, release := stall(r.disk, memdisk.OpWrite)
	running := r.a.start(t.Context(), write(0, 1), sectors(1, 1))
	<-reached
	queued := r.a.start(t.Context(), write(0, 1), sectors(2, 1))
	r.unit.awaitClaims(t, 2)
	cdb, list := prOut(outPreemptAndAbort, writeExclusive, 2, 1)
	preempt := r.b.start(t.Context(), cdb, list)
	if r.unit.awaitDrain(t); len(preempt) != 0 {
		t.Fatal("PREEMPT AND ABORT returned while the victim wrote")
	}
	release()
	expect(t, <-preempt, nil)
	expect(t, <-running, nil)
	expect(t, <-queued, errInterrupted)
	same(t, r.b.good(read(0, 1), nil), sectors(1, 1))
	releaseBystander()
	expect(t, <-bystander, nil)
}

func TestReserveWaitsForConflictingWrites(t *testing.T) {
	r := newRig(t, 1<<20, UnitOptions{})
	reached, release := stall(r.disk, memdisk.OpWrite)
	running := r.a.start(t.Context(), write(0, 1), sectors(1, 1))
	<-reached
	reserve := r.b.start(t.Context(), []byte{opReserve6}, nil)
	if r.unit.awaitDrain(t); len(reserve) != 0 {
		t.Fatal("RESERVE returned while another host wrote")
	}
	r.c.want(errConflict, write(5, 1), sectors(1, 1))
	release()
	expect(t, <-running, nil)
	expect(t, <-reserve, nil)
}

func TestRegistrationsAreBounded(t *testing.T) {
	s := reservations{registrations: make([]registration, maxRegistrations)}
	if _, err := s.decide(request{from: nexusID{port: 1}, actionKey: 1}); !errors.Is(err, errTooManyRegistrants) {
		t.Errorf("got %v", err)
	}
}

func TestPersistentReservationsSurviveACrash(t *testing.T) {
	var stored []byte
	var fault error
	r := newRig(t, 1<<20, UnitOptions{Persist: func(state []byte) error {
		if fault == nil {
			stored = state
		}
		return fault
	}})
	r.a.register(1)
	r.b.register(2)
	r.a.pr(nil, outReserve, exclusiveAccess, 1, 0)
	fault = errors.New("no quorum")
	r.b.pr(errInterrupted, outPreempt, exclusiveAccess, 2, 1)
	r.a.may("rw")

	next := newUnit(t, warmDisk{r.disk}, UnitOptions{State: stored, PowerOn: true})
	r.a.at(next).want(newSense(keyUnitAttention, 0x29, 0), read(0, 1), nil)
	r.a.at(next).may("rw")
	r.b.at(next).hears(0x2900)
	r.b.at(next).may("")
	same(t, r.b.at(next).good(prIn(inFullStatus), nil), r.b.good(prIn(inFullStatus), nil))
}

func TestHandoverCarriesVolatileState(t *testing.T) {
	r := newRig(t, 1<<20, UnitOptions{})
	r.b.hears()
	r.a.good(selectControl(softwareWriteProtect))
	r.a.good([]byte{opReserve6}, nil)
	next := newUnit(t, warmDisk{r.disk}, UnitOptions{State: r.unit.Export()})
	r.a.at(next).want(errSoftwareProtected, write(0, 1), sectors(1, 1))
	r.b.at(next).want(newSense(keyUnitAttention, 0x2A, 1), read(0, 1), nil)
	r.b.at(next).want(errConflict, read(0, 1), nil)
	next.Detach(r.a.Nexus)
	r.b.at(next).hears()
}
