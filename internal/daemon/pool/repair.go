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
// and returns those that were not. Unserved is the caller's word that no node
// has them open, for storage whose locks cannot show it.
func RepairChain(path string, unserved bool) (repaired []string, err error) {
	repaired = []string{}
	// Unsettled layers come on top of the longest chain.
	for range 2 * catalog.MaxChain {
		info, err := repair(path, unserved)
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
func repair(path string, unserved bool) (backend.ImageInfo, error) {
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
	return info, repairAlone(file, unserved)
}

var errMayBeServed = errors.New("no lock here can show whether another host has it open, as on a block device or on NFS with nolock or local_lock; " +
	"stop every node that could serve it, then add --not-served")

// repairAlone closes file.
func repairAlone(file backend.Disk, unserved bool) error {
	if local, ok := file.(interface{ Fenced() bool }); !unserved && (!ok || !local.Fenced()) {
		return errors.Join(errMayBeServed, file.Close())
	}
	return backend.RepairQcow2(file)
}
