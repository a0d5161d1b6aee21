// Package extract copies a volume or a snapshot out of a pool, with no node.
package extract

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/description"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/layer"
	"github.com/cardd/cardd/internal/daemon/pool"
	"github.com/cardd/cardd/internal/daemon/transfer"
)

// maxListed bounds the names in an error.
const maxListed = 200

// Request names what to copy, and where to. Snapshot may be empty.
type Request struct {
	Target, Volume, Snapshot string
	Path, Format             string
}

// Result describes the file that was written.
type Result struct {
	Path   string `json:"path"`
	Format string `json:"format"`
	Size   int64  `json:"size"`
	// Warnings say what the copy may lack.
	Warnings []string `json:"warnings"`
}

// Run makes the copy. An error from step ends it.
func Run(r Request, step transfer.Step) (Result, error) {
	result := Result{Path: r.Path, Format: r.Format, Warnings: []string{}}
	if pool.Reserved(r.Path) {
		return result, api.Errorf(api.ErrInvalid, "%s is not allowed: cardd keeps such names for itself", r.Path)
	}
	from, err := pool.Offline(r.Target)
	if err != nil {
		return result, err
	}
	defer from.Close()
	described, damaged, err := describe(from, r.Target)
	if err != nil {
		return result, err
	}
	key := r.Volume
	part, exists := described.Find(key)
	if _, has := part.State().Snapshot(part.Volumes[key], r.Snapshot); !has {
		if other, deleted, kept := described.FindSnapshot(r.Volume, r.Snapshot); kept {
			part, key, exists = other, deleted, true
		}
	}
	if !exists {
		var names []string
		for _, part := range append(described.Heritage, described.Own) {
			names = append(names, sources(part)...)
		}
		slices.Sort(names)
		return result, api.Errorf(api.ErrNotFound, "the pool has no volume %q; it has %s", r.Volume, list(slices.Compact(names)))
	}
	if err := part.Check(key); err != nil {
		return result, err
	}
	head, size, err := headOf(part, key, r)
	if err != nil {
		return result, err
	}
	disk, err := layer.OpenOffline(from, part.State().Chain(head), size)
	if errors.Is(err, backend.ErrFenced) {
		return result, fmt.Errorf("%w, or if it is a node, use `cardd volume export`", err)
	} else if err != nil {
		return result, err
	}
	defer disk.Close()
	if v := part.Volumes[r.Volume]; r.Snapshot == "" && !v.ReadOnly {
		if v.Settings.Write == "back" {
			result.Warnings = append(result.Warnings, "volume "+r.Volume+" has `write: back`: unless its owner stopped in order, the copy lacks the writes that were still in its journal")
		}
		if damaged > 0 {
			result.Warnings = append(result.Warnings, description.DamageWarning(damaged))
		}
	}
	result.Size = disk.Size()
	return result, transfer.WriteFile(r.Path, r.Format, transfer.Scan(disk), step)
}

func describe(from pool.Reader, target string) (described *description.Description, damaged int, err error) {
	copies, err := from.Descriptions()
	if err == nil {
		described, damaged, err = description.Newest(copies)
	}
	switch {
	case err != nil || described != nil:
	case damaged > 0:
		err = fmt.Errorf("%s: %w, in every copy; a node of its cluster writes a new one when it starts", target, description.ErrDamaged)
	default:
		err = api.Errorf(api.ErrNotFound, "the pool %s has no description of its volumes; its cluster writes one once every node is upgraded", target)
	}
	return described, damaged, err
}

// sources names the volumes, and the snapshots of the deleted ones.
func sources(part description.Part) (names []string) {
	for _, v := range part.Volumes {
		if !v.Deleted() {
			names = append(names, v.Name)
			continue
		}
		for _, snapshot := range part.Snapshots[v.ID] {
			names = append(names, v.Name+"@"+snapshot.Name)
		}
	}
	return names
}

func headOf(part description.Part, key string, r Request) (layer string, size int64, err error) {
	v := part.Volumes[key]
	if r.Snapshot == "" {
		return v.Top, v.Size, nil
	}
	var names []string
	for _, snapshot := range part.Snapshots[v.ID] {
		if snapshot.Name == r.Snapshot {
			return snapshot.Layer, snapshot.Size, nil
		}
		names = append(names, snapshot.Name)
	}
	return "", 0, api.Errorf(api.ErrNotFound, "volume %s has no snapshot %q; it has %s", r.Volume, r.Snapshot, list(names))
}

func list(names []string) string {
	switch more := len(names) - maxListed; {
	case len(names) == 0:
		return "none"
	case more > 0:
		return fmt.Sprintf("%s and %d more", strings.Join(names[:maxListed], ", "), more)
	}
	return strings.Join(names, ", ")
}
