package volume

import (
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/layer"
	"github.com/cardd/cardd/internal/leaf/stall"
)

const (
	handoverFormat  = 1
	maxCarriedHints = 1 << 15
	savePatience    = 2 * time.Second
)

// handover is what a term that closed in order leaves for the next: sent to
// the next owner, or kept in the data directory over a restart. Losing one
// costs a cold cache. It is encoded as JSON followed by its CRC-32 (4 bytes).
type handover struct {
	Format int `json:"format"`
	// Term is the one term that may use it.
	Term uint64 `json:"term"`

	// Versions keep the cache of the layer Top warm, if it still has Fingerprint.
	Top         string `json:"top"`
	Fingerprint string `json:"fingerprint,omitempty"`
	Versions    []byte `json:"versions,omitempty"`

	Unit         []byte            `json:"unit,omitempty"`
	Senders      map[string]uint64 `json:"senders,omitempty"`
	Tenure       tenure            `json:"tenure"`
	WatchesPorts bool              `json:"watches_ports,omitempty"`
	PortsChanged bool              `json:"ports_changed,omitempty"`
	// Hints are the offset and length of each, at most maxCarriedHints.
	Hints [][2]int64 `json:"hints,omitempty"`
}

func (h *handover) encode() []byte {
	encoded, _ := json.Marshal(h) // it has no field that can fail
	return be.AppendUint32(encoded, crc32.ChecksumIEEE(encoded))
}

func decodeHandover(encoded []byte) (*handover, error) {
	end := len(encoded) - 4
	if end < 0 || crc32.ChecksumIEEE(encoded[:end]) != be.Uint32(encoded[end:]) {
		return nil, errors.New("damaged handover")
	}
	var h handover
	if err := json.Unmarshal(encoded[:end], &h); err != nil {
		return nil, err
	}
	if h.Format != handoverFormat {
		return nil, fmt.Errorf("handover of format %d; this cardd reads %d", h.Format, handoverFormat)
	}
	return &h, nil
}

// versionsFor gives the versions at most once, and only if nothing has written
// to the layer's file since they were taken.
func (h *handover) versionsFor(top catalog.Layer, layers *layer.Store) []byte {
	versions := h.Versions
	h.Versions = nil
	if versions == nil || h.Top != top.ID || h.Fingerprint != layers.FileFingerprint(top) {
		return nil
	}
	return versions
}

func (v *volume) inherit(encoded []byte) error {
	h, err := decodeHandover(encoded)
	if err == nil {
		v.inherited.Store(h)
	}
	return err
}

// inheritance returns the handover meant for term, if there is one.
func (v *volume) inheritance(term uint64) *handover {
	if h := v.inherited.Load(); h != nil && h.Term == term {
		return h
	}
	return nil
}

func (v *volume) savedPath() string {
	return filepath.Join(v.m.dataDir, "handover", fmt.Sprintf("%x", v.id))
}

// save keeps a handover over a restart. The sessions that it describes will be
// gone by then, and only a file can prove that it stayed unchanged.
func (v *volume) save(h *handover) error {
	kept := handover{Format: h.Format, Term: h.Term, Top: h.Top, Fingerprint: h.Fingerprint}
	if h.Fingerprint != "" {
		kept.Versions = h.Versions
	}
	dir := filepath.Dir(v.savedPath())
	return stall.Do(dir, savePatience, func() error {
		if err := os.MkdirAll(dir, 0o700); err != nil {
			return err
		}
		return os.WriteFile(v.savedPath(), kept.encode(), 0o600)
	})
}

func (v *volume) loadSaved() error {
	if v.m.savedHung.Load() {
		return nil
	}
	encoded, err := stall.Call(filepath.Dir(v.savedPath()), savePatience, func() ([]byte, error) {
		encoded, err := os.ReadFile(v.savedPath())
		if err != nil {
			return nil, err
		}
		return encoded, os.Remove(v.savedPath())
	}, nil)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	v.m.savedHung.Store(errors.Is(err, stall.ErrStalled))
	if err != nil {
		return err
	}
	return v.inherit(encoded)
}
