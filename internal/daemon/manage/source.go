package manage

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"syscall"
	"time"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/layer"
	"github.com/cardd/cardd/internal/daemon/pool"
	"github.com/cardd/cardd/internal/daemon/pool/device"
	"github.com/cardd/cardd/internal/daemon/transfer"
	"github.com/cardd/cardd/internal/leaf/fault"
	"github.com/cardd/cardd/internal/leaf/stall"
)

// tablePatience is how long reading all the tables of a large qcow2 image may take.
const tablePatience = 10 * time.Minute

// source is the storage that a new volume is to have.
type source struct {
	Volume   string `json:"volume,omitempty"`
	Backend  string `json:"backend"`
	Format   string `json:"format"`
	DiskNode string `json:"disk_node,omitempty"`
	Size     int64  `json:"size,omitempty"`
	ReadOnly bool   `json:"read_only,omitempty"`
	// Guessed says that nobody stated the format.
	Guessed bool `json:"guessed,omitempty"`
	// Invented says that cardd chose the backend's name.
	Invented bool `json:"invented,omitempty"`
	// Declared says that a config names the backend, and so may name any image.
	Declared bool `json:"declared,omitempty"`
	// TakeOver voids the claims on the backend and its backing files.
	TakeOver bool `json:"take_over,omitempty"`
	// Over is the layer that a clone starts from.
	Over catalog.Layer `json:"over,omitzero"`
	// Places is where the backend's backing files may lie.
	Places *places `json:"places"`
}

// preparation is a source on a node that can reach it.
type preparation struct {
	*source
	state *catalog.State
	store *layer.Store
}

// prepare creates the backend if it should, and describes it and its backing
// files as layers from the top down.
func (p preparation) prepare() (layers []catalog.Layer, err error) {
	top := catalog.Layer{ID: catalog.NewID(), Backend: p.Backend, Format: p.Format, DiskNode: p.DiskNode, Sealed: p.ReadOnly}
	if p.Backend == "" {
		if p.ReadOnly {
			return nil, api.Errorf(api.ErrInvalid, "a read-only volume needs a backend; `cardd volume import --read-only` brings an image into the pool")
		}
		top, err = p.store.Pool.Name(p.Volume, top, catalog.Layer{})
	}
	if _, isNBD := nbdServer(p.Backend); err == nil && !isNBD && !p.ReadOnly && p.Size > 0 {
		top, err = p.create(top)
		if layers = []catalog.Layer{top}; errors.Is(err, fs.ErrExist) && p.Over.ID != "" {
			return nil, errOccupied(p.Backend)
		}
	}
	if layers == nil && err == nil || errors.Is(err, fs.ErrExist) {
		layers, err = p.inspectChain(top)
	}
	switch {
	case err == nil:
		return layers, nil
	case errors.Is(err, layer.ErrCovered) && p.Declared:
		return nil, api.Errorf(api.ErrUnavailable, "%w", err)
	case errors.Is(err, layer.ErrCovered):
		return nil, api.Errorf(api.ErrConflict, "%w", err)
	case errors.Is(err, layer.ErrClaimed) && p.Declared:
		// Not a conflict, so that the node keeps running and can take the command.
		return nil, api.Errorf(api.ErrUnavailable, "%w; if no other cluster uses it, get every volume back with `cardd pool adopt`, "+
			"or only this one's data with `cardd volume recover %s --accept-loss`", err, p.Volume)
	case errors.Is(err, layer.ErrClaimed):
		return nil, api.Errorf(api.ErrConflict, "%w; if no other cluster uses it, name its newest layer and add --take-over", err)
	case errors.Is(err, backend.ErrUnavailable), errors.Is(err, api.ErrUnavailable), errors.Is(err, backend.ErrFenced), errors.Is(err, api.ErrConflict):
		return nil, err
	case errors.Is(err, backend.ErrNoSpace), errors.Is(err, syscall.EROFS), errors.Is(err, syscall.EIO):
		err = api.Errorf(fault.ErrMissing, "%w", err)
	}
	return nil, api.Errorf(api.ErrInvalid, "%w", err)
}

func errOccupied(path string) error {
	return api.Errorf(api.ErrConflict, "%s exists already; a clone needs a new file", path)
}

// checkVacant reports why a clone's top layer could not be made.
func checkVacant(store *layer.Store, top catalog.Layer) error {
	if _, err := store.Dir.Adopt(top); err != nil {
		return err
	}
	return stall.Do(pool.Place(top), pool.Patience, func() error {
		if store.Pool.Exists(top) {
			return errOccupied(top.Backend)
		}
		if err := store.Dir.MayCreate(top); err != nil {
			return api.Errorf(api.ErrInvalid, "cannot create %s: %w", top.Backend, err)
		}
		return nil
	})
}

