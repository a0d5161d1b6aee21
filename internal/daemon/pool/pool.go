// Package pool keeps layers on storage. No other package calls the file system
// for a layer.
package pool

import (
	"time"

	"github.com/cardd/cardd/backend"
	"github.com/cardd/cardd/internal/core/catalog"
)

// Patience is how long a command waits for storage to do a small thing.
const Patience = 10 * time.Second

// Pool is the life of a layer.
//
// The methods from Exists on take layers as Name or Locate gave them. They hang
// if the storage does, so callers run them under stall, at the layer's Place.
type Pool interface {
	// Name gives a new layer of a volume a name that no other has: beside the
	// layer near, or with the zero Layer in the pool itself.
	Name(volume string, layer, near catalog.Layer) (catalog.Layer, error)
	// Locate is the layer with the Backend that it has on this node, or after an
	// error, as it was.
	Locate(layer catalog.Layer) (catalog.Layer, error)
	// Intend comes before Create for a layer from Name. Unless the catalog has
	// the layer soon, it is collected.
	Intend(layer catalog.Layer)
	// Keep is Intend for long work. Until done the layer is never collected. After
	// done, or this process's death, it is collected soon unless the catalog has it.
	Keep(layer catalog.Layer) (done func())

	// Exists reports whether anything has the layer's name.
	Exists(layer catalog.Layer) bool
	// Create makes an empty layer; a qcow2 one lies over parent, if that is not
	// zero. If the layer exists, the error is fs.ErrExist.
	Create(layer, parent catalog.Layer) error
	// Open returns the layer's stored bytes. A layer grows through this handle,
	// as a backend.Grower, so that only the holder of its fence can grow it.
	Open(layer catalog.Layer, options backend.Options) (backend.Disk, error)
	// Remove deletes a layer, if it exists.
	Remove(layer catalog.Layer) error
	// Space fails if the pool cannot be read or takes no writes.
	Space() (Space, error)

	// Describe durably replaces this node's own copy of the pool's description,
	// in one step. It has at most MaxDescription bytes, which only callers understand.
	Describe(description []byte) error
	// Descriptions returns every node's copy, also if the pool still belongs to
	// another cluster. Any of them may be damaged.
	Descriptions() ([][]byte, error)
	// DropDescriptions removes the obsolete copies that no node of the cluster writes.
	DropDescriptions(obsolete func(description []byte) bool) error
}

// Space is the room in a pool, in bytes.
type Space struct {
	// Total is 0 if the storage does not say.
	Total, Free uint64
	// NoMoreLayers says that the pool has run out of names.
	NoMoreLayers bool
}
