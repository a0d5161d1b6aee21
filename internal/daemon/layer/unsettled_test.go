package layer

import (
	"bytes"
	"errors"
	"os"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/coop"
	"github.com/cardd/cardd/internal/core/catalog"
)

// takeover is a volume whose former owner still writes to the layer beneath its top.
type takeover struct {
	*model
	former *Chain
	// newer marks the sectors that the new owner has written.
	newer []bool
}

func (m *takeover) change(t *rapid.T) {
	part, off := m.span(t)
	if rapid.Bool().Draw(t, "trim") {
		clear(part)
		must(t, m.chain.Trim(off, int64(len(part))))
	} else {
		copy(part, bytes.Repeat([]byte{rapid.Byte().Draw(t, "byte")}, len(part)))
		must(t, m.chain.Write(part, off))
	}
	for i := range len(part) / 512 {
		m.newer[int(off)/512+i] = true
	}
}

// lateWrite may show or not, but never over a newer write.
func (m *takeover) lateWrite(t *rapid.T) {
	part, off := m.span(t)
	must(t, m.former.Write(bytes.Repeat([]byte{0xEE}, len(part)), off))
	m.observe(t)
}

func (m *takeover) observe(t *rapid.T) {
	got := make([]byte, len(m.want))
	must(t, m.chain.Read(got, 0))
	for i, sector := range slices.Collect(slices.Chunk(got, 512)) {
		want := m.want[i*512:][:512]
		if !bytes.Equal(sector, want) && (m.newer[i] || bytes.Count(sector, []byte{0xEE}) != 512) {
			t.Fatalf("sector %d has %#x, want %#x", i, sector[0], want[0])
		}
		copy(want, sector)
	}
}

func TestALateWriteNeverShowsOverANewerOneAndTheVolumeReturns(t *testing.T) {
	dir := t.TempDir()
	rapid.Check(t, func(t *rapid.T) {
		dir, err := os.MkdirTemp(dir, "")
		must(t, err)
		defer os.RemoveAll(dir)
		m := &takeover{model: &model{fixture: newFixture(t, dir), snapshots: map[string]bool{}, contents: map[string][]byte{}}, newer: make([]bool, baseSize/512)}
		defer m.close()
		m.top, m.want = m.raw()
		m.state.Format = rapid.SampledFrom([]int{1, 2, 2}).Draw(t, "format")
		m.open(nil)
		m.trim(t)
		if rapid.Bool().Draw(t, "qcow2") {
			m.snapshot(t)
			m.write(t)
		}
		base := m.top
		base.Unsettled, m.former = true, m.chain
		m.top = m.overlay(m.put(base), baseSize)
		m.open(nil)
		for range rapid.IntRange(0, 12).Draw(t, "steps") {
			rapid.SampledFrom([]func(*rapid.T){m.change, m.lateWrite}).Draw(t, "step")(t)
		}
		for _, chain := range []*Chain{m.former, m.chain} {
			must(t, chain.Close())
			chain.Forget()
		}

		m.chain, err = m.store.OpenWritable(m.cache, m.state.Chain(m.top.ID), baseSize, coop.Options{}, Writer{Term: 9, Reclaim: true})
		must(t, err)
		m.observe(t)
		pass := m.chain.BeginLowering()
		for off := int64(0); off < baseSize; {
			m.change(t)
			off, _, err = pass.Step(off, 2)
			must(t, err)
		}
		m.change(t)
		must(t, m.chain.FinishLowering())
		must(t, m.chain.Close())
		m.chain.Forget()

		base.Unsettled = false
		m.state.Layers[m.top.ID] = catalog.Layer{}
		m.top = m.put(base)
		m.open(nil)
		expect(t, m.chain, m.want)
		must(t, m.chain.Close())
		m.chain.Forget()
	})
}

func TestAContestedFileCountsAsLocked(t *testing.T) {
	f := testFixture(t)
	top, _ := f.raw()
	writer := Writer{Fence: true, Contested: func(layer string) bool { return layer == top.ID }}
	if _, err := f.store.OpenWritable(f.cache, []catalog.Layer{top}, baseSize, coop.Options{}, writer); !errors.Is(err, backend.ErrHeldByCluster) {
		t.Errorf("the open gave %v", err)
	}
}