// create returns top unchanged, and fs.ErrExist, if the backend exists.
func (p preparation) create(top catalog.Layer) (catalog.Layer, error) {
	placed, err := p.store.Dir.Adopt(top)
	if err != nil {
		return top, err
	}
	err = stall.Do(pool.Place(top), pool.Patience, func() error {
		switch {
		case p.store.Pool.Exists(top):
			return fs.ErrExist
		case p.Invented || p.TakeOver:
			return nil
		case p.state.HasFile(placed): // its file is missing for now
			return errInUse(top)
		}
		return p.store.CheckUnclaimed(placed, nil)
	})
	if err != nil {
		return top, err
	}
	if p.Invented {
		p.store.Pool.Intend(placed)
	}
	parent, _ := p.store.Pool.Locate(p.Over) // only QEMU goes by this name
	placed.Size, placed.Parent = p.Size, p.Over.ID
	if placed, err = p.store.Create(placed, parent); err != nil {
		return top, fmt.Errorf("cannot create %s: %w", cmp.Or(p.Backend, p.Volume), err)
	}
	return placed, nil
}

func (p preparation) inspectChain(next catalog.Layer) (layers []catalog.Layer, err error) {
	for {
		if next, err = p.store.Dir.Adopt(next); err != nil {
			return nil, err
		}
		found, err := p.inspect(next, len(layers) == 0)
		if err != nil {
			return nil, err
		}
		layers = append(layers, found.Layer)
		if found.header.BackingFile == "" {
			break
		}
		location, err := p.backing(layers, found.header.BackingFile)
		if err != nil {
			return nil, fmt.Errorf("the backing file of %s: %w", next.Backend, err)
		}
		next = catalog.Layer{ID: catalog.NewID(), Backend: location, Format: found.header.BackingFormat, DiskNode: p.DiskNode, Sealed: true}
		layers[len(layers)-1].Parent = next.ID
	}
	if p.TakeOver {
		return layers, p.store.TakeOver(layers)
	}
	return layers, nil
}

// backing resolves and checks the name that the last of layers gives its backing file.
func (s *source) backing(layers []catalog.Layer, name string) (string, error) {
	child := layers[len(layers)-1].Backend
	if _, isNBD := nbdServer(name); !isNBD {
		if !filepath.IsAbs(name) {
			name = filepath.Join(filepath.Dir(child), name)
		}
		name = filepath.Clean(name)
	}
	if err := s.Places.allow(name); err != nil {
		return "", err
	}
	if slices.ContainsFunc(layers, storedAt(catalog.Layer{Backend: name})) {
		return "", fmt.Errorf("%s closes a loop of backing files; repair it with `qemu-img rebase -u`", name)
	}
	if len(layers) >= catalog.MaxChain {
		return "", fmt.Errorf("the chain is longer than %d layers; flatten it with `qemu-img convert`", catalog.MaxChain)
	}
	return name, nil
}

// finding is a layer with its size and identity, and its header if it is qcow2.
type finding struct {
	catalog.Layer
	header backend.ImageInfo
	// known means that the catalog has it as it is.
	known bool
}

// inspect describes a backend that exists, and checks that the volume may have it.
func (p preparation) inspect(record catalog.Layer, top bool) (finding, error) {
	place := pool.Place(record)
	found, err := stall.Call(place, pool.Patience, func() (finding, error) { return p.describe(record, top) }, nil)
	if err != nil || found.known {
		return found, err
	}
	if found.header.Subclusters && !p.state.Upgraded() {
		return found, fmt.Errorf("%s has extended L2 entries, which older nodes cannot read; %w", record.Backend, fault.ErrUpgrade)
	}
	if found.Format == catalog.Qcow2 {
		if err := stall.Do(place, tablePatience, func() error { return p.checkTables(found.Layer) }); err != nil {
			return found, fmt.Errorf("%s: %w", record.Backend, err)
		}
	}
	if record.Sealed {
		return found, nil
	}
	return found, stall.Do(place, pool.Patience, func() error { return p.tryWriting(found.Layer) })
}

func (p preparation) describe(record catalog.Layer, top bool) (found finding, err error) {
	found.Layer = record
	// Before it is opened, since a server may take only one client.
	if _, isNBD := nbdServer(record.Backend); isNBD {
		if err := p.checkAliases(record); err != nil {
			return found, err
		}
	}
	file, err := p.store.Pool.Open(record, backend.Options{ReadOnly: true})
	if errors.Is(err, fs.ErrNotExist) {
		return found, api.Errorf(fault.ErrMissing, "%s does not exist; correct the path, or give a size to create it", record.Backend)
	}
	if err != nil {
		return found, err
	}
	defer file.Close()
	if id, isPool := device.IDOn(file); isPool && p.state.Pools()[id] != "" {
		return found, api.Errorf(api.ErrConflict, "%s is a pool of this cluster; leave the backend out to make a volume in it", record.Backend)
	}
	if found.Stamp, err = p.store.Stamp(record, file, record.Sealed); err != nil {
		return found, err
	}
	if filepath.IsAbs(record.Backend) {
		if err := p.checkAliases(found.Layer); err != nil {
			return found, err
		}
	}
	if record.Sealed {
		if err := p.recognize(&found, file, top); err != nil {
			return found, err
		}
	}
	if !found.known && !p.TakeOver {
		if err := p.store.CheckUnclaimed(found.Layer, file); err != nil {
			return found, err
		}
	}
	return found, readFormat(&found, file, top && p.Guessed && !found.known)
}

