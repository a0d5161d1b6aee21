package device

import (
	"bytes"
	"context"
	"errors"
	"math"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/extents"
	"github.com/cardd/cardd/internal/leaf/wake"
	"github.com/cardd/cardd/internal/testkit/memdisk"
)

const mib, grace = 1 << 20, 3 * time.Second

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// world is a catalog and a device. Its tests run on synctest's clock.
type world struct {
	t    *testing.T
	disk atomic.Pointer[memdisk.Disk]

	mu      sync.Mutex
	state   atomic.Pointer[catalog.State]
	changed wake.Signal
	// doubt, if not nil, may make a change fail although it was made, or was not.
	doubt func() (made bool, err error)
	nodes []*node
}

func inWorld(t *testing.T, size int64, test func(*testing.T, *world)) {
	synctest.Test(t, func(t *testing.T) {
		disk := memdisk.New(size)
		_, err := format(disk, "lun", false)
		must(t, err)
		test(t, worldOn(t, disk, newCatalog("ours")))
	})
}

func newCatalog(cluster string) *catalog.State {
	state := catalog.Empty()
	state.ClusterID, state.Format = cluster, catalog.NewestFormat
	return state
}

func worldOn(t *testing.T, disk *memdisk.Disk, state *catalog.State) *world {
	w := &world{t: t}
	w.disk.Store(disk)
	w.state.Store(state)
	t.Cleanup(w.stop)
	return w
}

func (w *world) stop() {
	for _, n := range w.nodes {
		_ = n.Close()
	}
	w.nodes = nil
	time.Sleep(time.Minute) // for the calls that wait on a timer
}

func (w *world) change(change func(*catalog.Tx) error) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	tx := catalog.Begin(w.state.Load())
	if err := change(tx); err != nil || tx.Change().Empty() {
		return err
	}
	made, err := true, error(nil)
	if w.doubt != nil {
		made, err = w.doubt()
	}
	if made {
		next, _ := w.state.Load().Apply(tx.Change())
		w.state.Store(next)
		w.changed.Fire()
	}
	return err
}

// surely makes a change that no doubt touches.
func (w *world) surely(change func(*catalog.Tx)) {
	for w.change(func(tx *catalog.Tx) error { change(tx); return nil }) != nil {
	}
}

// node is one life of a node.
type node struct {
	*Device
	w     *world
	epoch uint64
	dead  atomic.Bool
	// hook, if not nil, comes before each change to the disk, and may fail it before or after.
	hook atomic.Pointer[func(do func() error) error]
}

var errDead = unavailable("the node is dead")

func (n *node) State() *catalog.State    { return n.w.state.Load() }
func (n *node) Changed() <-chan struct{} { return n.w.changed.Next() }
func (n *node) Sync(ctx context.Context) error {
	return n.Update(ctx, func(*catalog.Tx) error { return nil })
}

func (n *node) Update(_ context.Context, change func(*catalog.Tx) error) error {
	if n.dead.Load() {
		return errDead
	}
	return n.w.change(change)
}

func (n *node) Lease() (uint64, time.Duration) {
	if n.dead.Load() {
		return 0, 0
	}
	return n.epoch, math.MaxInt64
}

func (n *node) ArmFor(uint64) (func(), error) {
	if n.dead.Load() {
		return nil, errDead
	}
	return func() {}, nil
}

// kill ends the node with no last word, and then its lease.
func (n *node) kill() {
	n.dead.Store(true)
	n.w.surely(func(tx *catalog.Tx) {
		record := tx.Nodes[n.node]
		record.Live = false
		tx.PutNode(record)
	})
}

type handle struct {
	*memdisk.Disk
	n                 *node
	closed, unflushed atomic.Bool
}

func (h *handle) change(do func() error) error {
	if h.n.dead.Load() || h.closed.Load() {
		return errDead
	}
	if hook := h.n.hook.Load(); hook != nil {
		return (*hook)(do)
	}
	return do()
}

func (h *handle) Write(p []byte, off int64) error {
	h.unflushed.Store(true)
	return h.change(func() error { return h.Disk.Write(p, off) })
}
func (h *handle) Trim(off, n int64) error {
	return h.change(func() error { return h.Disk.Trim(off, n) })
}
func (h *handle) Flush() error               { h.unflushed.Store(false); return h.change(h.Disk.Flush) }
func (h *handle) Unsettled() bool            { return h.unflushed.Load() }
func (h *handle) Discard(int64, int64) error { return nil } // as on an array that keeps the bytes
func (h *handle) Grow(int64) error           { return backend.ErrNoSpace }
func (h *handle) Ping() error                { return nil }
func (h *handle) Check() error               { return nil }
func (h *handle) Close() error               { h.closed.Store(true); return nil }

