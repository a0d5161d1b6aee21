package manage

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"go.uber.org/zap"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/description"
	"github.com/cardd/cardd/internal/core/extents"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/cluster"
	"github.com/cardd/cardd/internal/daemon/layer"
	"github.com/cardd/cardd/internal/leaf/fault"
	"github.com/cardd/cardd/internal/leaf/label"
	"github.com/cardd/cardd/internal/leaf/stall"
)

// One change of the catalog takes up to declareBatch volumes, and about declareBytes of settings.
const declareBatch, declareBytes = 250, 1 << 20

func batches(volumes []conf.Volume) (all [][]conf.Volume) {
	for len(volumes) > 0 {
		count := 0
		for size := 0; count < min(len(volumes), declareBatch) && size < declareBytes; count++ {
			encoded, _ := json.Marshal(volumes[count].Settings) // it has no field that can fail
			size += len(encoded)
		}
		all, volumes = append(all, volumes[:count]), volumes[count:]
	}
	return all
}

// declaration is a volume of the config, with the layers found for it if it is
// new or read-only.
type declaration struct {
	conf.Volume
	layers []catalog.Layer
}

// Declare makes the cluster serve the volumes of a config. It goes on past a
// volume that fails. Refused joins the errors that only a change of the config
// or the files can mend, and pending those that a later call may not meet.
// Whole says that every volume was looked at.
func (s *Service) Declare(ctx context.Context, c *conf.Config) (refused, pending error, whole bool) {
	s.places.Store(placesOf(c))
	if s.config.Swap(c) != c || s.declared == nil {
		s.declared = map[string]bool{}
	}
	if _, err := s.state(ctx); err != nil {
		return nil, err, false
	}
	// A pool that is not there is a fault of its own, and holds up only its volumes.
	pool, err := s.pool(ctx)
	if errors.Is(err, api.ErrInvalid) {
		return fmt.Errorf("%s: pool: %w", c.Where("pool"), err), nil, false
	}
	if err := s.followPool(ctx, pool, s.followed != pool); err != nil {
		return nil, err, false
	}
	s.followed = pool
	var failures []error
	for start := time.Now(); ; time.Sleep(pollInterval) {
		failures, whole = s.declareAll(ctx, c)
		if !errors.Is(errors.Join(failures...), backend.ErrFenced) || time.Since(start) > lockPatience {
			break
		}
	}
	for _, err := range failures {
		passing := errors.Is(err, backend.ErrFenced) || errors.Is(err, fault.ErrMissing)
		if !passing && (errors.Is(err, api.ErrInvalid) || errors.Is(err, api.ErrConflict)) {
			refused = errors.Join(refused, err)
		} else {
			pending = errors.Join(pending, err)
		}
	}
	return refused, pending, whole
}

func (s *Service) declareAll(ctx context.Context, c *conf.Config) (failures []error, whole bool) {
	locate := func(volume conf.Volume, err error) error {
		return fmt.Errorf("%s: volume %s: %w", c.Where("volumes."+volume.Name+".backend"), volume.Name, err)
	}
	if _, err := s.state(ctx); err != nil {
		return []error{err}, false
	}
	hung := map[string]error{} // one wait for each place is enough
	for _, batch := range batches(c.Volumes) {
		var ready []declaration
		var found []catalog.Layer // not in the catalog yet
		limited := s.limitedPool(ctx)
		trial := catalog.Begin(s.cluster.State())
		for _, volume := range batch {
			if s.declared[volume.Name] {
				continue
			}
			layers, err := s.examine(ctx, volume, hung, func() error { return foreseeDeclared(trial, volume, s.layers.Pool.Location(), limited) })
			if errors.Is(err, errForeign) {
				s.declared[volume.Name] = true
				continue
			}
			if err == nil && len(layers) > 0 && !layers[0].Created {
				err = checkAliases(slices.Values(found), layers[0])
			}
			if err != nil {
				failures = append(failures, locate(volume, err))
				continue
			}
			ready, found = append(ready, declaration{volume, layers}), append(found, layers...)
		}
		if len(ready) == 0 {
			continue
		}
		verdicts := make([]error, len(ready))
		// A record also has what the config does not show: snapshots, and what commands set.
		err := cluster.InParts(len(ready), func(from, to int) error {
			return s.update(ctx, func(tx *catalog.Tx) error {
				for i := from; i < to; i++ {
					verdicts[i] = s.apply(tx, ready[i])
				}
				dropUnused(tx) // the layers of replaced images
				return nil
			})
		})
		if err != nil {
			return append(failures, err), false
		}
		for i, declared := range ready {
			// Another node may have entered a layer of its own.
			if s.inDevicePool(declared.Volume) && len(declared.layers) > 0 && !s.cluster.State().HasFile(declared.layers[0]) {
				s.layers.Pool.Keep(declared.layers[0])()
			}
			if s.declared[declared.Name] = verdicts[i] == nil; verdicts[i] != nil {
				failures = append(failures, locate(declared.Volume, verdicts[i]))
			}
		}
	}
	return failures, true
}

