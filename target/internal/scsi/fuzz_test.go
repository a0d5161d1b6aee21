package scsi

import (
	"testing"

	"github.com/cardd/cardd/internal/testkit/memdisk"
)

func FuzzCommand(f *testing.F) {
	for _, forms := range &operations {
		for _, op := range forms {
			f.Add([]byte(op.usage), sectors(0xFF, 1), uint16(7))
			f.Add([]byte{op.usage[0], op.action(), 4: 24, 8: 24, 13: 24}, sectors(0, 1), uint16(512))
		}
	}
	for _, change := range changes([16]byte{}) {
		f.Add(change[0], change[1], uint16(0))
	}
	cdb, list := selectControl(softwareWriteProtect)
	f.Add(cdb, list, uint16(0))
	cdb, list = prOut(outRegisterAndMove, 0, 1, 2)
	cdb[8], list[23] = 52, 28
	f.Add(cdb, append(list, transportID(nexusID{initiator: "iqn.b"})...), uint16(0))

	f.Fuzz(func(t *testing.T, cdb, out []byte, expected uint16) {
		r := newRig(t, 64<<10, UnitOptions{Ports: twoPorts})
		r.a.register(1)
		r.a.pr(nil, outReserve, writeExclusive, 1, 0)
		c := &Command{Nexus: r.a.Nexus, DataOut: out, DataIn: make([]byte, expected)}
		copy(c.CDB[:], cdb)
		kind, off, length := c.Access(512)
		r.disk.SetHook(func(op memdisk.Op, _, _ int64) error {
			if kind != AccessWrite && (op == memdisk.OpWrite || op == memdisk.OpTrim) {
				t.Errorf("a command of kind %v changed the disk", kind)
			}
			return nil
		})
		r.a.run(c)
		switch {
		case off < 0 || off+length < off:
			t.Errorf("Access gave %d+%d", off, length)
		case len(c.DataIn) > min(c.Wanted, int(expected)), c.Status != StatusGood && len(c.DataIn) > 0:
			t.Errorf("%d bytes returned with status %d; wanted %d, expected %d", len(c.DataIn), c.Status, c.Wanted, expected)
		case (c.Status == StatusCheckCondition) != (c.Sense != nil):
			t.Errorf("status %d with sense %x", c.Status, c.Sense)
		case c.Sense != nil && c.Sense[2] == keyMediumError:
			t.Error("the disk refused what the unit asked of it")
		case len(r.unit.running)+r.unit.writes.Len()+len(r.unit.changing) > 0:
			t.Error("the command left a lock behind")
		}
		newUnit(t, r.disk, UnitOptions{State: r.unit.Export()})
	})
}

func FuzzState(f *testing.F) {
	r := newRig(f, 4096, UnitOptions{})
	seed := func() { state := r.unit.Export(); f.Add(state[:len(state)-4]) }
	r.a.good([]byte{opReserve6}, nil)
	seed()
	r.a.good([]byte{opRelease6}, nil)
	r.b.register(2)
	r.b.pr(nil, outReserve, exclusiveAccess, 2, 0)
	r.unit.Resized()
	seed()

	f.Fuzz(func(t *testing.T, body []byte) {
		u, err := NewDiskUnit(r.disk, UnitOptions{State: withChecksum(body[:len(body):len(body)])})
		if err != nil {
			return
		}
		one, two := host{t, u, r.a.Nexus}, host{t, newUnit(t, r.disk, UnitOptions{State: u.Export()}), r.a.Nexus}
		for range len(attentionCodes) + 1 {
			first, second := one.do(prIn(inFullStatus), nil), two.do(prIn(inFullStatus), nil)
			expect(t, second, first.failure())
			same(t, second.DataIn, first.DataIn)
		}
	})
}
