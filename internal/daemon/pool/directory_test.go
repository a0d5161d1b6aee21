package pool

import (
	"errors"
	"io/fs"
	"os"
	"slices"
	"strings"
	"testing"

	"go.uber.org/zap"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func withOneLayer(t *testing.T) (*Directory, *catalog.State, catalog.Layer) {
	state := catalog.Empty()
	state.ClusterID = "ours"
	d := NewDirectory("a", func() *catalog.State { return state }, zap.NewNop())
	d.SetPath(t.TempDir())
	record := d.name("v", catalog.Layer{ID: catalog.NewID(), Format: catalog.Raw, Size: 4096}, catalog.Layer{})
	must(t, d.Create(record, catalog.Layer{}))
	state.Layers[record.ID] = record
	return d, state, record
}

func TestTheLifeOfALayer(t *testing.T) {
	d, _, layer := withOneLayer(t)
	var p Pool = &Router{Directory: d}
	if err := p.Create(layer, catalog.Layer{}); !errors.Is(err, fs.ErrExist) {
		t.Fatalf("created twice: %v", err)
	}
	grown, err := p.Open(layer, backend.Options{})
	must(t, err)
	must(t, errors.Join(grown.(backend.Grower).Grow(8192), grown.Close()))
	reopened, err := p.Open(layer, backend.Options{ReadOnly: true})
	must(t, err)
	defer reopened.Close()
	if found := d.List([]catalog.Layer{layer}); reopened.Size() != 8192 || !slices.Equal(found, []catalog.Layer{layer}) {
		t.Fatalf("the layer has %d bytes, and the pool has %v", reopened.Size(), found)
	}
	must(t, errors.Join(p.Remove(layer), p.Remove(layer)))
	if p.Exists(layer) {
		t.Fatal("it outlives its removal")
	}
}

func TestPoolOfAnEarlierReleaseIsEnrolledOnlyWithItsLayers(t *testing.T) {
	d, _, record := withOneLayer(t)
	must(t, os.Rename(record.Backend, record.Backend+".away"))
	if _, err := d.Check(); errors.Is(err, ErrNew) || !errors.Is(err, backend.ErrUnavailable) {
		t.Errorf("without its layers: %v", err)
	}
	must(t, os.Rename(record.Backend+".away", record.Backend))
	if _, err := d.Check(); !errors.Is(err, ErrNew) {
		t.Errorf("with its layers: %v", err)
	}
}

func TestPoolThatLostItsIDGetsItBack(t *testing.T) {
	d, state, record := withOneLayer(t)
	pool, err := d.Label()
	must(t, err)
	tx := catalog.Begin(state)
	tx.PutPool(pool.ID, pool.Dir)
	record = pool.Adopt(record)
	tx.PutLayer(record)
	*state = *tx.State
	for _, spoil := range []func(string) error{os.Remove, func(path string) error { return os.Truncate(path, 40) }} {
		must(t, spoil(labelPath(d.Path())))
		if _, err := d.Locate(record); !errors.Is(err, backend.ErrUnavailable) {
			t.Errorf("a layer of a pool without an ID: %v", err)
		}
		if again, err := d.Label(); again != pool || err != nil {
			t.Errorf("got %v, %v; want %v", again, err, pool)
		}
	}
}

func TestNoteOfTheFirstVersionIsRead(t *testing.T) {
	var got label
	stored := "cardd 1 2a420c13\n{\"pool\":\"p\",\"cluster\":\"c\"}\n"
	if err := decodeNote([]byte(stored), &got); err != nil || got.Pool != "p" || got.Cluster != "c" {
		t.Errorf("got %+v, %v", got, err)
	}
	if err := decodeNote([]byte(strings.Replace(stored, `"p"`, `"q"`, 1)), &got); !errors.Is(err, ErrDamagedNote) {
		t.Errorf("a changed byte: %v", err)
	}
	if err := decodeNote([]byte(strings.Replace(stored, " 1 ", " 2 ", 1)), &got); err == nil || !strings.Contains(err.Error(), "newer") {
		t.Errorf("a later version: %v", err)
	}
}

func FuzzNote(f *testing.F) {
	f.Add(encodeNote(Claim{Cluster: "c", Stamp: catalog.Stamp{Mark: 3}}))
	f.Add([]byte("cardd 1 0\n"))
	f.Fuzz(func(t *testing.T, encoded []byte) {
		var first, second Claim
		if decodeNote(encoded, &first) != nil {
			return
		}
		if err := decodeNote(encodeNote(first), &second); err != nil || first != second {
			t.Errorf("%+v came back as %+v, %v", first, second, err)
		}
	})
}
