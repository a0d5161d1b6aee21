package scsi

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/testkit/memdisk"
)

// These tests pin down behaviour that real initiators depend on.

func twoPorts() []Port { return []Port{{ID: 1, Optimized: true}, {ID: 2}} }

func TestShortAllocationLengthsOnlyTruncate(t *testing.T) {
	r := newRig(t, 1<<20, UnitOptions{Ports: twoPorts})
	r.a.register(7)
	type query struct {
		cdb  []byte
		last int // the allocation length's low byte
	}
	queries := []query{
		{[]byte{opInquiry}, 4}, {[]byte{opRequestSense}, 4}, {[]byte{opModeSense6, 0, pageAll}, 4},
		{[]byte{opModeSense10, 0x10, pageAll}, 8}, {[]byte{opReportLUNs}, 9}, {[]byte{opServiceActionIn, 0x10}, 13},
		{[]byte{opServiceActionIn, 0x12}, 13}, {[]byte{opMaintenanceIn, 0x2A}, 9}, {[]byte{opMaintenanceIn, 0x0C}, 9},
		{[]byte{opReadDefects10}, 8}, {[]byte{opReadDefects12}, 9}, {[]byte{opReceiveCopyResults, 3}, 13},
	}
	for _, page := range r.a.good(vpd(0), nil)[4:] {
		queries = append(queries, query{[]byte{opInquiry, 1, page}, 4})
	}
	for action := range byte(inActions) {
		queries = append(queries, query{[]byte{opPersistentIn, action}, 8})
	}
	for _, q := range queries {
		cdb := make([]byte, 16)
		copy(cdb, q.cdb)
		cdb[q.last] = 255
		full := r.a.good(cdb, nil)
		for n := range len(full) + 1 {
			cdb[q.last] = byte(n)
			c := r.a.do(cdb, nil)
			expect(t, c, nil)
			if same(t, c.DataIn, full[:n]); c.Wanted != n {
				t.Fatalf("CDB %x: Wanted is %d", cdb, c.Wanted)
			}
		}
	}
}

func TestModeSenseBlockDescriptorMatchesCapacity(t *testing.T) {
	r := newRig(t, 1<<20, UnitOptions{SectorSize: 4096})
	same(t, r.a.good([]byte{opReadCapacity10}, nil), []byte{0, 0, 0, 255, 0, 0, 16, 0})
	same(t, r.a.good([]byte{opModeSense6, 0, pageCaching, 0, 15}, nil),
		[]byte{31, 0, 0x10, 8, 0, 0, 1, 0, 0, 0, 16, 0, pageCaching, 18, 0x04})
	same(t, r.a.good([]byte{opModeSense6, 8, pageControl, 0, 6}, nil), []byte{15, 0, 0x10, 0, pageControl, 10})
	same(t, r.a.good([]byte{opModeSense10, 0x10, pageCaching, 8: 24}, nil),
		[]byte{0, 42, 0, 0x10, 1, 0, 0, 16, 14: 1, 22: 16, 23: 0})
}

func TestAbsentLUN(t *testing.T) {
	r := newRig(t, 1<<20, UnitOptions{ID: [16]byte{1}})
	ask := func(cdb []byte, want error) []byte {
		c := r.a.command(cdb, nil)
		c.LUN = 1 << 48
		expect(t, r.a.run(c), want)
		return c.DataIn
	}
	same(t, ask([]byte{opInquiry, 4: 1}, nil), []byte{0x7F})
	same(t, ask(vpd(0x83), nil), []byte{0x7F, 0x83, 0, 0})
	same(t, ask([]byte{opReportLUNs, 9: 16}, nil), []byte{3: 8, 15: 0})
	same(t, ask([]byte{opRequestSense, 4: 18}, nil), errNoSuchLUN.fixed())
	ask(read(0, 1), errNoSuchLUN)
	ask(testUnitReady, errNoSuchLUN)
}

func TestClassicReservationHoldsAcrossPorts(t *testing.T) {
	for name, end := range map[string]func(rig){
		"release":    func(r rig) { r.a.good([]byte{opRelease10}, nil) },
		"nexus loss": func(r rig) { r.unit.Detach(r.a.Nexus) },
		"node loss":  func(r rig) { r.unit.DetachPort(r.a.Port) },
		"reset": func(r rig) {
			if err := r.unit.Reset(context.Background(), r.c.Nexus); err != nil {
				t.Error(err)
			}
			r.b.hears(0x2903)
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, 1<<20, UnitOptions{})
			r.b.good(read(0, 1), nil)
			r.a.good([]byte{opReserve6}, nil)
			r.a.good(write(0, 1), sectors(1, 1))
			r.a.want(errConflict, prIn(inKeys), nil)
			r.b.good([]byte{opRelease6}, nil)
			r.b.good(vpd(0x83), nil)
			earlier := r.a.Nexus
			earlier.Session++
			r.unit.Detach(earlier)
			for _, cdb := range [][]byte{read(0, 1), testUnitReady, {opReserve6}} {
				r.b.want(errConflict, cdb, nil)
			}
			end(r)
			same(t, r.b.good(read(0, 1), nil), sectors(1, 1))
		})
	}
}