// errForeign means that a command has made another volume of a declared name.
var errForeign = errors.New("the declaration is of another volume")

// declaration finds a volume in this node's config.
func (s *Service) declaration(name string) (conf.Volume, bool) {
	volumes := s.config.Load().Volumes
	i := slices.IndexFunc(volumes, func(v conf.Volume) bool { return v.Name == name })
	if i < 0 {
		return conf.Volume{}, false
	}
	return volumes[i], true
}

// inDevicePool reports whether a declaration leaves its backend to a pool on a device.
func (s *Service) inDevicePool(volume conf.Volume) bool {
	return s.layers.Pool.Device != nil && leftToPool(s.layers.Pool.Location(), volume)
}

// leftToPool knows the backend that a config gives a volume which names none.
func leftToPool(pool string, volume conf.Volume) bool {
	stem := strings.TrimSuffix(pool, "/") + "/" + volume.Name
	return pool != "" && (volume.Backend == stem+".img" || volume.Backend == stem+".qcow2")
}

func (s *Service) sourceOf(volume conf.Volume) *source {
	if s.inDevicePool(volume) {
		return &source{Volume: volume.Name, DiskNode: volume.DiskNode, Size: int64(volume.Size), ReadOnly: volume.ReadOnly, Declared: true, Invented: true}
	}
	return &source{
		Volume: volume.Name, Backend: volume.Backend, Format: cmp.Or(volume.Format, catalog.Raw), DiskNode: volume.DiskNode,
		Size: int64(volume.Size), ReadOnly: volume.ReadOnly, Places: s.places.Load(),
		Declared: true, Guessed: !s.config.Load().StatesFormat(volume.Name),
	}
}

// examine does the I/O that a declaration needs before it can enter the catalog.
func (s *Service) examine(ctx context.Context, volume conf.Volume, hung map[string]error, foresee func() error) ([]catalog.Layer, error) {
	state := s.cluster.State()
	record, exists := state.Volumes[volume.Name]
	if exists {
		switch err := s.checkDeclaration(state, record, volume); {
		case err != nil && len(record.Declared) == 0:
			s.log.Warn("a command made another volume of this name, so the config's entry is ignored; remove it",
				zap.String("volume", volume.Name), zap.String("declared", volume.Backend), zap.String("backend", record.Origin))
			return nil, errForeign
		case err != nil:
			return nil, err
		}
	}
	if exists && !record.ReadOnly {
		last, known := record.Declared[s.name]
		if !known || last == digest(volume) || strings.HasPrefix(last, description.RedactedPrefix) || int64(volume.Size) <= record.Size {
			return nil, nil
		}
		_, err := s.atOwner(ctx, call{Op: opResize, Volume: volume.Name, Size: int64(volume.Size)}, nil)
		return nil, err
	}
	if !exists && s.keptBySnapshots(state, volume) {
		s.log.Warn("the volume was deleted and its snapshots were kept, so the config's entry is ignored; remove it",
			zap.String("volume", volume.Name), zap.String("backend", volume.Backend))
		return nil, errForeign
	}
	if !exists && s.passedOn(state, volume) {
		s.log.Warn("the cluster has no such volume, and its backend holds data of other volumes or snapshots, so the config's entry is ignored; remove it, or give it another backend",
			zap.String("volume", volume.Name), zap.String("backend", volume.Backend))
		return nil, errForeign
	}
	if !exists {
		if err := s.layers.CheckUnawaited(volume.Name, s.inDevicePool(volume)); err != nil {
			return nil, err
		}
		if err := foresee(); err != nil {
			return nil, err
		}
	}
	place := filepath.Dir(volume.Backend)
	if err := hung[place]; err != nil {
		return nil, err
	}
	layers, err := s.prepare(ctx, s.sourceOf(volume))
	if errors.Is(err, stall.ErrStalled) {
		hung[place] = err
	}
	if err != nil && mayPass(s.cluster.State(), volume) {
		err = api.Errorf(fault.ErrMissing, "%w", err)
	}
	// A new file is a new image, but another device is most likely a mix-up of names.
	if top := state.Layers[record.Top]; err == nil && exists && layers[0].Stamp.Rest.Modified == "" && layer.Apart(top, layers[0]) {
		return state.Chain(record.Top), nil
	}
	if err == nil && volume.Size != 0 && layers[0].Size != int64(volume.Size) {
		s.log.Warn("the backend exists and keeps its own size; `cardd volume resize` grows it",
			zap.String("volume", volume.Name), zap.Int64("bytes", layers[0].Size), zap.Int64("declared", int64(volume.Size)))
	}
	return layers, err
}

// keptBySnapshots reports whether a declared volume was deleted, and left snapshots.
func (s *Service) keptBySnapshots(state *catalog.State, volume conf.Volume) bool {
	return !volume.ReadOnly && slices.ContainsFunc(state.Namesakes(volume.Name), func(deleted catalog.Volume) bool {
		return s.checkDeclaration(state, deleted, volume) == nil
	})
}

