package pool

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"syscall"
	"time"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/pool/device"
	"github.com/cardd/cardd/internal/leaf/stall"
)

// auditPatience is how long reading all the metadata of a pool may take.
const auditPatience = 30 * time.Minute

// Known lists the layers that volumes need now, and those that are being deleted.
type Known func() (needed, leaving []catalog.Layer)

// in has, by name, the layers of one pool, and whether each is needed.
func (known Known) in(pool string) func() map[string]bool {
	return func() map[string]bool {
		if known == nil {
			return nil
		}
		names := map[string]bool{}
		needed, leaving := known()
		for i, layer := range slices.Concat(leaving, needed) {
			if layer.Pool == pool {
				names[layer.Name] = i >= len(leaving)
			}
		}
		return names
	}
}

// Audit checks this node's pool while the cluster uses it. Free also frees what has leaked.
func (r *Router) Audit(ctx context.Context, known Known, free bool) (api.PoolCheck, error) {
	return stall.Call("the check of "+r.Location(), auditPatience, func() (api.PoolCheck, error) {
		id, found, err := r.audit(ctx, known, free)
		if err != nil {
			return api.PoolCheck{}, err
		}
		open := func(layer catalog.Layer) (backend.Disk, error) {
			layer, err := r.Locate(layer)
			if err != nil {
				return nil, err
			}
			return r.Open(layer, backend.Options{ReadOnly: true})
		}
		// Only its owner has the current tables of an open layer.
		result, err := withTables(ctx, found, known, open, func(l catalog.Layer) bool { return l.Pool == id && l.Sealed && !l.Merging })
		result.Freed = free && found.Leaked > 0 && len(found.Problems) == 0
		return result, err
	}, nil)
}

func (r *Router) audit(ctx context.Context, known Known, free bool) (id string, found device.Findings, err error) {
	if r.Device == nil {
		if free {
			return "", found, api.Errorf(api.ErrInvalid, "a directory may hold your own files too, so nothing is freed there; remove the listed files by hand")
		}
		mount, err := r.Check()
		if err != nil {
			return "", found, err
		}
		found, err = auditDirectory(mount.Dir, known.in(mount.ID))
		return mount.ID, found, err
	}
	check := r.Device.Check
	if free {
		check = r.Device.FreeLeaks
	}
	if id, err = r.Device.Attached(); err == nil {
		found, err = check(ctx, known.in(id))
	}
	return id, found, err
}

func (o offlineDevice) Audit(ctx context.Context, known Known) (api.PoolCheck, error) {
	id, err := o.ID()
	if err != nil {
		return api.PoolCheck{}, err
	}
	found, err := o.Check(ctx, known.in(id))
	if err != nil {
		return api.PoolCheck{}, err
	}
	return withTables(ctx, found, known, o.Open, func(l catalog.Layer) bool { return l.Pool == id })
}

func (o offlineDirectory) Audit(ctx context.Context, known Known) (api.PoolCheck, error) {
	found, err := auditDirectory(o.dir, known.in(o.id))
	if err != nil {
		return api.PoolCheck{}, err
	}
	if o.id == "" {
		found.Problems = append(found.Problems, "the pool has lost its ID; `cardd pool accept` writes it anew")
	}
	return withTables(ctx, found, known, o.Open, func(l catalog.Layer) bool { return l.Pool == o.id && l.Pool != "" })
}

// invented matches the names that cardd gives to layers.
var invented = regexp.MustCompile(`-[0-9a-f]{8}\.(qcow2|img)$`)

// auditDirectory goes by the catalog both before and after it has looked.
func auditDirectory(dir string, known func() map[string]bool) (found device.Findings, err error) {
	before := known()
	entries, err := os.ReadDir(dir)
	if err != nil {
		return found, err
	}
	var missing []string
	for name, needed := range before {
		if _, err := os.Stat(filepath.Join(dir, name)); err == nil {
			found.Layers++
		} else if needed {
			missing = append(missing, name)
		}
	}
	after := known()
	for _, name := range missing {
		if after[name] {
			found.Problems = append(found.Problems, fmt.Sprintf("the layer %s is missing", name))
		}
	}
	for _, entry := range entries {
		_, was := before[entry.Name()]
		_, is := after[entry.Name()]
		if info, err := entry.Info(); err == nil && before != nil && !was && !is && invented.MatchString(entry.Name()) && !Reserved(entry.Name()) {
			stat, _ := info.Sys().(*syscall.Stat_t)
			found.Orphans, found.Leaked = append(found.Orphans, entry.Name()), found.Leaked+stat.Blocks*512
		}
	}
	return found, nil
}

// withTables adds what is wrong with the qcow2 tables of the chosen layers.
func withTables(ctx context.Context, found device.Findings, known Known, open func(catalog.Layer) (backend.Disk, error), chosen func(catalog.Layer) bool) (api.PoolCheck, error) {
	result := api.PoolCheck{Layers: found.Layers, Problems: append([]string{}, found.Problems...), Orphans: append([]string{}, found.Orphans...), Leaked: found.Leaked}
	var needed []catalog.Layer
	if known != nil {
		needed, _ = known()
	}
	for _, layer := range needed {
		if layer.Format != catalog.Qcow2 || !chosen(layer) {
			continue
		}
		file, err := open(layer)
		if err == nil {
			err = errors.Join(backend.CheckQcow2(file), file.Close())
		}
		switch {
		case ctx.Err() != nil:
			return result, ctx.Err()
		case errors.Is(err, backend.ErrUnavailable), errors.Is(err, backend.ErrFenced):
			return result, err
		case err != nil && !errors.Is(err, fs.ErrNotExist):
			result.Problems = append(result.Problems, fmt.Sprintf("the tables of the layer %s: %v", layer.Name, err))
		}
	}
	slices.Sort(result.Problems)
	result.Problems = slices.Compact(result.Problems)
	return result, nil
}