func TestMiscompareWritesNothingAndNamesTheByte(t *testing.T) {
	r := newRig(t, 1<<20, UnitOptions{})
	data := append(sectors(0, 2), sectors(9, 2)...)
	data[700] = 1
	c := r.a.do(cdb16(opCompareAndWrite, 0, 4, 2), data)
	same(t, c.Sense, []byte{0xF0, 0, 0x0E, 0, 0, 700 >> 8, 700 & 255, 10, 12: 0x1D, 17: 0})
	same(t, r.a.good(read(4, 2), nil), sectors(0, 2))
}

func TestCompareAndWriteCountsExactlyThroughManyPorts(t *testing.T) {
	r := newRig(t, 1<<20, UnitOptions{})
	var group sync.WaitGroup
	for port := range uint16(8) {
		group.Go(func() {
			h := r.a.via(port)
			for done := 0; done < 100; {
				old := h.do(read(0, 1), nil).DataIn
				data := slices.Concat(old, old)
				be.PutUint32(data[512:], be.Uint32(old)+1)
				if h.do(cdb16(opCompareAndWrite, 0, 0, 1), data).Status == StatusGood {
					done++
				}
			}
		})
	}
	group.Wait()
	same(t, r.b.good(read(0, 1), nil)[:4], be.AppendUint32(nil, 800))
}

// raggedDisk has one hole, whose ends lie inside sectors.
type raggedDisk struct{ *memdisk.Disk }

func (raggedDisk) Mapped(off, length int64) (int64, bool, error) {
	switch {
	case off < 600:
		return 600 - off, true, nil
	case off < 3000:
		return 3000 - off, false, nil
	}
	return length, true, nil
}

func TestLBAStatusStartsAtTheBlockAndErrsTowardsMapped(t *testing.T) {
	run := func(lba, count, hole byte) []byte { return []byte{7: lba, 11: count, 12: hole, 15: 0} }
	h := host{t, newUnit(t, raggedDisk{memdisk.New(8192)}, UnitOptions{}), Nexus{}}
	ask := cdb16(opServiceActionIn, 0x12, 1, 200)
	same(t, h.good(ask, nil)[8:], slices.Concat(run(1, 1, 0), run(2, 3, 1), run(5, 1, 0), run(6, 10, 0)))
	h.want(errOutOfRange, cdb16(opServiceActionIn, 0x12, 16, 200), nil)
	blind := newUnit(t, struct{ backend.Disk }{memdisk.New(8192)}, UnitOptions{})
	same(t, h.at(blind).good(ask, nil)[8:], run(1, 15, 0))
}

func TestWriteSameLimitIsInclusiveAndZeroIsRefused(t *testing.T) {
	r := newRig(t, 1<<30, UnitOptions{})
	limit := uint32(be.Uint64(r.a.good(vpd(0xB0), nil)[36:]))
	r.a.good(cdb16(opWriteSame16, 0x08, 0, limit), sectors(0, 1))
	r.a.want(errBadCDB, cdb16(opWriteSame16, 0x08, 0, limit+1), sectors(0, 1))
	r.a.want(errBadCDB, cdb16(opWriteSame16, 0, 0, 0), sectors(0, 1))
	same(t, r.a.good(vpd(0xB0), nil)[4:5], []byte{0x01})
	const end = 1 << 21
	r.a.good(cdb16(opWriteSame16, 0x08, end-5000, 5000), sectors(7, 1))
	same(t, r.a.good(read(end-5001, 5001), nil), append(sectors(0, 1), sectors(7, 5000)...))
}

func TestBackendFaultsGetTheRightSense(t *testing.T) {
	broken := errors.New("bad sector")
	for cause, want := range map[error][2]sense{
		backend.ErrUnavailable: {errInterrupted, errInterrupted},
		backend.ErrFenced:      {errInterrupted, errInterrupted},
		backend.ErrNoSpace:     {errNoSpace, errNoSpace},
		backend.ErrReadOnly:    {errWriteProtected, errWriteProtected},
		broken:                 {errReadFailed, errWriteFailed},
	} {
		r := newRig(t, 1<<20, UnitOptions{})
		r.disk.SetHook(func(memdisk.Op, int64, int64) error { return fmt.Errorf("disk: %w", cause) })
		same(t, r.a.want(want[0], read(0, 1), nil), nil)
		r.a.want(want[0], cdb16(opVerify16, 0, 0, 1), nil)
		r.a.want(want[0], cdb16(opCompareAndWrite, 0, 0, 1), sectors(0, 2))
		r.a.want(want[1], write(0, 1), sectors(1, 1))
		r.a.want(want[1], cdb16(opWriteSame16, 0, 0, 1), sectors(1, 1))
		r.a.want(want[1], cdb10(opSynchronize10, 0, 0, 0), nil)
		cdb, list := unmap(0, 1)
		r.a.want(want[1], cdb, list)
	}
}

