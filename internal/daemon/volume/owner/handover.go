package owner

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/ownership"
	"github.com/cardd/cardd/internal/leaf/stall"
)

const savePatience = 2 * time.Second

func (k *Keeper) savedPath(volume [16]byte) (dir, path string) {
	dir = filepath.Join(k.DataDir, "handover")
	return dir, filepath.Join(dir, fmt.Sprintf("%x", volume))
}

// save keeps a handover over a restart.
func (k *Keeper) save(volume [16]byte, h *ownership.Handover) error {
	dir, path := k.savedPath(volume)
	return stall.Do(dir, savePatience, func() error {
		if err := os.MkdirAll(dir, 0o700); err != nil {
			return err
		}
		return os.WriteFile(path, h.Encode(), 0o600)
	})
}

// loadSaved gives what save kept, once, or else nil.
func (k *Keeper) loadSaved(volume [16]byte) (*ownership.Handover, error) {
	if k.savedHung.Load() {
		return nil, nil
	}
	dir, path := k.savedPath(volume)
	encoded, err := stall.Call(dir, savePatience, func() ([]byte, error) {
		encoded, err := os.ReadFile(path)
		if err != nil {
			return nil, err
		}
		return encoded, os.Remove(path)
	}, nil)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	k.savedHung.Store(errors.Is(err, stall.ErrStalled))
	if err != nil {
		return nil, err
	}
	return ownership.DecodeHandover(encoded)
}

// Resumes reports whether a volume's term follows this node's stop in order, of which the catalog may not have heard.
func (k *Keeper) Resumes(record catalog.Volume) bool {
	v := k.Known().ByID[catalog.IDBytes(record.ID)]
	return v != nil && v.savedTerm == record.Term
}
