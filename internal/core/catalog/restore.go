package catalog

import (
	"crypto/sha256"
	"encoding/hex"
	"strings"
)

// A restored volume lies over two sealed layers. The lower reads a backup from
// its store. The upper, its home, starts empty and takes the data in the background.

// Restored names a backup, as VOLUME@SNAPSHOT and by its ID.
type Restored struct {
	Name   string `json:"name"`
	Backup string `json:"backup"`
}

// BackupLayer is a new layer that reads the backup of that ID.
func BackupLayer(backup string, size int64) Layer {
	return Layer{ID: NewID(), Backend: BackupScheme + backup, Format: Raw, Size: size, Sealed: true, Fingerprint: backup, Stamp: Stamp{Taken: true}}
}

// Backup is the ID of the backup that a layer reads, if it is InBackup.
func (l Layer) Backup() string { return strings.TrimPrefix(l.Backend, BackupScheme) }

// HomeID is the ID of the home of a layer that is InBackup. No other layer over it
// has this ID, so only this one is known to read the same.
func (l Layer) HomeID() string {
	sum := sha256.Sum256([]byte("home of " + l.ID))
	return hex.EncodeToString(sum[:16])
}

// Restores lists the layers that are InBackup and that something still reads through.
func (s *State) Restores() (layers []Layer) {
	var unused map[string]bool
	for _, l := range s.Layers {
		if !l.InBackup() {
			continue
		}
		if unused == nil {
			unused = map[string]bool{}
			for _, l := range s.Unused() {
				unused[l.ID] = true
			}
		}
		if !unused[l.ID] {
			layers = append(layers, l)
		}
	}
	return layers
}

// Home finds the layer over which one more restore of a backup can be laid.
func (s *State) Home(backup string) (Layer, bool) {
	for _, l := range s.Restores() {
		if home := s.Layers[l.HomeID()]; l.Backup() == backup && home.Parent == l.ID {
			return home, true
		}
	}
	return Layer{}, false
}

// Restoring is the ID of the backup that a volume, or a snapshot of it, still reads, if there is one.
func (s *State) Restoring(v Volume) string {
	seen := map[string]bool{"": true}
	for _, id := range s.Heads(v) {
		for ; !seen[id]; id = s.Layers[id].Parent {
			if seen[id] = true; s.Layers[id].InBackup() {
				return s.Layers[id].Backup()
			}
		}
	}
	return ""
}

const backupStorePrefix = "backup-store/"

// HasUsedStore reports whether the cluster knows that the backup store at url is not a new one.
func (s *State) HasUsedStore(url string) bool {
	return s.Blobs[backupStorePrefix+url] != nil || len(s.Restores()) > 0
}

// NoteStore records that the backup store at url has a key.
func (t *Tx) NoteStore(url string) {
	if t.Blobs[backupStorePrefix+url] == nil {
		t.PutBlob(backupStorePrefix+url, []byte("used"))
	}
}