func (p preparation) checkAliases(record catalog.Layer) error {
	others := maps.Values(p.state.Layers)
	if own := p.state.Chain(p.state.Volumes[p.Volume].Top); p.TakeOver { // its own open layers may turn out to be sealed
		others = slices.Values(slices.DeleteFunc(slices.Collect(others), func(l catalog.Layer) bool { return !l.Sealed && slices.Contains(own, l) }))
	}
	return checkAliases(others, record)
}

// recognize gives a sealed layer its fingerprint: the catalog's if that has the
// same, so that both uses share one layer.
func (p preparation) recognize(found *finding, file backend.Disk, top bool) (err error) {
	inChain := func(l catalog.Layer) bool { return p.state.Beneath(l.ID, p.state.Volumes[p.Volume].Top) }
	known := knownAs(p.state, found.Layer)
	for _, l := range known {
		if !slices.ContainsFunc(known, inChain) && (!top || !p.Declared) {
			if err := checkPublic(p.state, l, p.Volume); err != nil {
				return err
			}
		}
		// The name that a declaration gives is what it is compared by later.
		sameName := l.SameFile(found.Layer) || !top && pool.Resolve(l.Backend) == pool.Resolve(found.Backend)
		if sameName && (!found.known || inChain(l)) && cmp.Or(found.Format, l.Format) == l.Format && p.store.Recognize(l, file) {
			found.known, found.Fingerprint = true, l.Fingerprint
			if !l.SameFile(found.Layer) {
				found.Backend, found.Pool, found.Name = l.Backend, l.Pool, l.Name
			}
		}
	}
	if !found.known {
		found.Fingerprint, err = backend.Fingerprint(file)
	}
	return err
}

// readFormat fills in a layer's format, size and header.
func readFormat(found *finding, file backend.Disk, guessed bool) error {
	// A guest can write any header into a raw image, so one is never believed.
	if unstated := found.Format == "" || guessed; unstated {
		switch container, err := transfer.ContainerOf(file); {
		case err != nil:
			return err
		case container == "":
		case found.Format == "":
			return transfer.ErrUnrecorded(found.Backend, container)
		case container == catalog.Qcow2:
			return fmt.Errorf("%s looks like a qcow2 image; give --format qcow2 or `format: qcow2`, or the format raw to serve its bytes as they are", found.Backend)
		default:
			return transfer.ErrContainer(found.Backend, container)
		}
	}
	switch found.Format = cmp.Or(found.Format, catalog.Raw); found.Format {
	case catalog.Raw:
		found.Size = file.Size()
		return nil
	case catalog.Qcow2:
		header, err := transfer.InspectQcow2(found.Backend, file)
		found.header, found.Size = header, header.Size
		return err
	}
	return fmt.Errorf("%s has the format %q; convert it to raw or qcow2 with `qemu-img convert`", found.Backend, found.Format)
}

func (p preparation) checkTables(record catalog.Layer) error {
	file, err := p.store.Pool.Open(record, backend.Options{ReadOnly: true})
	if err != nil {
		return err
	}
	defer file.Close()
	return backend.CheckQcow2(file)
}

// tryWriting finds another writer of a file, or an image that takes no writes,
// before the volume exists.
func (p preparation) tryWriting(record catalog.Layer) error {
	if !pool.IsFile(record.Backend) {
		return nil
	}
	file, err := p.store.Pool.Open(record, backend.Options{Fence: true})
	if err != nil {
		return err
	}
	if record.Format == catalog.Qcow2 {
		image, err := backend.OpenQcow2(file, nil, false)
		if err != nil {
			return errors.Join(fmt.Errorf("%s: %w", record.Backend, err), file.Close())
		}
		file = image
	}
	return file.Close()
}

// maxSize keeps every offset within what qcow2 and SCSI can address.
const maxSize = 1 << 50

func checkSize(size int64, sectorSize int) error {
	if size <= 0 || size > maxSize || size%int64(sectorSize) != 0 {
		return api.Errorf(api.ErrInvalid, "a size must be a multiple of the %d-byte sector, up to %s; %d bytes is not", sectorSize, conf.Size(maxSize), size)
	}
	return nil
}

func checkFormat(format string) (string, error) {
	if format = cmp.Or(format, catalog.Raw); format != catalog.Raw && format != catalog.Qcow2 {
		return "", api.Errorf(api.ErrInvalid, "there is no format %q; use raw or qcow2", format)
	}
	return format, nil
}
