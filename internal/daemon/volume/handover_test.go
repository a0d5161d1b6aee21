package volume

import (
	"bytes"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/layer"
)

const handoverFixture = "../../../tests/fixtures/v1/handover"

func sampleHandover() *handover {
	return &handover{
		Format: 1, Term: 8, Top: "000102030405060708090a0b0c0d0e0f", Fingerprint: "print", Versions: []byte{1, 2, 3},
		Unit: []byte{4, 5}, Senders: map[string]uint64{"a": 6, "b": 7}, Tenure: tenure{Used: true, Dwell: 5 * time.Second},
		WatchesPorts: true, PortsChanged: true,
	}
}

func TestStoredHandoverOpens(t *testing.T) {
	stored, err := os.ReadFile(handoverFixture)
	if err != nil {
		t.Fatal(err)
	}
	if got, err := decodeHandover(stored); err != nil || !reflect.DeepEqual(got, sampleHandover()) {
		t.Errorf("got %+v, %v", got, err)
	}
	if !bytes.Equal(sampleHandover().encode(), stored) {
		t.Error("the encoding has changed; give it a new format number and fixture")
	}
	for i := range stored {
		damaged := bytes.Clone(stored)
		damaged[i] ^= 1
		for _, encoded := range [][]byte{damaged, stored[:i]} {
			if _, err := decodeHandover(encoded); err == nil {
				t.Errorf("damage at byte %d went unnoticed", i)
			}
		}
	}
}

func TestNewerHandoverIsRefused(t *testing.T) {
	if _, err := decodeHandover((&handover{Format: handoverFormat + 1}).encode()); err == nil || !strings.Contains(err.Error(), "format 2") {
		t.Errorf("got %v", err)
	}
}

func TestSavedVersionsServeOnceForTheSameFileAndTerm(t *testing.T) {
	top := catalog.Layer{ID: catalog.NewID(), Backend: filepath.Join(t.TempDir(), "top.img")}
	if err := os.WriteFile(top.Backend, make([]byte, 4096), 0o600); err != nil {
		t.Fatal(err)
	}
	m, layers := &Manager{dataDir: t.TempDir()}, layer.NewStore("a", catalog.Empty, nil, nil)
	start := func() *volume {
		v := &volume{m: m}
		if err := v.loadSaved(); err != nil {
			t.Fatal(err)
		}
		return v
	}
	restart := func(fingerprint string) *volume {
		h := sampleHandover()
		h.Top, h.Fingerprint = top.ID, fingerprint
		if err := (&volume{m: m}).save(h); err != nil {
			t.Fatal(err)
		}
		return start()
	}

	v := restart(layers.FileFingerprint(top))
	if v.inheritance(7) != nil || v.inheritance(9) != nil || start().inheritance(8) != nil {
		t.Error("it serves another term, or a second start")
	}
	if h := v.inheritance(8); h.Unit != nil || h.versionsFor(top, layers) == nil || h.versionsFor(top, layers) != nil {
		t.Errorf("want the versions once and no sessions, got %+v", h)
	}
	if restart(layers.FileFingerprint(top)).inheritance(8).versionsFor(catalog.Layer{ID: catalog.NewID(), Backend: top.Backend}, layers) != nil {
		t.Error("the versions serve another layer")
	}
	if restart("").inheritance(8).Versions != nil {
		t.Error("versions were kept for a backend that cannot prove itself unchanged")
	}
	v = restart(layers.FileFingerprint(top))
	if err := os.Chtimes(top.Backend, time.Time{}, time.Unix(1, 0)); err != nil {
		t.Fatal(err)
	}
	if v.inheritance(8).versionsFor(top, layers) != nil {
		t.Error("the versions serve a file that has changed")
	}
}
