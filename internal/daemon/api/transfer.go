package api

import (
	"context"
	"errors"
	"io"

	"github.com/cardd/cardd/conf"
)

// ErrOnlyDownload is the kind of failure of an export to a path that the node
// may not write, when its pool has no directory to write to either.
var ErrOnlyDownload = errors.New("the node has no directory for an export")

// Transfers moves images between a caller and the cluster.
type Transfers interface {
	// Import makes a new volume of the image that body holds.
	Import(ctx context.Context, name string, request Import, body io.Reader, progress Progress) error
	// Download streams a volume, or its named snapshot. It writes nothing to w if
	// it refuses; a later failure is in the stream too.
	Download(ctx context.Context, name, snapshot string, w io.Writer) error
}

// Import is the line of JSON before an image that is to become a volume.
type Import struct {
	// Size is the volume's, if that is to be larger than the image.
	Size       conf.Size `json:"size,omitempty"`
	ReadOnly   bool      `json:"read_only,omitempty"`
	SectorSize int       `json:"sector_size,omitempty"`
	// RawLength says that so many plain bytes follow, and no image stream.
	RawLength int64 `json:"raw_length,omitempty"`
	conf.Settings
}

// Download asks for a volume, or one of its snapshots, as an image stream.
type Download struct {
	Snapshot string `json:"snapshot,omitempty"`
}
