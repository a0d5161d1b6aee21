package pool

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
)

// RepairChain makes the qcow2 file at path and its backing files plain qcow2,
// and returns those that were not.
func RepairChain(path string) (repaired []string, err error) {
	repaired = []string{}
	// Unsettled layers come on top of the longest chain.
	for range 2 * catalog.MaxChain {
		info, err := repair(path)
		if errors.Is(err, backend.ErrFenced) {
			return nil, fmt.Errorf("%w; stop the node that has it open, or use `cardd volume export`", err)
		} else if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		if info.Logged {
			repaired = append(repaired, path)
		}
		if info.BackingFormat != catalog.Qcow2 || strings.Contains(info.BackingFile, "://") {
			return repaired, nil
		}
		if filepath.IsAbs(info.BackingFile) {
			path = info.BackingFile
		} else {
			path = filepath.Join(filepath.Dir(path), info.BackingFile)
		}
	}
	return nil, fmt.Errorf("the backing files of %s form a loop; repair it with `qemu-img rebase -u`", path)
}

// repair returns the header as it found it. It opens a sound image only for reading.
func repair(path string) (backend.ImageInfo, error) {
	file, err := backend.Open(path, backend.Options{ReadOnly: true})
	if err != nil {
		return backend.ImageInfo{}, err
	}
	info, err := backend.InspectQcow2(file)
	if err = errors.Join(err, file.Close()); err != nil || !info.Logged {
		return info, err
	}
	if file, err = backend.Open(path, backend.Options{Fence: true}); err != nil {
		return info, err
	}
	return info, backend.RepairQcow2(file)
}
