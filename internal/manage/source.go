package manage

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/conf"
	"github.com/cardd/cardd/internal/api"
	"github.com/cardd/cardd/internal/catalog"
	"github.com/cardd/cardd/internal/layer"
)

// source is the storage that a new volume is to have.
type source struct {
	Backend  string `json:"backend"`
	Format   string `json:"format"`
	DiskNode string `json:"disk_node,omitempty"`
	Size     int64  `json:"size,omitempty"`
	ReadOnly bool   `json:"read_only,omitempty"`
	// Over is the layer that a clone starts from.
	Over catalog.Layer `json:"over,omitzero"`
	// Places is where the backend's backing files may lie.
	Places *places `json:"places"`
}

// prepare creates the backend if it should, and describes it and its backing
// files as layers from the top down. It runs on a node that can reach them.
func (s *source) prepare(state *catalog.State, log *zap.Logger) ([]catalog.Layer, error) {
	top := catalog.Layer{ID: catalog.NewID(), Backend: s.Backend, Format: s.Format, DiskNode: s.DiskNode, Sealed: s.ReadOnly}
	if _, isNBD := nbdServer(s.Backend); !isNBD && !s.ReadOnly && s.Size > 0 {
		switch err := s.create(); {
		case err == nil:
			top.Size, top.Created, top.Parent = s.Size, true, s.Over.ID
			return []catalog.Layer{top}, nil
		case !errors.Is(err, fs.ErrExist):
			return nil, api.Errorf(api.ErrInvalid, "cannot create %s: %w", s.Backend, err)
		case s.Over.ID != "":
			return nil, errOccupied(s.Backend)
		}
	}
	layers, err := s.inspectChain(state, top, log)
	if err != nil && !errors.Is(err, backend.ErrUnavailable) && !errors.Is(err, backend.ErrFenced) && !errors.Is(err, api.ErrConflict) {
		err = api.Errorf(api.ErrInvalid, "%w", err)
	}
	return layers, err
}

func errOccupied(path string) error {
	return api.Errorf(api.ErrConflict, "%s exists already; a clone needs a new file", path)
}

// checkVacant reports why a clone's file could not be made at path.
func checkVacant(path string) error {
	if _, err := os.Lstat(path); err == nil {
		return errOccupied(path)
	}
	if err := unix.Access(filepath.Dir(path), unix.W_OK); err != nil {
		return api.Errorf(api.ErrInvalid, "cannot create %s: %w", path, err)
	}
	return nil
}

func (s *source) create() error {
	if _, err := os.Lstat(s.Backend); err == nil {
		return fs.ErrExist
	}
	if s.Format == catalog.Qcow2 {
		return layer.CreateOverlay(s.Backend, s.Size, s.Over)
	}
	return backend.Create(s.Backend, s.Size)
}

func (s *source) inspectChain(state *catalog.State, next catalog.Layer, log *zap.Logger) (layers []catalog.Layer, err error) {
	for {
		if err := checkAliases(maps.Values(state.Layers), next); err != nil {
			return nil, err
		}
		header, err := inspect(&next, log)
		if err != nil {
			return nil, err
		}
		layers = append(layers, next)
		if header.BackingFile == "" {
			return layers, nil
		}
		location, err := s.backing(layers, header.BackingFile)
		if err != nil {
			return nil, fmt.Errorf("the backing file of %s: %w", next.Backend, err)
		}
		next = catalog.Layer{ID: catalog.NewID(), Backend: knownName(state, location, s.DiskNode), Format: header.BackingFormat, DiskNode: s.DiskNode, Sealed: true}
		layers[len(layers)-1].Parent = next.ID
	}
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
	if slices.ContainsFunc(layers, storedAt(name)) {
		return "", fmt.Errorf("%s closes a loop of backing files; repair it with `qemu-img rebase -u`", name)
	}
	if len(layers) >= catalog.MaxChain {
		return "", fmt.Errorf("the chain is longer than %d layers; flatten it with `qemu-img convert`", catalog.MaxChain)
	}
	return name, nil
}

// inspect fills in a layer's size and fingerprint, and returns its header if it is qcow2.
func inspect(record *catalog.Layer, log *zap.Logger) (header backend.ImageInfo, err error) {
	// Trying the lock finds another cluster's writer before the volume exists.
	locks := !record.Sealed && layer.IsFile(record.Backend)
	file, err := backend.Open(record.Backend, backend.Options{ReadOnly: !locks, Fence: locks})
	if errors.Is(err, fs.ErrNotExist) {
		return header, fmt.Errorf("%s does not exist; correct the path, or give a size to create it", record.Backend)
	}
	if err != nil {
		return header, err
	}
	open := file
	defer func() { _ = open.Close() }() // nothing was written
	if record.Sealed {
		if record.Fingerprint, err = backend.Fingerprint(file); err != nil {
			return header, err
		}
	}
	header, err = backend.InspectQcow2(file)
	looksQcow2 := !errors.Is(err, backend.ErrNotQcow2) && !errors.Is(err, backend.ErrUnavailable)
	switch {
	case record.Format == "" && looksQcow2: // a guest can write a header into a raw image
		return header, fmt.Errorf("the format of the backing file %s is not recorded; record it with `qemu-img rebase -u -F FORMAT`", record.Backend)
	case cmp.Or(record.Format, catalog.Raw) == catalog.Raw:
		if looksQcow2 && err == nil {
			log.Warn("this looks like a qcow2 image but is served as raw bytes; if it is one, set `format: qcow2`", zap.String("backend", record.Backend))
		}
		record.Format, record.Size = catalog.Raw, file.Size()
		return backend.ImageInfo{}, nil
	case record.Format != catalog.Qcow2:
		return header, fmt.Errorf("%s has the format %q; convert it to raw or qcow2 with `qemu-img convert`", record.Backend, record.Format)
	case err != nil:
		return header, fmt.Errorf("%s: %w", record.Backend, err)
	}
	image, err := backend.OpenQcow2(file, nil, !locks)
	if err != nil {
		return header, fmt.Errorf("%s: %w", record.Backend, err)
	}
	open, record.Size = image, header.Size
	return header, nil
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
