package catalog

import (
	"crypto/rand"
	"encoding/hex"
	"strings"
)

// Formats of a layer.
const (
	Raw   = "raw"
	Qcow2 = "qcow2"
)

// BackupScheme begins the Backend of a layer that reads from the backup store.
const BackupScheme = "backup://"

// InBackup reports whether the layer lies in the backup store.
func (l Layer) InBackup() bool { return strings.HasPrefix(l.Backend, BackupScheme) }

// MaxChain is the most layers that one volume may have.
const MaxChain = 256

// NewID returns a random identity for a volume or a layer.
func NewID() string {
	var id [16]byte
	rand.Read(id[:])
	return hex.EncodeToString(id[:])
}

// IDBytes is the binary form of an identity from NewID.
func IDBytes(id string) (raw [16]byte) {
	decoded, _ := hex.DecodeString(id)
	copy(raw[:], decoded)
	return raw
}

// ProfileKey names the blob that holds the boot profile of a layer's clones.
func ProfileKey(layer string) string { return "profile/" + layer }

// Chain lists the layer top and all beneath it, from the top down.
func (s *State) Chain(top string) []Layer {
	var chain []Layer
	for layer, ok := s.Layers[top]; ok && len(chain) <= MaxChain; layer, ok = s.Layers[layer.Parent] {
		chain = append(chain, layer)
	}
	return chain
}
