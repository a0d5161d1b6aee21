package manage

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/extents"
	"github.com/cardd/cardd/internal/core/layering"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/cluster"
	"github.com/cardd/cardd/internal/leaf/fault"
)

// lockPatience is how long a locked file may turn out to be this cluster's own:
// being checked by another node, or closing after its volume was deleted.
const lockPatience = 3 * time.Second

// Create makes a volume or a clone. Asking again for one that exists succeeds.
func (s *Service) Create(ctx context.Context, request api.CreateVolume) (api.Volume, error) {
	request.Size = request.Size.ForSector(request.SectorSize)
	if err := confine(ctx, &request); err != nil {
		return api.Volume{}, err
	}
	if err := checkRequest(request, s.places.Load()); err != nil {
		return api.Volume{}, err
	}
	_, _ = s.pool(ctx) // it may be new; what needs it says if it is not there
	err := s.create(ctx, request)
	for start := time.Now(); errors.Is(err, backend.ErrFenced) && time.Since(start) < lockPatience; {
		time.Sleep(pollInterval)
		err = s.create(ctx, request)
	}
	return s.settled(ctx, request.Name, err)
}

func checkRequest(request api.CreateVolume, places *places) error {
	err := errors.Join(conf.ValidateName(request.Name), request.Validate())
	if err != nil {
		return api.Errorf(api.ErrInvalid, "%w", err)
	}
	_, err = checkFormat(request.Format)
	readsSource := request.ReadOnly && request.From != ""
	switch {
	case err != nil:
	case !slices.Contains([]int{0, 512, 4096}, request.SectorSize):
		err = errors.New("the sector size must be 512 or 4096")
	case strings.HasSuffix(request.From, "@"):
		err = errors.New("the source names no snapshot after its @; give one, or leave the @ out")
	case request.NoCHAP && request.CHAP != nil, request.NoAllow && len(request.Allow) > 0, request.NoLabels && len(request.Labels) > 0:
		err = errors.New("the request both sets and lifts a guard, or labels; give one or the other")
	case readsSource && (request.Backend != "" || request.Size != 0):
		err = errors.New("a read-only clone has no file or size of its own; leave them out")
	case request.From != "" && request.Format == catalog.Raw:
		err = errors.New("a clone's top layer is qcow2; leave the format out")
	case request.Backend != "" && request.From != "":
		err = places.allowFile(request.Backend)
	case request.Backend != "":
		err = places.allow(request.Backend)
	case readsSource:
	case places.Pool == "":
		err = errors.New("give a backend, or set `pool` in the config")
	case request.ReadOnly:
		err = errors.New("a read-only volume needs a backend or a source")
	case request.From == "" && request.Size == 0:
		err = errors.New("a new volume needs a size")
	}
	if err == nil && request.Size != 0 {
		err = checkSize(int64(request.Size), cmp.Or(request.SectorSize, 512))
	}
	if err != nil && !errors.Is(err, backend.ErrUnavailable) {
		return api.Errorf(api.ErrInvalid, "%w", err)
	}
	return Classify(err)
}

// inherit gives a clone the guards and labels of its source that the request neither sets nor lifts.
func inherit(original catalog.Volume, request api.CreateVolume) conf.Settings {
	settings, source := request.Settings, original.Settings
	if len(settings.Allow) == 0 && !request.NoAllow {
		settings.Allow = source.Allow
	}
	if settings.CHAP == nil && !request.NoCHAP {
		settings.CHAP = source.CHAP
	}
	if len(settings.Labels) == 0 && !request.NoLabels {
		settings.Labels = source.Labels
	}
	return settings
}

func (s *Service) create(ctx context.Context, request api.CreateVolume) (err error) {
	caller := api.CallerOf(ctx)
	state, err := s.state(ctx)
	if err != nil {
		return err
	}
	if _, exists := state.Volumes[request.Name]; exists {
		return checkRepeat(caller, state, request)
	}
	if err := cmp.Or(checkStorable(state, request.Settings, request.ReadOnly), s.checkBackable(request.Schedules, nil)); err != nil {
		return err
	}
	record := catalog.Volume{
		Name: request.Name, ID: catalog.NewID(), SectorSize: cmp.Or(request.SectorSize, 512),
		ReadOnly: request.ReadOnly, Settings: request.Settings,
	}
	from := &source{
		Backend: request.Backend, Format: cmp.Or(request.Format, catalog.Raw), DiskNode: request.DiskNode,
		Size: int64(request.Size), ReadOnly: request.ReadOnly, Places: s.places.Load(),
		Volume: request.Name, Guessed: request.Format == "", Invented: request.Backend == "", TakeOver: request.TakeOver,
	}
	var entered bool // a later catalog cannot tell, after a rename or a merge
	if request.From != "" {
		defer func() {
			if record.Source != request.From && !errors.Is(err, cluster.ErrUnknownOutcome) && !entered {
				s.undoSnapshot(asNode(ctx), record)
			}
		}()
		if err := s.planClone(ctx, request, &record, from); err != nil {
			return err
		}
	} else if err := s.foresee(ctx, sized(record, from.Size), request.Backend != ""); err != nil {
		return err
	}
	var layers []catalog.Layer
	if record.Top == "" {
		// On a device, only the node that makes a layer can name it.
		if from.Backend == "" && s.layers.Pool.Device == nil {
			named, err := s.layers.Pool.Name(record.Name, catalog.Layer{ID: record.ID, Format: from.Format}, catalog.Layer{})
			if err != nil {
				return err
			}
			from.Backend = named.Backend
		}
		if layers, err = s.prepare(ctx, from); err != nil {
			return err
		}
	}
	err = s.update(ctx, func(tx *catalog.Tx) error {
		_, exists := tx.Volumes[record.Name]
		if entered = !exists; exists {
			return checkRepeat(caller, tx.State, request)
		}
		if record.Source != "" {
			original, head, err := originalOf(tx.Within(caller.Scope), record.Source)
			if err != nil || head.Layer != record.Base || !record.ClonedFrom(original) {
				return api.Errorf(api.ErrConflict, "%s changed while it was being cloned; try again", record.Source)
			}
			record.Settings = inherit(original, request)
		}
		if record.Source != "" && len(layers) > 0 { // a merge may have given the base another file
			layers[0].Misnamed = layering.Misnames(tx.State, layers[0], from.Over)
		}
		return addVolume(tx, record, layers)
	})
	if entered = entered && err == nil; !entered && len(layers) > 0 && layers[0].Created && !errors.Is(err, cluster.ErrUnknownOutcome) && !s.cluster.State().HasFile(layers[0]) {
		_ = s.removeFile(asNode(ctx), layers[0]) // it is empty
	}
	return err
}

