package device

import (
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
)

var seeds = flag.Uint64("seeds", 1, "how many histories to try")

const (
	cells    = 12
	fileSize = (cells + 1) * mib
)

// model knows what one sector in each extent of each layer may hold.
type model struct {
	mu     sync.Mutex
	layers map[string]*modelled
	next   uint64
}

type modelled struct {
	catalog.Layer
	// may has the values of each cell since its last flush, and sure says that the last one is there now.
	may  [cells][]uint64
	sure [cells]bool
}

func cellOffset(cell int) int64 { return int64(cell+1)*mib + 512 }

func (l *modelled) flushed() {
	for cell, values := range l.may {
		if l.sure[cell] {
			l.may[cell] = values[len(values)-1:]
		}
	}
}

func (m *model) clone() map[string]modelled {
	layers := map[string]modelled{}
	for id, l := range m.layers {
		layers[id] = *l
	}
	return layers
}

func (m *model) edit(change func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	change()
}

// Any other roll uses a layer.
const removing, merging, describing, waiting, rolls = 0, 1, 2, 3, 30

// step does one random thing to the pool. Any of its calls may fail.
func (m *model) step(n *node, rng *rand.Rand, roll int, open map[string]*file) error {
	ids := slices.Sorted(maps.Keys(m.layers))
	if len(ids) < 2 {
		return m.create(n)
	}
	l := m.layers[ids[rng.IntN(len(ids))]]
	closeIt := func() {
		if f := open[l.ID]; f != nil {
			_ = f.Close()
			delete(open, l.ID)
		}
	}
	switch roll {
	case removing:
		closeIt()
		m.edit(func() { delete(m.layers, l.ID) })
		for n.Remove(addressOf(l.Layer)) != nil {
		}
		n.w.surely(func(tx *catalog.Tx) { tx.DeleteLayer(l.ID) })
		return nil
	case describing:
		return n.Describe([]byte("description"))
	case waiting:
		time.Sleep(2 * time.Second)
		return nil
	}
	if open[l.ID] == nil {
		f, err := n.openLayer(l.ID, addressOf(l.Layer), backend.Options{Fence: true})
		if err != nil {
			return err
		}
		open[l.ID] = f
	}
	if roll == merging {
		_, err := open[l.ID].BeginMerge()
		return errors.Join(err, m.use(open[l.ID], l, rng), open[l.ID].EndMerge())
	}
	return m.use(open[l.ID], l, rng)
}

func (m *model) create(n *node) error {
	layer, err := n.draft()
	if err == nil {
		err = sizeUp(n, layer)
	}
	if err == nil {
		err = n.enter(layer)
	}
	if _, entered := n.State().Layers[layer.ID]; entered {
		l := &modelled{Layer: layer}
		for cell := range cells {
			l.may[cell], l.sure[cell] = []uint64{0}, true
		}
		m.edit(func() { m.layers[layer.ID] = l })
	} else if layer.Backend != "" {
		n.Keep(addressOf(layer))()
	}
	return err
}

func sizeUp(n *node, layer catalog.Layer) error {
	f, err := n.openLayer(layer.ID, addressOf(layer), backend.Options{})
	if err != nil {
		return err
	}
	defer f.Close()
	return f.Grow(fileSize)
}

func (m *model) use(f *file, l *modelled, rng *rand.Rand) (err error) {
	cell := rng.IntN(cells)
	change := func(value uint64, do func() error) error {
		m.edit(func() { l.may[cell], l.sure[cell] = append(slices.Clip(l.may[cell]), value), false })
		err := do()
		m.edit(func() { l.sure[cell] = err == nil })
		return err
	}
	switch rng.IntN(8) {
	case 0:
		if err = f.Flush(); err == nil {
			m.edit(l.flushed)
		}
		return err
	case 1:
		return f.Tidy()
	case 2, 3:
		return change(0, func() error { return f.Trim(int64(cell+1)*mib, mib>>rng.IntN(2)) })
	}
	m.next++
	sector := make([]byte, 512)
	binary.LittleEndian.PutUint64(sector, m.next)
	return change(m.next, func() error { return f.Write(sector, cellOffset(cell)) })
}

