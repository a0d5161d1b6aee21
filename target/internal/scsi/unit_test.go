package scsi

import (
	"context"
	"fmt"
	"slices"
	"testing"

	"github.com/cardd/cardd/internal/testkit/memdisk"
)

func TestNewDiskUnitRefusesWhatItCannotServe(t *testing.T) {
	for name, o := range map[string]UnitOptions{
		"odd sector": {SectorSize: 520}, "no whole sector": {SectorSize: 4096},
		"newer state": {State: withChecksum([]byte{stateVersion + 1})}, "damaged state": {State: []byte{stateVersion, 1, 2, 3, 4, 5}},
	} {
		if _, err := NewDiskUnit(memdisk.New(1024), o); err == nil {
			t.Errorf("%s was accepted", name)
		}
	}
}

type constantCache struct{ *memdisk.Disk }

func (constantCache) ReadCached([]byte, int64) bool { return true }

func TestHitsDoNotAllocate(t *testing.T) {
	h := host{t, newUnit(t, constantCache{memdisk.New(1 << 20)}, UnitOptions{}), Nexus{Initiator: "iqn.a"}}
	c := h.command(cdb10(opRead10, 0, 8, 8), nil)
	if n := testing.AllocsPerRun(100, func() {
		if !h.unit.TryExecute(c) {
			t.Fatal("a cached read was declined")
		}
	}); n != 0 {
		t.Errorf("a hit allocates %v times", n)
	}
}

func TestHitOvertakenByAReservationIsDeclined(t *testing.T) {
	r := newRig(t, 1<<20, UnitOptions{})
	reached, release := stall(r.disk, memdisk.OpRead)
	answered := make(chan bool)
	go func() { answered <- r.unit.TryExecute(r.b.command(read(0, 1), nil)) }()
	<-reached
	r.a.good([]byte{opReserve6}, nil)
	if release(); <-answered {
		t.Error("the read was answered after RESERVE had returned")
	}
}

type hintDisk struct {
	*memdisk.Disk
	hints []string
}

func (d *hintDisk) Prefetch(off, length int64, wait bool) bool {
	d.hints = append(d.hints, fmt.Sprint(off, length, wait))
	return wait
}

func TestPrefetch(t *testing.T) {
	d := &hintDisk{Disk: memdisk.New(8192)}
	h := host{t, newUnit(t, d, UnitOptions{}), Nexus{}}
	if c := h.command(cdb10(opPrefetch10, flagImmediate, 1, 2), nil); !h.unit.TryExecute(c) || c.Status != StatusGood {
		t.Errorf("IMMED was not answered at once: %+v", c.Status)
	}
	h.want(status(StatusConditionMet), cdb16(opPrefetch16, 0, 4, 0), nil)
	h.want(errOutOfRange, cdb16(opPrefetch16, flagImmediate, 16, 1), nil)
	if want := []string{"512 1024 false", "2048 6144 true"}; !slices.Equal(d.hints, want) {
		t.Errorf("got hints %q, want %q", d.hints, want)
	}
}

func TestOverlappingWritesRunInOrderAndOthersPass(t *testing.T) {
	r := newRig(t, 1<<20, UnitOptions{})
	reached, release := stall(r.disk, memdisk.OpRead)
	first := r.a.start(t.Context(), cdb16(opOrWrite16, 0, 0, 2), sectors(1, 2))
	<-reached
	second := r.b.start(t.Context(), write(1, 2), sectors(2, 2))
	r.unit.awaitClaims(t, 2)
	ctx, abort := context.WithCancel(t.Context())
	aborted := r.b.start(ctx, write(0, 4), sectors(9, 4))
	r.unit.awaitClaims(t, 3)
	third := r.c.start(t.Context(), write(2, 1), sectors(3, 1)) // overlaps only waiting writes
	r.unit.awaitClaims(t, 4)
	abort()
	expect(t, <-aborted, errInterrupted)
	r.c.good(write(3, 1), sectors(4, 1))
	release()
	for _, done := range []<-chan *Command{first, second, third} {
		expect(t, <-done, nil)
	}
	same(t, r.a.good(read(0, 4), nil), slices.Concat(sectors(1, 1), sectors(2, 1), sectors(3, 1), sectors(4, 1)))
}

