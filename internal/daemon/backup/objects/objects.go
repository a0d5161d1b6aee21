// Package objects stores named, whole objects in an S3 bucket or a directory.
package objects

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/cardd/cardd/conf"
)

// Store is safe for concurrent use. Once Put or Delete has returned nil, every
// later call sees that, on any host. One that failed may still take effect,
// and a failed Get may still write to its buffer.
//
// A store that is out of reach, or refuses this node, gives fault.ErrUnreachable.
type Store interface {
	// Put stores the object durably.
	Put(ctx context.Context, name string, data []byte) error
	// Get reads from off into p, and returns what it has filled: less if the
	// object ends sooner. With Tail for off it reads the last bytes.
	Get(ctx context.Context, name string, off int64, p []byte) ([]byte, error)
	// Delete succeeds also if there is no such object.
	Delete(ctx context.Context, name string) error
	// List visits the objects with a prefix. If it does so in the order of their
	// names, as most servers do, it looks at no name before those before it.
	List(ctx context.Context, prefix string, visit func(Object) error) error
	// ReplacesWhole is false once the server has shown itself to be one where a
	// Put that fails destroys the object which was there.
	ReplacesWhole() bool
	Close()
}

// Tail is the offset that asks Get for the end of an object.
const Tail = -1

// Object is an entry of a listing. Modified is by the store's clock.
type Object struct {
	Name     string
	Size     int64
	Modified time.Time
}

// ErrMissing means that the store answered, and has no such object.
var ErrMissing = errors.New("no such object")

// Pace waits until n more bytes may be sent.
type Pace func(ctx context.Context, n int) error

// Open does no I/O.
func Open(config conf.Backup, pace Pace) Store {
	if strings.HasPrefix(config.URL, "s3://") {
		return newBucket(config, pace)
	}
	return &directory{root: config.URL, pace: pace, turns: make(chan struct{}, maxFileCalls)}
}
