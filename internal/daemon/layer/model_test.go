package layer

import (
	"bytes"
	"maps"
	"os"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/coop"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/layering"
)

// model is a volume beside the bytes that it and its snapshots should hold.
type model struct {
	*fixture
	top       catalog.Layer
	chain     *Chain
	term      uint64
	want      []byte
	snapshots map[string]bool
	// contents has what each sealed layer shows, also if nothing names it.
	contents map[string][]byte
	// loan is held from one check to the next, and must go on showing lent.
	loan backend.Loan
	lent []byte
}

func (m *model) open(versions []byte) {
	m.term++
	var err error
	m.chain, err = m.store.OpenWritable(m.cache, m.state.Chain(m.top.ID), int64(len(m.want)), coop.Options{}, Writer{Term: m.term, Versions: versions})
	must(m.t, err)
}

func (m *model) reopen(*rapid.T) {
	must(m.t, m.chain.Close())
	m.open(m.chain.EndTerm())
}

func (m *model) span(t *rapid.T) (part []byte, off int64) {
	first := 512 * rapid.IntRange(0, len(m.want)/512-1).Draw(t, "first")
	length := 512 * rapid.IntRange(1, 300).Draw(t, "sectors")
	return m.want[first:min(first+length, len(m.want))], int64(first)
}

func (m *model) write(t *rapid.T) {
	part, off := m.span(t)
	copy(part, bytes.Repeat([]byte{rapid.Byte().Draw(t, "byte")}, len(part)))
	must(t, m.chain.Write(part, off))
}

func (m *model) trim(t *rapid.T) {
	part, off := m.span(t)
	clear(part)
	must(t, m.chain.Trim(off, int64(len(part))))
}

func (m *model) grow(t *rapid.T) {
	m.want = append(m.want, make([]byte, 512*rapid.IntRange(1, 200).Draw(t, "sectors"))...)
	must(t, m.chain.Reserve(int64(len(m.want))))
	m.chain.SetSize(int64(len(m.want)))
}

func (m *model) snapshot(t *rapid.T) {
	must(t, m.chain.Close())
	m.chain.Seal()
	m.snapshots[m.top.ID], m.contents[m.top.ID], m.top.Size = true, slices.Clone(m.want), int64(len(m.want))
	m.top = m.overlay(m.seal(m.top), int64(len(m.want)))
	m.open(nil)
}

// absorb takes layers out from beneath the open one; all of them is a flatten.
func (m *model) absorb(t *rapid.T) {
	below := m.state.Chain(m.top.Parent)
	if len(below) == 0 {
		t.Skip("one layer")
	}
	depth := rapid.IntRange(1, len(below)).Draw(t, "depth")
	finish(t, m.chain.Absorbing(depth), func() {})
	parent := append(below, catalog.Layer{})[depth]
	must(t, m.chain.Rebase(parent))
	m.top.Parent = parent.ID
	m.put(m.top)
	m.reopen(t)
}

// finish runs a pass in small pieces, with between after each.
func finish(t *rapid.T, pass Pass, between func()) {
	for off := int64(0); off < pass.Size(); between() {
		part := pass
		part.size = min(pass.size, off+512*rapid.Int64Range(1, 600).Draw(t, "sectors"))
		next, _, err := part.Step(off, 2)
		must(t, err)
		off = next
	}
}