func TestIdentityIsTheSameOnAllPortsAndDiffersByVolume(t *testing.T) {
	o := UnitOptions{Name: "dätabase", ID: [16]byte{0xAB, 15: 1}, Ports: twoPorts}
	one, copyOfOne := newRig(t, 1<<20, o), newRig(t, 1<<20, o)
	o.ID[15]++
	other := newRig(t, 1<<20, o)
	first, second := one.a.good(vpd(0x83), nil), copyOfOne.b.good(vpd(0x83), nil)
	same(t, first[4:24], []byte{1, 3, 0, 16, 0x6B, 19: 1})
	shared := len(first) - 16
	same(t, first[:shared], second[:shared])
	same(t, second[shared:], []byte{1, 0x14, 0, 4, 0, 0, 0, 2, 1, 0x15, 0, 4, 0, 0, 0, 2})
	same(t, one.a.good(vpd(0x80), nil), copyOfOne.b.good(vpd(0x80), nil))
	for _, page := range []byte{0x80, 0x83} {
		if bytes.Equal(one.a.good(vpd(page), nil), other.a.good(vpd(page), nil)) {
			t.Errorf("two volumes share page %X", page)
		}
	}
}

func TestImplicitALUA(t *testing.T) {
	ports := []Port{{ID: 1, Optimized: true}, {ID: 2, Optimized: true, Unavailable: true}}
	for id := range uint16(300) {
		ports = append(ports, Port{ID: 10 + id})
	}
	r := newRig(t, 1<<20, UnitOptions{Ports: func() []Port { return ports }})
	same(t, r.a.good([]byte{opInquiry, 4: 7}, nil)[5:], []byte{0x18, 0x10})
	group := func(state, id byte) []byte { return []byte{state, 0x0B, 0, id, 7: 1, 11: id} }
	r.c.hears()
	r.unit.PortsChanged()
	extended := r.c.good([]byte{opMaintenanceIn, 0x2A, 8: 0x20}, nil)
	same(t, extended[:32], slices.Concat(be.AppendUint32(nil, 4+303*12), []byte{0x10, 60, 0, 0}, group(0, 1), group(3, 2)))
	same(t, extended[len(extended)-12:], group(1, 3)) // the asking port, though it was not listed
	same(t, r.c.good([]byte{opMaintenanceIn, 0x0A, 8: 0x20}, nil)[4:], extended[8:])
	r.c.hears(0x2A06)

	plain := newRig(t, 1<<20, UnitOptions{})
	same(t, plain.a.good([]byte{opInquiry, 4: 7}, nil)[5:], []byte{0x08, 0})
	plain.a.want(errBadCDB, []byte{opMaintenanceIn, 0x0A, 8: 0x20}, nil)
}

func TestGrowingPastTwoTiB(t *testing.T) {
	r := newRig(t, 1<<20, UnitOptions{})
	const last = 3<<31 - 1
	r.a.want(errOutOfRange, read(last, 1), nil)
	if err := r.disk.Grow(3 << 40); err != nil {
		t.Fatal(err)
	}
	r.unit.Resized()
	r.a.hears(0x2A09)
	same(t, r.a.good([]byte{opReadCapacity10}, nil)[:4], []byte{255, 255, 255, 255})
	same(t, r.a.good(cdb16(opServiceActionIn, 0x10, 0, 8), nil), be.AppendUint64(nil, last))
	r.a.good(write(last, 1), sectors(5, 1))
	same(t, r.a.good(read(last, 1), nil), sectors(5, 1))
	same(t, r.a.good(read(last&0xFFFFFFFF, 1), nil), sectors(0, 1))
	r.a.want(errOutOfRange, read(1<<64-1, 2), nil)
}

func TestFlushThroughOnePortCoversWritesThroughAnother(t *testing.T) {
	r := newRig(t, 1<<20, UnitOptions{})
	for i := range uint64(64) {
		r.a.good(write(8*i, 8), sectors(3, 8))
	}
	r.b.good(cdb10(opSynchronize10, 0, 0, 0), nil)
	r.disk.Crash(rand.New(rand.NewPCG(1, 2)))
	same(t, r.a.good(read(0, 512), nil), sectors(3, 512))
}