func verify(t *testing.T, n *node, layers map[string]modelled, crashed bool) {
	t.Helper()
	for _, l := range layers {
		r := n.reader(l.Layer)
		for cell, may := range l.may {
			if l.sure[cell] && !crashed {
				may = may[len(may)-1:]
			}
			sector := make([]byte, 512)
			if must(t, r.Read(sector, cellOffset(cell))); !slices.Contains(may, binary.LittleEndian.Uint64(sector)) {
				t.Fatalf("cell %d of %s has %d, and not one of %v", cell, l.Name, binary.LittleEndian.Uint64(sector), may)
			}
		}
		must(t, r.Close())
	}
}

func TestAPowerCutAtAnyWriteLeavesThePoolWhole(t *testing.T) {
	for seed := range *seeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			inWorld(t, 64*mib, func(t *testing.T, w *world) { cutAtEveryWrite(t, w, seed) })
		})
	}
}

func cutAtEveryWrite(t *testing.T, w *world, seed uint64) {
	type cut struct {
		*world
		layers map[string]modelled
	}
	var cuts []cut
	var cutting sync.Mutex
	m, rng, tears, open := &model{layers: map[string]*modelled{}}, rand.New(rand.NewPCG(seed, 0)), rand.New(rand.NewPCG(seed, 1)), map[string]*file{}
	a := w.boot("a")
	a.hook.Store(new(func(do func() error) error {
		cutting.Lock()
		defer cutting.Unlock()
		err := do()
		c := cut{world: &world{t: t}}
		c.disk.Store(w.disk.Load().Clone())
		c.disk.Load().Crash(tears)
		// The catalog is durable at once, and so comes last. A deletion changes only it and the model, so those are of one instant.
		m.edit(func() {
			c.layers = m.clone()
			c.state.Store(w.state.Load())
		})
		cuts = append(cuts, c)
		return err
	}))
	// Every history has a merge and a deletion, each of a layer with data.
	for _, roll := range []int{merging, removing, describing} {
		for range 14 {
			must(t, m.step(a, rng, rng.IntN(rolls), open))
		}
		must(t, m.step(a, rng, roll, open))
	}
	time.Sleep(3 * time.Second)
	w.stop()
	for _, c := range cuts {
		n := c.boot("a")
		// What was being deleted goes on being deleted.
		for id, layer := range c.state.Load().Layers {
			if _, kept := c.layers[id]; !kept {
				n.remove(layer)
			}
		}
		n.mustBeSound()
		// Whatever is free is now written, so that a layer which has lost an extent shows it.
		fill(t, n.writer(n.create(), 1<<30), 0xee)
		verify(t, n, c.layers, true)
		c.stop()
	}
	t.Log(len(cuts), "cuts")
}

func TestFailedCallsLoseNothingAndLeakNothing(t *testing.T) {
	for seed := range 3 * *seeds {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			inWorld(t, 96*mib, func(t *testing.T, w *world) { failAtRandom(t, w, seed) })
		})
	}
}

func failAtRandom(t *testing.T, w *world, seed uint64) {
	var rolling sync.Mutex
	faults, errFlaky := rand.New(rand.NewPCG(seed, 1)), errors.New("a passing fault")
	roll := func() (made bool, err error) {
		rolling.Lock()
		defer rolling.Unlock()
		if faults != nil && faults.IntN(25) == 0 {
			return faults.IntN(2) == 0, errFlaky
		}
		return true, nil
	}
	a, b := w.boot("a"), w.boot("b")
	rest()
	w.mu.Lock()
	w.doubt = roll
	w.mu.Unlock()
	for _, n := range []*node{a, b} {
		n.hook.Store(new(func(do func() error) error {
			made, err := roll()
			if made {
				err = errors.Join(err, do())
			}
			return err
		}))
	}
	m, rng, open := &model{layers: map[string]*modelled{}}, rand.New(rand.NewPCG(seed, 0)), map[string]*file{}
	closeAll := func() {
		for id, f := range open {
			must(t, f.Close())
			delete(open, id)
		}
	}
	for i := range 600 {
		if i%50 == 0 {
			closeAll()
			a, b = b, a
			verify(t, a, m.clone(), false)
		}
		if i%120 == 0 {
			rest()
		}
		_ = m.step(a, rng, rng.IntN(rolls), open)
	}
	rolling.Lock()
	faults = nil
	rolling.Unlock()
	closeAll()
	b.mustBeSound()
	a.mustBeSound()
	fill(t, a.writer(a.create(), 1<<30), 0xee)
	verify(t, a, m.clone(), false)
}