// passedOn reports whether a declared backend is a layer in use, as when a clone has outlived
// the volume. That is no mistake of the config, unless a config gives it to another volume too.
func (s *Service) passedOn(state *catalog.State, volume conf.Volume) bool {
	if volume.ReadOnly { // it may share a sealed layer
		return false
	}
	name, inPool := strings.CutPrefix(volume.Backend, s.places.Load().Pool+"/") // nodes may have the pool at different paths
	for _, l := range state.Layers {
		if l.DiskNode == volume.DiskNode && (l.Backend == volume.Backend || inPool && l.Name == name) && state.UsesFile(l) {
			return !slices.ContainsFunc(slices.Collect(maps.Values(state.Volumes)), func(v catalog.Volume) bool {
				return v.Origin == l.Backend && len(v.Declared) > 0
			})
		}
	}
	return false
}

// mayPass reports whether a declaration's trouble is no mistake of the config: the
// cluster has the volume by now, or is still removing a deleted one's file.
func mayPass(state *catalog.State, volume conf.Volume) bool {
	_, exists := state.Volumes[volume.Name]
	return exists || slices.ContainsFunc(state.Unused(), func(l catalog.Layer) bool { return l.Backend == volume.Backend })
}

// checkDeclaration refuses a change to what a volume is, as opposed to its settings.
func (s *Service) checkDeclaration(state *catalog.State, record catalog.Volume, volume conf.Volume) error {
	differs := func(key string, was any) error {
		return api.Errorf(api.ErrConflict, "the cluster has this volume with `%s: %v`, which cannot change; restore that, or declare the volume under a new name", key, was)
	}
	origin := catalog.Layer{Format: cmp.Or(volume.Format, catalog.Raw), DiskNode: volume.DiskNode}
	for _, known := range state.Chain(record.Top) {
		if known.Backend == record.Origin {
			origin = known
		}
	}
	// Nodes may have the pool at different paths.
	pool := s.places.Load().Pool
	inPool := pool != "" && origin.Name != "" && filepath.Join(pool, origin.Name) == volume.Backend
	for _, dir := range state.Pools() {
		name, inside := strings.CutPrefix(record.Origin, dir+"/")
		inPool = inPool || inside && pool != "" && filepath.Join(pool, name) == volume.Backend
	}
	if extents.OnDevice(record.Origin) && leftToPool(pool, volume) {
		inPool, origin.Format = true, cmp.Or(volume.Format, catalog.Raw) // there every layer is qcow2
	}
	switch {
	case record.Origin != volume.Backend && !inPool:
		return differs("backend", record.Origin)
	case record.ReadOnly != volume.ReadOnly:
		return differs("read_only", record.ReadOnly)
	case record.SectorSize != cmp.Or(volume.SectorSize, 512):
		return differs("sector_size", record.SectorSize)
	case record.ReadOnly: // its image may be replaced, so also read another way
		return nil
	case origin.Format != cmp.Or(volume.Format, catalog.Raw):
		return differs("format", origin.Format)
	case origin.DiskNode != volume.DiskNode:
		return differs("disk_node", fmt.Sprintf("%q", origin.DiskNode))
	}
	return nil
}

func (s *Service) apply(tx *catalog.Tx, declared declaration) error {
	if err := checkStorable(tx.State, declared.Settings, declared.ReadOnly); err != nil {
		return err
	}
	record, exists := tx.Volumes[declared.Name]
	if exists {
		if err := s.checkDeclaration(tx.State, record, declared.Volume); err != nil {
			return err
		}
		noteCreated(tx, record, declared.layers)
	} else if declared.layers == nil {
		return api.Errorf(api.ErrUnavailable, "it was deleted just now")
	} else {
		record = catalog.Volume{Name: declared.Name, ID: catalog.NewID(), SectorSize: cmp.Or(declared.SectorSize, 512), ReadOnly: declared.ReadOnly}
	}
	changed := noteSettings(&record, s.name, declared.Volume)
	if err := label.Check(record.Settings.Labels); err != nil { // with those that commands have set
		return api.Errorf(api.ErrInvalid, "%w", err)
	}
	if !exists || record.ReadOnly && !sameImages(tx.Chain(record.Top), declared.layers) {
		return addVolume(tx, record, declared.layers)
	}
	if changed {
		return tx.Provision(record)
	}
	return nil
}

// noteCreated marks a file that this node made, and that another found and entered first as a user's.
func noteCreated(tx *catalog.Tx, record catalog.Volume, found []catalog.Layer) {
	if len(found) == 0 || !found[0].Created {
		return
	}
	for _, known := range tx.Chain(record.Top) {
		if !known.Created && layer.Identical(known, found[0]) {
			known.Created = true
			tx.PutLayer(known)
		}
	}
}

func sameImages(a, b []catalog.Layer) bool {
	return slices.EqualFunc(a, b, func(a, b catalog.Layer) bool {
		return a.SameFile(b) && a.Format == b.Format && a.Fingerprint == b.Fingerprint
	})
}