func sized(record catalog.Volume, size int64) catalog.Volume {
	record.Size = size
	return record
}

func (s *Service) prepare(ctx context.Context, from *source) ([]catalog.Layer, error) {
	got, err := s.at(ctx, from.DiskNode, call{Op: opPrepare, Source: from}, nil)
	return got.Layers, err
}

// checkRepeat accepts a request that asks for what already exists.
func checkRepeat(caller api.Caller, state *catalog.State, request api.CreateVolume) error {
	state = state.Within(caller.Scope)
	existing, seen := state.Volumes[request.Name]
	asked := request.Settings
	silent := sameSettings(asked, conf.Settings{}) || sameSettings(asked, conf.Settings{Labels: caller.Scope})
	if original, _, gone := originalOf(state, request.From); gone == nil {
		asked = inherit(original, request)
	} else if request.From != "" { // only the clone still has what it inherited
		asked = inherit(existing, request)
	}
	otherFormat := slices.ContainsFunc(state.Chain(existing.Top), func(l catalog.Layer) bool {
		return l.Backend == existing.Origin && !unsetOr(request.Format, l.Format) && !extents.OnDevice(l.Backend)
	})
	if seen && sameSource(state, existing, request.From) &&
		existing.ReadOnly == request.ReadOnly && !otherFormat && unsetOr(request.Backend, existing.Origin) &&
		unsetOr(int64(request.Size), existing.Size) && unsetOr(request.SectorSize, existing.SectorSize) &&
		unsetOr(request.DiskNode, state.Layers[existing.Top].DiskNode) &&
		(silent && !request.NoAllow && !request.NoCHAP && !request.NoLabels || sameSettings(asked, existing.Settings)) {
		return nil
	}
	return api.Errorf(fault.ErrExists, "a different volume named %s exists; choose another name, or delete that one", request.Name)
}

func unsetOr[T comparable](asked, actual T) bool { return cmp.Or(asked, actual) == actual }

func sameSettings(a, b conf.Settings) bool {
	sameLists := slices.Equal(a.Allow, b.Allow) && slices.Equal(a.Schedules, b.Schedules) && maps.Equal(a.Labels, b.Labels) // nil and empty are alike
	a.Allow, b.Allow, a.Schedules, b.Schedules, a.Labels, b.Labels = nil, nil, nil, nil, nil, nil
	return sameLists && reflect.DeepEqual(a, b)
}

// addVolume puts a volume over layers into the catalog.
func addVolume(tx *catalog.Tx, record catalog.Volume, layers []catalog.Layer) (err error) {
	pool := tx.Layers[record.Top].Pool
	if len(layers) > 0 {
		record.Origin, pool = layers[0].Backend, layers[0].Pool
		// An image that ends within a sector is padded for reading, and cut short for writing.
		sector, size := int64(record.SectorSize), layers[0].Size
		if record.ReadOnly {
			size += sector - 1
		}
		record.Size = size - size%sector
	}
	if record.Size == 0 {
		return api.Errorf(api.ErrInvalid, "%s is empty; give it a size with `truncate -s`, or remove it so that cardd can create it", record.Origin)
	}
	// Before the layers, since a batch of declarations goes on after a refusal.
	if err := tx.CheckRoom(record, pool); err != nil {
		return err
	}
	if len(layers) > 0 {
		if record.Top, err = addLayers(tx, layers); err != nil {
			return err
		}
	}
	tx.PutVolume(record)
	return nil
}

// addLayers puts a chain into the catalog, sharing the sealed layers that it has already.
func addLayers(tx *catalog.Tx, layers []catalog.Layer) (top string, err error) {
	for _, added := range slices.Backward(layers) {
		added.Parent = cmp.Or(top, added.Parent)
		top = added.ID
		for _, known := range tx.Layers {
			switch {
			case !known.SameFile(added):
			case !known.Sealed || !added.Sealed || known.Merging:
				return "", errInUse(added)
			case known.Fingerprint == added.Fingerprint && !known.Stamp.Spoilt && known.Format == added.Format && known.Parent == added.Parent:
				top = known.ID
			}
		}
		if top == added.ID {
			if err := extents.CheckNew(tx.State, added); err != nil {
				return "", err
			}
			tx.PutLayer(added)
		}
	}
	return top, nil
}
