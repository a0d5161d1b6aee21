package pool

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"

	"go.uber.org/zap"
	"golang.org/x/sys/unix"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
)

// Directory is the pool whose layers are files that QEMU can open. It also
// serves the layers that a user names by a path or an NBD address.
type Directory struct {
	node  string
	state func() *catalog.State
	log   *zap.Logger

	path    atomic.Pointer[string]
	fault   atomic.Pointer[error]
	sighted atomic.Pointer[sighting]
	intents intents
	// finds maps the ID of each pool to its find.
	finds sync.Map
}

// NewDirectory returns the pool of the named node, which has no path yet.
func NewDirectory(node string, state func() *catalog.State, log *zap.Logger) *Directory {
	return &Directory{node: node, state: state, log: log}
}

// SetPath says where this node has its pool; empty is nowhere.
func (d *Directory) SetPath(dir string) { d.path.Store(&dir) }

// Path is what SetPath last said.
func (d *Directory) Path() string {
	if dir := d.path.Load(); dir != nil {
		return *dir
	}
	return ""
}

// SetFault says what is wrong with the pool, or with nil that nothing is.
func (d *Directory) SetFault(fault error) { d.fault.Store(&fault) }

// Fault is what SetFault last said.
func (d *Directory) Fault() error {
	if last := d.fault.Load(); last != nil {
		return *last
	}
	return nil
}

func (d *Directory) name(volume string, layer, near catalog.Layer) catalog.Layer {
	dir, extension := d.Path(), ".img"
	if near.Backend != "" {
		dir = filepath.Dir(near.Backend)
	}
	if layer.Format == catalog.Qcow2 {
		extension = ".qcow2"
	}
	layer.Backend = filepath.Join(dir, volume+"-"+layer.ID[:8]+extension)
	return layer
}

// DraftExport is Pool.Draft for an image that is to leave cardd by Publish.
func (d *Directory) DraftExport(image catalog.Layer) (draft catalog.Layer, discard func()) {
	draft = catalog.Layer{ID: catalog.NewID(), Format: image.Format}
	draft.Backend = image.Backend + "." + draft.ID[:8] + ".partial"
	return draft, d.scratch(draft.Backend)
}

// Publish is Replace, but fails with fs.ErrExist if the image exists.
func (d *Directory) Publish(image, draft catalog.Layer) error {
	return renameDurably(draft.Backend, image.Backend, renameNew)
}

// Exists implements Pool.
func (d *Directory) Exists(layer catalog.Layer) bool {
	_, err := os.Lstat(layer.Backend)
	return err == nil
}

// List returns those among the layers that exist.
func (d *Directory) List(among []catalog.Layer) []catalog.Layer {
	return slices.DeleteFunc(slices.Clone(among), func(l catalog.Layer) bool { return !d.Exists(l) })
}

// MayCreate fails if the layer's directory takes no new files.
func (d *Directory) MayCreate(layer catalog.Layer) error {
	return unix.Access(filepath.Dir(layer.Backend), unix.W_OK)
}

// Create implements Pool.
func (d *Directory) Create(layer, parent catalog.Layer) error {
	if layer.Format != catalog.Qcow2 {
		return backend.Create(layer.Backend, layer.Size)
	}
	return backend.CreateQcow2(layer.Backend, d.emptyImage(layer, parent))
}

func (d *Directory) emptyImage(layer, parent catalog.Layer) backend.ImageInfo {
	return backend.ImageInfo{
		Size: layer.Size, BackingFile: BackingName(layer, parent), BackingFormat: parent.Format,
		// They save copying from a parent. Nodes of the first release cannot open them.
		Subclusters: parent.Backend != "" && d.state().Upgraded(),
	}
}

// Open implements Pool.
func (d *Directory) Open(layer catalog.Layer, options backend.Options) (backend.Disk, error) {
	return backend.Open(layer.Backend, options)
}

// Remove implements Pool.
func (d *Directory) Remove(layer catalog.Layer) error {
	if err := os.Remove(layer.Backend); !Absent(err) {
		return err
	}
	return nil
}

// Space implements Pool.
func (d *Directory) Space() (Space, error) {
	dir := d.Path()
	if _, err := d.check(dir); err != nil {
		return Space{}, err
	}
	space, err := spaceAt(dir)
	if err != nil {
		return Space{}, fmt.Errorf("the pool %s cannot be read: %w; check its mount", dir, err)
	}
	if err := unix.Access(dir, unix.W_OK); err != nil {
		return Space{}, fmt.Errorf("the pool %s takes no writes: %w; mount it writable for this user", dir, err)
	}
	return space, nil
}

// spaceAt makes a network file system ask its server, and not its cache.
func spaceAt(path string) (Space, error) {
	var fs unix.Statfs_t
	err := unix.Statfs(path, &fs)
	return Space{Total: fs.Blocks * uint64(fs.Frsize), Free: fs.Bavail * uint64(fs.Frsize), NoMoreLayers: fs.Files > 0 && fs.Ffree == 0}, err
}