// changes lists one command of each kind that alters the medium.
func changes(id [16]byte) [][2][]byte {
	unmapCDB, unmapList := unmap(0, 1)
	copyCDB, copyList := xcopy(id, id, 512, 8, 0, 1)
	return [][2][]byte{
		{write(0, 1), sectors(1, 1)}, {cdb16(opWriteVerify16, 0, 0, 1), sectors(1, 1)}, {cdb16(opOrWrite16, 0, 0, 1), sectors(1, 1)},
		{cdb16(opCompareAndWrite, 0, 0, 1), sectors(0, 2)}, {cdb16(opWriteSame16, 0, 0, 1), sectors(1, 1)},
		{unmapCDB, unmapList}, {copyCDB, copyList},
	}
}

func forbidChanges(t *testing.T, d *memdisk.Disk) {
	d.SetHook(func(op memdisk.Op, _, _ int64) error {
		if op != memdisk.OpRead {
			t.Errorf("the disk got operation %v", op)
		}
		return nil
	})
}

func TestNothingChangesUnlessAdmitted(t *testing.T) {
	r := newRig(t, 1<<20, UnitOptions{})
	forbidChanges(t, r.disk)
	cdb, list := prOut(outRegister, 0, 0, 1)
	for _, change := range append(changes([16]byte{}), [2][]byte{cdb, list}, [2][]byte{{opReserve6}}) {
		c := r.a.command(change[0], change[1])
		c.Admit = func() bool { return false }
		if r.a.run(c); c.CDB[0] == opExtendedCopy {
			expect(t, c, errInterrupted)
		} else {
			expect(t, c, errBusy)
		}
	}
	same(t, r.b.good(prIn(inKeys), nil), make([]byte, 8))
}

func selectControl(flags byte) (cdb, list []byte) {
	list = append(make([]byte, 4), modePage(pageControl, false)...)
	list[8] = flags
	return []byte{opModeSelect6, 0x10, 4: byte(len(list))}, list
}

func TestWriteProtection(t *testing.T) {
	locked, soft := newRig(t, 1<<20, UnitOptions{ReadOnly: true}), newRig(t, 1<<20, UnitOptions{})
	soft.b.hears()
	soft.a.good(selectControl(softwareWriteProtect))
	soft.b.hears(0x2A01)
	for want, r := range map[error]rig{errWriteProtected: locked, errSoftwareProtected: soft} {
		forbidChanges(t, r.disk)
		same(t, r.a.good([]byte{opModeSense6, 0, pageAll, 0, 3}, nil)[2:], []byte{0x90})
		for _, change := range changes([16]byte{}) {
			if kind, _, _ := r.a.command(change[0], nil).Access(512); kind != AccessWrite {
				t.Errorf("CDB %x does not count as a write", change[0])
			}
			r.a.want(want, change[0], change[1])
		}
	}
	cdb, list := selectControl(0x30)
	soft.a.want(errInvalidParameter, cdb, list)
	soft.disk.SetHook(func(memdisk.Op, int64, int64) error { return nil })
	soft.a.good(selectControl(0))
	soft.a.good(write(0, 1), sectors(1, 1))
}

func TestResetDrainsAndTellsEveryNexus(t *testing.T) {
	r := newRig(t, 1<<20, UnitOptions{})
	reached, release := stall(r.disk, memdisk.OpWrite)
	running := r.a.start(t.Context(), write(0, 1), sectors(1, 1))
	<-reached
	queued := r.b.start(t.Context(), write(0, 1), sectors(2, 1))
	r.unit.awaitClaims(t, 2)
	reset := make(chan error, 1)
	go func() { reset <- r.unit.Reset(t.Context(), r.c.Nexus) }()
	if r.unit.awaitDrain(t); len(reset) != 0 {
		t.Fatal("the reset returned while a write ran")
	}
	release()
	if err := <-reset; err != nil {
		t.Fatal(err)
	}
	expect(t, <-running, nil)
	expect(t, <-queued, errInterrupted)
	same(t, r.c.good([]byte{opRequestSense, 1, 4: 8}, nil), []byte{0x72, 6, 0x29, 3, 7: 0})
	r.c.hears()
	r.b.hears(0x2903)
	r.a.hears(0x2903)
	same(t, r.a.good(read(0, 1), nil), sectors(1, 1))
}

