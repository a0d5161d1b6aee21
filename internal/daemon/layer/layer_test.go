package layer

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"
	"go.uber.org/zap"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/coop"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/pool"
	"github.com/cardd/cardd/internal/daemon/transfer"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.checks", "25") // each one syncs many files
	goleak.VerifyTestMain(m)
}

const baseSize = 512 << 10

// fataler is a testing.T or a rapid.T.
type fataler interface {
	Helper()
	Fatalf(format string, args ...any)
}

func must(t fataler, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

// fixture is a node's store and cache, over a catalog that the test edits.
type fixture struct {
	t     fataler
	dir   string
	state *catalog.State
	store *Store
	cache *coop.Cache
}

func newFixture(t fataler, dir string) *fixture {
	f := &fixture{t: t, dir: dir, state: catalog.Empty()}
	f.store = f.newStore("a", nil)
	var err error
	f.cache, err = coop.New(coop.Config{Node: "a", Memory: 1 << 20})
	must(t, err)
	return f
}

func testFixture(t *testing.T) *fixture {
	f := newFixture(t, t.TempDir())
	t.Cleanup(f.close)
	return f
}

func (f *fixture) newStore(node string, peers Caller) *Store {
	return NewStore(node, func() *catalog.State { return f.state }, peers, zap.NewNop())
}

func (f *fixture) close() {
	f.store.Close()
	must(f.t, f.cache.Close())
	if len(f.store.open) > 0 {
		f.t.Fatalf("%d layers are still held", len(f.store.open))
	}
}

func (f *fixture) put(record catalog.Layer) catalog.Layer {
	f.state.Layers[record.ID] = record
	return record
}

func (f *fixture) named(record catalog.Layer) catalog.Layer {
	named, _ := f.store.Pool.Name("v", record, catalog.Layer{Backend: filepath.Join(f.dir, "neighbour")}) // only a device can fail
	return named
}

// raw makes an open raw layer with no zero byte.
func (f *fixture) raw() (catalog.Layer, []byte) {
	record, data := catalog.Layer{ID: catalog.NewID(), Format: catalog.Raw}, make([]byte, baseSize)
	for i := range data {
		data[i] = byte(1 + i%251)
	}
	record = f.named(record)
	must(f.t, os.WriteFile(record.Backend, data, 0o600))
	return f.put(record), data
}

func (f *fixture) overlay(parent catalog.Layer, size int64) catalog.Layer {
	record := catalog.Layer{ID: catalog.NewID(), Format: catalog.Qcow2, Parent: parent.ID}
	record = f.named(record)
	must(f.t, f.store.Pool.Create(catalog.Layer{Backend: record.Backend, Format: record.Format, Size: size}, parent))
	return f.put(record)
}

func (f *fixture) seal(record catalog.Layer) catalog.Layer {
	var err error
	record.Fingerprint, err = pool.Fingerprint(record.Backend)
	must(f.t, err)
	record.Sealed = true
	return f.put(record)
}

func (f *fixture) sealedBase() (catalog.Layer, []byte) {
	record, data := f.raw()
	return f.seal(record), data
}

func (f *fixture) openSealed(store *Store, top catalog.Layer, size int) (*Chain, error) {
	return store.OpenSealed(f.cache, f.state.Chain(top.ID), int64(size), coop.Options{Policy: "none"})
}

func expect(t fataler, disk transfer.Readable, want []byte) {
	t.Helper()
	got := bytes.Repeat([]byte{0xee}, int(disk.Size()))
	must(t, disk.Read(got, 0))
	if !bytes.Equal(got, want) {
		t.Fatalf("the disk's %d bytes differ from the %d expected", len(got), len(want))
	}
}

func TestReplacedLayerIsRefusedUnlessMerging(t *testing.T) {
	f := testFixture(t)
	base, _ := f.sealedBase()
	must(t, os.Chtimes(base.Backend, time.Time{}, time.Unix(1, 0)))
	if _, err := f.openSealed(f.store, base, baseSize); !errors.Is(err, ErrReplaced) {
		t.Errorf("opening gave %v", err)
	}
	if err := f.store.Probe(f.state.Chain(base.ID)); !errors.Is(err, ErrReplaced) {
		t.Errorf("probing gave %v", err)
	}
	base.Merging = true
	must(t, f.store.Probe([]catalog.Layer{base}))
}

func TestOpenLayerIsFencedAndMustBeWhole(t *testing.T) {
	f := testFixture(t)
	top, _ := f.raw()
	open := func(size int64) (*Chain, error) {
		return f.store.OpenWritable(f.cache, []catalog.Layer{top}, size, coop.Options{}, Writer{Term: 1, Fence: true})
	}
	if _, err := open(baseSize + 512); err == nil || !strings.Contains(err.Error(), "truncated") {
		t.Errorf("a short file gave %v", err)
	}
	first, err := open(baseSize)
	must(t, err)
	if _, err := open(baseSize); !errors.Is(err, backend.ErrFenced) {
		t.Errorf("a second writer got %v", err)
	}
	must(t, first.Close())
	first.Forget()
}

func TestSealedLayerIsSharedUntilDistrustedOrIdle(t *testing.T) {
	f := testFixture(t)
	base, data := f.sealedBase()
	open := func() *Chain {
		chain, err := f.openSealed(f.store, base, baseSize)
		must(t, err)
		return chain
	}
	first, second := open(), open()
	if first.sealed != second.sealed {
		t.Error("the layer was opened twice")
	}
	if err := first.Write(data[:512], 0); !errors.Is(err, backend.ErrReadOnly) {
		t.Errorf("a write gave %v", err)
	}
	_ = first.sealed.guard().blame(errors.New("a bad handle"))
	third := open()
	if third.sealed == first.sealed {
		t.Error("a distrusted handle was used again")
	}
	must(t, first.Close())
	for range idleSweeps + 1 {
		f.store.Sweep()
	}
	for _, chain := range []*Chain{second, third} {
		expect(t, chain, data)
		must(t, chain.Close())
	}
	for range idleSweeps + 1 {
		if len(f.store.open) != 1 {
			t.Fatal("the layer closed too soon")
		}
		f.store.Sweep()
	}
	if len(f.store.open) != 0 {
		t.Error("the idle layer stayed open")
	}
}

func TestPeersCannotReadAnOpenQcow2Layer(t *testing.T) {
	f := testFixture(t)
	base, _ := f.sealedBase()
	for _, id := range []string{f.overlay(base, baseSize).ID, catalog.NewID()} {
		if _, _, err := f.store.Source(catalog.IDBytes(id)); !errors.Is(err, backend.ErrUnavailable) {
			t.Errorf("layer %s gave %v", id, err)
		}
	}
	_, release, err := f.store.Source(catalog.IDBytes(base.ID))
	must(t, err)
	release()
}

type direct struct{ *Store }

func (d direct) Call(ctx context.Context, _ string, request, reply []byte) ([]byte, error) {
	return d.Serve(ctx, "b", request, reply)
}

func TestLayerIsReadThroughItsDiskNode(t *testing.T) {
	f := testFixture(t)
	base, data := f.sealedBase()
	base.DiskNode = "a"
	f.put(base)
	other := f.newStore("b", direct{f.store})
	defer other.Close()
	chain, err := f.openSealed(other, base, baseSize)
	must(t, err)
	defer chain.Close()
	expect(t, chain, data)

	// A merge puts another file in the layer's place, and the old tables do not fit that.
	must(t, os.Chtimes(base.Backend, time.Time{}, time.Unix(1, 0)))
	f.seal(base)
	if err := chain.Read(make([]byte, 512), 0); !errors.Is(err, backend.ErrUnavailable) || chain.Trouble() == nil {
		t.Errorf("after the merge, a read gave %v and a check %v", err, chain.Trouble())
	}
}

func FuzzServe(fuzz *testing.F) {
	f := newFixture(fuzz, fuzz.TempDir())
	fuzz.Cleanup(f.close)
	base, data := f.sealedBase()
	id := catalog.IDBytes(base.ID)
	for _, seed := range [][2]uint64{{0, 0}, {5, 700}, {baseSize - 1, 2}, {1 << 63, 1}, {0, remoteReadMax + 1}} {
		fuzz.Add(be.AppendUint32(be.AppendUint64(nil, seed[0]), uint32(seed[1])))
	}
	fuzz.Add([]byte{1})
	fuzz.Fuzz(func(t *testing.T, request []byte) {
		reply, err := f.store.Serve(t.Context(), "b", slices.Concat(id[:], request), nil)
		if err == nil && !bytes.Equal(reply[remoteReplyHead:], data[be.Uint64(request):][:be.Uint32(request[8:])]) {
			t.Errorf("wrong bytes for request %x", request)
		}
	})
}

func TestCopyReadsTheSameOrLeavesNothing(t *testing.T) {
	f := testFixture(t)
	base, data := f.sealedBase()
	data = append(data, make([]byte, baseSize)...)
	source, err := f.openSealed(f.store, f.seal(f.overlay(base, 2*baseSize)), len(data))
	must(t, err)
	defer source.Close()
	for _, format := range []string{catalog.Raw, catalog.Qcow2} {
		path := filepath.Join(f.dir, "copy."+format)
		if err := f.store.WriteCopy(path, format, source, func(_, _ int64) error { return context.Canceled }); !errors.Is(err, context.Canceled) {
			t.Errorf("a cancelled copy gave %v", err)
		}
		must(t, f.store.WriteCopy(path, format, source, func(_, _ int64) error { return nil }))
		if err := f.store.WriteCopy(path, format, source, nil); !errors.Is(err, fs.ErrExist) {
			t.Errorf("a copy over a file gave %v", err)
		}
		copied, err := f.openSealed(f.store, f.seal(catalog.Layer{ID: catalog.NewID(), Backend: path, Format: format}), len(data))
		must(t, err)
		expect(t, copied, data)
		must(t, copied.Close())
	}
}
