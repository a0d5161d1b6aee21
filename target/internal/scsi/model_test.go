package scsi

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

// model is what a disk of modelBlocks sectors should hold.
type model struct {
	rig
	sector int
	data   []byte
	// durable is false for a sector that a crash may change.
	durable [modelBlocks]bool
}

const modelBlocks = 48

// pick draws a range, and returns the model's bytes for it.
func (m *model) pick(t *rapid.T) (lba uint64, count uint32, held []byte) {
	first := rapid.IntRange(0, modelBlocks-1).Draw(t, "lba")
	n := rapid.IntRange(1, modelBlocks-first).Draw(t, "count")
	return uint64(first), uint32(n), m.data[first*m.sector : (first+n)*m.sector]
}

func (m *model) wrote(lba uint64, count uint32, durable bool) {
	for i := range uint64(count) {
		m.durable[lba+i] = durable
	}
}

func drawBytes(t *rapid.T, n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{rapid.Byte().Draw(t, "seed")}).Read(b)
	return b
}

// anyForm draws the 10, 12 or 16-byte form of a command.
func anyForm(t *rapid.T, opcode10, flags byte, lba uint64, count uint32) []byte {
	return [][]byte{
		cdb10(opcode10, flags, uint32(lba), uint16(count)),
		be.AppendUint32(be.AppendUint32([]byte{opcode10 + 0x80, flags}, uint32(lba)), count),
		cdb16(opcode10+0x60, flags, lba, count),
	}[rapid.IntRange(0, 2).Draw(t, "form")]
}

func drawFUA(t *rapid.T) byte { return rapid.SampledFrom([]byte{0, flagFUA}).Draw(t, "fua") }

func (m *model) Write(t *rapid.T) {
	lba, count, held := m.pick(t)
	copy(held, drawBytes(t, len(held)))
	switch fua := drawFUA(t); rapid.IntRange(0, 2).Draw(t, "command") {
	case 0:
		m.a.good([]byte{opWrite6, 3: byte(lba), 4: byte(count)}, held)
		m.wrote(lba, count, false)
	case 1:
		m.b.good(anyForm(t, opWrite10, fua, lba, count), held)
		m.wrote(lba, count, fua != 0)
	case 2:
		m.c.good(anyForm(t, opWriteVerify10, 2, lba, count), held)
		m.wrote(lba, count, true)
	}
}

func (m *model) OrWrite(t *rapid.T) {
	lba, count, held := m.pick(t)
	data, fua := drawBytes(t, len(held)), drawFUA(t)
	m.a.good(cdb16(opOrWrite16, fua, lba, count), data)
	for i := range held {
		held[i] |= data[i]
	}
	m.wrote(lba, count, fua != 0)
}

func (m *model) Compare(t *rapid.T) {
	lba, count, held := m.pick(t)
	data, fua := slices.Concat(held, drawBytes(t, len(held))), drawFUA(t)
	var want []byte
	if rapid.Bool().Draw(t, "differs") {
		at := rapid.IntRange(0, len(held)-1).Draw(t, "at")
		data[at]++
		want = miscompare(at).fixed()
	}
	same(t, m.a.do(anyForm(t, opVerify10, 2, lba, count), data[:len(held)]).Sense, want)
	same(t, m.b.do(cdb16(opCompareAndWrite, fua, lba, count), data).Sense, want)
	if want == nil {
		copy(held, data[len(held):])
		m.wrote(lba, count, fua != 0)
	}
}

func (m *model) WriteSame(t *rapid.T) {
	lba, count, held := m.pick(t)
	block := make([]byte, m.sector)
	if rapid.Bool().Draw(t, "pattern") {
		block = drawBytes(t, m.sector)
	}
	m.a.good(cdb16(opWriteSame16, rapid.SampledFrom([]byte{0, 8}).Draw(t, "unmap"), lba, count), block)
	m.b.good(cdb16(opVerify16, checkOneBlock<<1, lba, count), block)
	copy(held, bytes.Repeat(block, int(count)))
	m.wrote(lba, count, false)
}

func (m *model) Unmap(t *rapid.T) {
	var pairs []uint64
	for range rapid.IntRange(0, 3).Draw(t, "ranges") {
		lba, count, held := m.pick(t)
		pairs = append(pairs, lba, uint64(count))
		clear(held)
		m.wrote(lba, count, false)
	}
	m.a.good(unmap(pairs...))
}

func (m *model) Read(t *rapid.T) {
	lba, count, held := m.pick(t)
	same(t, m.b.good(anyForm(t, opRead10, 0, lba, count), nil), held)
	for run := range slices.Chunk(m.c.good(cdb16(opServiceActionIn, 0x12, lba, 1024), nil)[8:], 16) {
		if hole := m.data[int(be.Uint64(run))*m.sector:][:int(be.Uint32(run[8:]))*m.sector]; run[12] == 1 {
			same(t, hole, make([]byte, len(hole)))
		}
	}
}

func (m *model) Flush(*rapid.T) {
	m.c.good(cdb16(opSynchronize16, 0, 0, 0), nil)
	m.wrote(0, modelBlocks, true)
}

func (m *model) Crash(t *rapid.T) {
	m.disk.Crash(rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0)))
	for lba, durable := range m.durable {
		if !durable {
			copy(m.data[lba*m.sector:], m.a.good(read(uint64(lba), 1), nil))
		}
	}
}

func (m *model) Check(t *rapid.T) {
	same(t, m.a.good([]byte{opRead6, 4: modelBlocks}, nil), m.data)
}

func TestUnitMatchesModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		sector := rapid.SampledFrom([]int{512, 512, 512, 4096}).Draw(t, "sector")
		m := &model{sector: sector, data: make([]byte, modelBlocks*sector)}
		m.rig = newRig(t, int64(len(m.data)), UnitOptions{SectorSize: sector})
		t.Repeat(rapid.StateMachineActions(m))
	})
}

// Whatever is asked, the stored state must load again and give the same rights.
func TestAnyReservationHistoryCanBeRestored(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var stored []byte
		r := newRig(t, 4096, UnitOptions{Persist: func(state []byte) error { stored = state; return nil }})
		hosts := []host{r.a, r.a.via(2), r.b, r.c}
		key := rapid.Uint64Range(0, 2)
		t.Repeat(map[string]func(*rapid.T){"request": func(t *rapid.T) {
			h := hosts[rapid.IntRange(0, 3).Draw(t, "host")]
			own := key.Draw(t, "key")
			if registered := r.unit.persistent.find(h.id()); registered != nil {
				own = registered.key
			}
			cdb, list := prOut(rapid.ByteRange(0, outRegisterAndIgnore).Draw(t, "action"),
				reservationKind(rapid.ByteRange(1, 8).Draw(t, "kind")), own, key.Draw(t, "action key"))
			list[20] = rapid.SampledFrom([]byte{0, 0, 4}).Draw(t, "all ports")
			for h.do(testUnitReady, nil).Status != StatusGood {
			}
			h.do(cdb, list)
			next := h.at(newUnit(t, r.disk, UnitOptions{State: stored}))
			same(t, next.good(prIn(inFullStatus), nil), h.good(prIn(inFullStatus), nil))
			expect(t, next.do(read(0, 1), nil), h.do(read(0, 1), nil).failure())
		}})
	})
}