func (w *world) boot(name string) *node {
	n := &node{Device: Offline("lun"), w: w}
	w.surely(func(tx *catalog.Tx) {
		n.epoch = tx.Revision + 1
		tx.PutNode(catalog.Node{Name: name, Port: uint16(name[0]), Epoch: n.epoch, Live: true})
	})
	n.timing.grace = grace
	began := time.Now()
	n.now = func() time.Duration { return time.Since(began) + time.Hour }
	n.open = func(backend.Options) (backend.Disk, error) { return &handle{Disk: w.disk.Load(), n: n}, nil }
	n.start(name, n, zap.NewNop())
	w.nodes = append(w.nodes, n)
	return n
}

func addressOf(layer catalog.Layer) extents.Address {
	a, _ := extents.Parse(layer.Backend)
	return a
}

// draft makes a layer that the catalog does not have.
func (n *node) draft() (catalog.Layer, error) {
	layer, err := n.Name("v", catalog.Layer{ID: catalog.NewID()})
	if err != nil {
		return layer, err
	}
	return layer, n.Create(addressOf(layer), backend.ImageInfo{Size: 1 << 30}, false)
}

func (n *node) enter(layer catalog.Layer) error {
	return n.Update(context.Background(), func(tx *catalog.Tx) error {
		tx.PutLayer(layer)
		return extents.CheckNew(tx.State, layer)
	})
}

func (n *node) create() catalog.Layer {
	n.w.t.Helper()
	layer, err := n.draft()
	must(n.w.t, err)
	must(n.w.t, n.enter(layer))
	return layer
}

func (n *node) writer(layer catalog.Layer, size int64) *file {
	n.w.t.Helper()
	f, err := n.openLayer(layer.ID, addressOf(layer), backend.Options{Fence: true})
	must(n.w.t, err)
	must(n.w.t, f.Grow(size))
	return f
}

func (n *node) reader(layer catalog.Layer) *file {
	n.w.t.Helper()
	f, err := n.openFile(addressOf(layer), nil)
	must(n.w.t, err)
	return f
}

func (n *node) remove(layer catalog.Layer) {
	n.w.t.Helper()
	must(n.w.t, n.Remove(addressOf(layer)))
	n.w.surely(func(tx *catalog.Tx) { tx.DeleteLayer(layer.ID) })
}

// rest lets every chore come to its end.
func rest() { time.Sleep(3 * grace) }

func (n *node) free() int64 {
	n.w.t.Helper()
	_, free, _, err := n.Space()
	must(n.w.t, err)
	return free
}

func (w *world) layerNames() map[string]bool {
	names := map[string]bool{}
	for _, layer := range w.state.Load().Layers {
		names[layer.Name] = true
	}
	return names
}

// mustBeSound also demands that nothing is left in doubt.
func (n *node) mustBeSound() {
	n.w.t.Helper()
	rest()
	found, err := n.Check(context.Background(), n.w.layerNames)
	if err != nil || len(found.Problems) > 0 || found.Leaked > 0 {
		n.w.t.Fatalf("%+v: %v", found, err)
	}
	s, err := n.current()
	must(n.w.t, err)
	ledger, hand, err := s.ledger(n.State())
	must(n.w.t, err)
	if len(ledger.Doomed)+len(ledger.EndedHands(n.State())) > 0 || !s.strays(hand).Empty() {
		n.w.t.Fatalf("left over: %+v, with the hand %+v", ledger, hand)
	}
}

func filled(b byte, n int) []byte { return bytes.Repeat([]byte{b}, n) }

func mustHold(t *testing.T, f *file, off int64, want []byte) {
	t.Helper()
	got := make([]byte, len(want))
	if must(t, f.Read(got, off)); !bytes.Equal(got, want) {
		t.Fatalf("%s has other bytes at %d", f.address.Name, off)
	}
}

// fill writes a sector to each extent from 1 on, until the pool is full.
func fill(t *testing.T, f *file, b byte) (extentsWritten int64) {
	t.Helper()
	for n := int64(1); ; n++ {
		if err := f.Write(filled(b, 512), n*mib+4096); errors.Is(err, backend.ErrNoSpace) {
			must(t, f.Flush())
			return n - 1
		} else if err != nil {
			t.Fatal(err)
		}
	}
}