// merge writes a sealed layer in place, beneath readers that were opened before and meanwhile.
func (m *model) merge(t *rapid.T) {
	all := m.state.Chain(m.top.ID)
	if len(all) < 3 || !m.state.Upgraded() {
		t.Skip("nothing to merge")
	}
	all = all[rapid.IntRange(1, len(all)-2).Draw(t, "upper"):]
	way, target, other := rapid.SampledFrom([]layering.Way{layering.Up, layering.Down, layering.Thin}).Draw(t, "way"), all[1], all[0]
	if way == layering.Up {
		target, other = other, target
	}
	if !m.snapshots[all[0].ID] || slices.ContainsFunc(slices.Collect(maps.Values(m.state.Layers)), func(l catalog.Layer) bool { return l.Parent == all[1].ID && l.ID != all[0].ID }) {
		t.Skip("its upper layer was thinned, or it has another")
	}
	delete(m.snapshots, all[1].ID)
	m.state.Nodes["a"] = catalog.Node{Name: "a", Live: true}
	target.Merging, target.Merger, target.Fingerprint = true, catalog.Merger{Node: "a", With: other.ID}, "merging"
	m.put(target)
	var readers []*Chain
	check := func() {
		if len(readers) < 4 {
			reader, err := m.openSealed(m.newStore("b", nil), all[0], int(all[0].Size))
			must(t, err)
			readers = append(readers, reader)
		}
		for _, reader := range readers {
			expect(t, reader, m.contents[all[0].ID])
		}
		expect(t, m.chain, m.want)
	}
	check()
	w, err := m.store.OpenRework(m.cache, m.state.Chain(target.ID), coop.Options{Policy: "none"}, Writer{})
	must(t, err)
	end := layering.End{Parent: m.state.Layers[all[1].Parent], Way: way, Spare: catalog.NewID()}
	switch pair := readers[0].Pair(); way {
	case layering.Up:
		finish(t, w.Absorbing(), check)
	case layering.Down:
		must(t, w.Grow(pair.size))
		finish(t, w.Filling(pair), check)
	default:
		finish(t, w.Thinning(pair), check)
	}
	must(t, w.Rebase(end.Parent))
	end.Closed, err = w.Finish()
	must(t, err)
	check()
	for _, reader := range readers {
		must(t, reader.Close())
		reader.store.Close()
	}
	tx := catalog.Begin(m.state)
	tx.PutVolume(catalog.Volume{Name: "v", Top: m.top.ID})
	must(t, end.Apply(tx))
	m.state, m.top = tx.State, tx.Layers[m.top.ID]
	m.reopen(t)
}

func (m *model) check(t *rapid.T) {
	part, off := m.span(t)
	if got := make([]byte, len(part)); m.chain.ReadCached(got, off) && !bytes.Equal(got, part) {
		t.Fatalf("the cache has wrong bytes at %d", off)
	}
	if !bytes.Equal(bytes.Join(m.loan.AppendRange(nil, 0, len(m.lent)), nil), m.lent) {
		t.Fatal("a loan had wrong bytes, or they changed")
	}
	m.loan.Return()
	if m.lent = nil; m.chain.Lend(&m.loan, off, int64(len(part))) {
		m.lent = bytes.Clone(part)
	}
	run, mapped, err := m.chain.Mapped(off, int64(len(part)))
	must(t, err)
	if run < 1 || !mapped && !bytes.Equal(part[:run], make([]byte, run)) {
		t.Fatalf("%d bytes at %d are called a hole", run, off)
	}
	expect(t, m.chain, m.want)
}

func TestChainKeepsItsBytesThroughEveryChange(t *testing.T) {
	dir := t.TempDir()
	rapid.Check(t, func(t *rapid.T) {
		dir, err := os.MkdirTemp(dir, "")
		must(t, err)
		defer os.RemoveAll(dir)
		m := &model{fixture: newFixture(t, dir), snapshots: map[string]bool{}, contents: map[string][]byte{}}
		defer m.close()
		m.top, m.want = m.raw()
		m.state.Format = rapid.SampledFrom([]int{1, 2, 2}).Draw(t, "format") // the second has subclusters
		m.open(nil)
		defer func() {
			m.loan.Return()
			must(t, m.chain.Close())
			m.chain.Forget()
		}()
		t.Repeat(map[string]func(*rapid.T){
			"write": m.write, "write again": m.write, "trim": m.trim, "grow": m.grow, "reopen": m.reopen,
			"snapshot": m.snapshot, "snapshot again": m.snapshot, "absorb": m.absorb, "merge": m.merge, "": m.check,
		})
		for _, id := range slices.Sorted(maps.Keys(m.snapshots)) {
			chain, err := m.openSealed(m.store, m.state.Layers[id], len(m.contents[id]))
			must(t, err)
			expect(t, chain, m.contents[id])
			must(t, chain.Close())
		}
	})
}
