package ownership

import (
	"bytes"
	"os"
	"reflect"
	"strings"
	"testing"
	"time"
)

const handoverFixture = "../../../tests/fixtures/v1/handover"

func sampleHandover() *Handover {
	return &Handover{
		Format: 1, Term: 8, Top: "000102030405060708090a0b0c0d0e0f", Fingerprint: "print", Versions: []byte{1, 2, 3},
		Unit: []byte{4, 5}, Senders: map[string]uint64{"a": 6, "b": 7}, Tenure: Tenure{Used: true, Dwell: 5 * time.Second},
		WatchesPorts: true, PortsChanged: true,
	}
}

func TestStoredHandoverOpens(t *testing.T) {
	stored, err := os.ReadFile(handoverFixture)
	if err != nil {
		t.Fatal(err)
	}
	if got, err := DecodeHandover(stored); err != nil || !reflect.DeepEqual(got, sampleHandover()) {
		t.Errorf("got %+v, %v", got, err)
	}
	if !bytes.Equal(sampleHandover().Encode(), stored) {
		t.Error("the encoding has changed; give it a new format number and fixture")
	}
	for i := range stored {
		damaged := bytes.Clone(stored)
		damaged[i] ^= 1
		for _, encoded := range [][]byte{damaged, stored[:i]} {
			if _, err := DecodeHandover(encoded); err == nil {
				t.Errorf("damage at byte %d went unnoticed", i)
			}
		}
	}
}

func TestNewerHandoverIsRefused(t *testing.T) {
	if _, err := DecodeHandover((&Handover{Format: handoverFormat + 1}).Encode()); err == nil || !strings.Contains(err.Error(), "format 2") {
		t.Errorf("got %v", err)
	}
}

func FuzzHandover(f *testing.F) {
	f.Add((&Handover{Format: handoverFormat, Term: 2, Versions: []byte{1}}).Encode())
	f.Add((&Handover{Format: handoverFormat + 1}).Encode())
	f.Fuzz(func(t *testing.T, encoded []byte) {
		if h, err := DecodeHandover(encoded); err == nil && h.Format != handoverFormat {
			t.Fatalf("accepted format %d", h.Format)
		}
	})
}

func TestVersionsServeOnlyTheSameUnchangedFile(t *testing.T) {
	h := sampleHandover().forRestart()
	if h.Unit != nil || h.VersionsFor(h.Top, "print") == nil {
		t.Errorf("want the versions and no sessions, got %+v", h)
	}
	if h.VersionsFor("another", "print") != nil || h.VersionsFor(h.Top, "changed") != nil {
		t.Error("the versions serve another layer, or a file that has changed")
	}
	if h.Fingerprint = ""; h.forRestart().Versions != nil {
		t.Error("versions were kept for a backend that cannot prove itself unchanged")
	}
}