func TestBeforeChangeBracketsAllThatEndsQuiet(t *testing.T) {
	var r rig
	brackets := 0
	r = newRig(t, 1<<20, UnitOptions{BeforeChange: func() func() {
		r.b.good(read(0, 1), nil) // reads go on, and nothing has changed yet
		return func() {
			if brackets++; r.unit.Quiet(r.b.Port) {
				t.Error("the change came after its bracket")
			}
		}
	}})
	r.unit.Resized()
	r.b.hears(0x2A09)
	r.a.good([]byte{opReserve6}, nil)
	r.a.good([]byte{opRelease6}, nil)
	r.a.register(1)
	r.a.pr(nil, outReserve, exclusiveAccess, 1, 0)
	r.a.pr(nil, outRelease, exclusiveAccess, 1, 0)
	r.unit.PortsChanged()
	if r.unit.Detach(r.b.Nexus); brackets != 4 || !r.unit.Quiet(r.b.Port) {
		t.Errorf("%d brackets; quiet after the detach: %v", brackets, r.unit.Quiet(r.b.Port))
	}
	r.b.hears(0x2A06) // it reconnects
}

func TestNexusTableIsBoundedAndKeepsLiveSessions(t *testing.T) {
	r := newRig(t, 1<<20, UnitOptions{})
	r.a.hears()
	r.unit.Resized()
	for port := range uint16(2 * maxDetached) {
		r.b.via(port).hears()
		r.unit.Detach(r.b.via(port).Nexus)
	}
	if n := len(r.unit.known()); n > maxDetached+1 {
		t.Errorf("%d nexuses are remembered", n)
	}
	r.a.hears(0x2A09)

	r.unit.Resized()
	full := map[nexusID]*nexusState{r.a.id(): r.unit.known()[r.a.id()]}
	for port := range uint16(maxNexuses - 1) {
		id := nexusID{port: port}
		full[id] = &nexusState{id: id, attached: true, lastUsed: 1 << 40}
	}
	r.unit.nexuses.Store(&full)
	r.c.do(testUnitReady, nil)
	if n := len(r.unit.known()); n != maxNexuses {
		t.Errorf("%d nexuses are remembered", n)
	}
	r.a.hears(0x2900) // forgotten with news pending
}

func TestShortTransfersLeaveAResidual(t *testing.T) {
	r := newRig(t, 1<<20, UnitOptions{})
	w := r.a.do(write(0, 2), sectors(1, 2)[:700])
	c := r.a.command(read(0, 2), nil)
	c.DataIn = c.DataIn[:600]
	same(t, r.a.run(c).DataIn, append(sectors(1, 1), make([]byte, 88)...))
	if w.Wanted != 1024 || c.Wanted != 1024 {
		t.Errorf("Wanted is %d and %d", w.Wanted, c.Wanted)
	}
}

func TestReportedOpcodesAreTheImplementedOnes(t *testing.T) {
	r := newRig(t, 1<<20, UnitOptions{NoReservations: true})
	listed := map[byte]bool{}
	for entry := range slices.Chunk(r.a.good([]byte{opMaintenanceIn, 0x0C, 8: 0x10}, nil)[4:], 8) {
		listed[entry[0]] = true
		one := r.a.good([]byte{opMaintenanceIn, 0x0C, 3, entry[0], 0, entry[3], 9: 64}, nil)
		same(t, one[:5], []byte{0, 3, 0, byte(cdbLength(entry[0])), entry[0]})
	}
	for opcode := range 256 {
		c := r.a.do([]byte{byte(opcode)}, nil)
		if refused := slices.Equal(c.Sense, errInvalidOpcode.fixed()); refused == listed[byte(opcode)] {
			t.Errorf("opcode %02X: listed and refused are both %v", opcode, refused)
		}
	}
	if listed[opReserve6] || listed[opPersistentOut] || !listed[opRead10] {
		t.Errorf("listed: %v", listed)
	}
}
