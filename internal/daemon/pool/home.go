package pool

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
)

// homePath is an empty file that is never changed. So if it differs from what
// it was, its whole directory was copied or restored.
func homePath(dir string) string { return filepath.Join(dir, notesDir, "home") }

func settleHome(dir string) error {
	if err := os.Mkdir(filepath.Join(dir, notesDir), 0o755); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	if err := backend.Create(homePath(dir), 0); !errors.Is(err, fs.ErrExist) {
		return err
	}
	return nil
}

// homeDir is the directory that a file is copied with.
func homeDir(record catalog.Layer, location string) string {
	if record.Pool != "" {
		return filepath.Clean(location[:len(location)-len(record.Name)])
	}
	if real, err := filepath.EvalSymlinks(location); err == nil {
		location = real
	}
	return filepath.Dir(location)
}

func readHome(dir string) string {
	info, err := os.Stat(homePath(dir))
	if err != nil {
		return ""
	}
	return fmt.Sprint(inodeOf(info), "@", info.ModTime().UnixNano())
}

// HomeOf changes when the directory of a file is copied or restored whole.
func HomeOf(record catalog.Layer, location string) string { return readHome(homeDir(record, location)) }

// SettleHome makes HomeOf work for a file.
func SettleHome(record catalog.Layer, location string) error {
	return settleHome(homeDir(record, location))
}
