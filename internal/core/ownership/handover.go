package ownership

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
)

const handoverFormat = 1

// Handover is what a term that closed in order leaves for the next: sent to
// the next owner, or kept in the data directory over a restart. Losing one
// costs a cold cache. It is encoded as JSON followed by its CRC-32 (4 bytes).
type Handover struct {
	Format int `json:"format"`
	// Term is the one term that may use it.
	Term uint64 `json:"term"`

	// Versions keep the cache of the layer Top warm, if it still has Fingerprint.
	Top         string `json:"top"`
	Fingerprint string `json:"fingerprint,omitempty"`
	Versions    []byte `json:"versions,omitempty"`

	Unit         []byte            `json:"unit,omitempty"`
	Senders      map[string]uint64 `json:"senders,omitempty"`
	Tenure       Tenure            `json:"tenure"`
	WatchesPorts bool              `json:"watches_ports,omitempty"`
	PortsChanged bool              `json:"ports_changed,omitempty"`
	// Hints are the offset and length of each.
	Hints [][2]int64 `json:"hints,omitempty"`
}

// Encode returns the form that is stored and sent.
func (h *Handover) Encode() []byte {
	encoded, _ := json.Marshal(h) // it has no field that can fail
	return binary.BigEndian.AppendUint32(encoded, crc32.ChecksumIEEE(encoded))
}

// DecodeHandover is the inverse of Encode.
func DecodeHandover(encoded []byte) (*Handover, error) {
	end := len(encoded) - crc32.Size
	if end < 0 || crc32.ChecksumIEEE(encoded[:end]) != binary.BigEndian.Uint32(encoded[end:]) {
		return nil, errors.New("damaged handover")
	}
	var h Handover
	if err := json.Unmarshal(encoded[:end], &h); err != nil {
		return nil, err
	}
	if h.Format != handoverFormat {
		return nil, fmt.Errorf("handover of format %d; this cardd reads %d", h.Format, handoverFormat)
	}
	return &h, nil
}

// VersionsFor gives the versions, if nothing has written to the layer's file
// since they were taken. Fingerprint is the file's now.
func (h *Handover) VersionsFor(top, fingerprint string) []byte {
	if h.Top != top || h.Fingerprint != fingerprint {
		return nil
	}
	return h.Versions
}

// forRestart leaves out the sessions, which will be gone by then, and the
// versions unless a file can prove that it stayed unchanged.
func (h *Handover) forRestart() *Handover {
	kept := &Handover{Format: h.Format, Term: h.Term, Top: h.Top, Fingerprint: h.Fingerprint}
	if h.Fingerprint != "" {
		kept.Versions = h.Versions
	}
	return kept
}
