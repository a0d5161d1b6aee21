package backend

import (
	"errors"
	"strings"

	"go.uber.org/zap"

	"github.com/cardd/cardd/backend/internal/file"
	"github.com/cardd/cardd/backend/internal/nbd"
)

// Options say how Open opens a disk.
type Options struct {
	// ReadOnly opens the disk for reading. It takes no fence, and no lock
	// unless Frozen is set.
	ReadOnly bool
	// Fence shuts out other writers until Close, or fails with ErrFenced. Files
	// and devices get a lock that QEMU honours too. NBD has no fence.
	Fence bool
	// FenceKey, if not zero, is the persistent reservation key with which Fence
	// also reserves a device that supports it. A holder is preempted only if its
	// key has the same high 32 bits, which name the cluster.
	FenceKey uint64
	// Logger may be nil.
	Logger *zap.Logger
	// FormerKey, if not zero, is a key that the cluster used before. A holder
	// with its high 32 bits is preempted too.
	FormerKey uint64
	// Frozen, with ReadOnly, takes a shared lock on a file that refuses cardd's
	// and QEMU's writers, or fails with ErrFenced while there is one.
	Frozen bool
}

// Open opens a regular file, a block device or nbd://HOST:PORT[/EXPORT] as raw
// bytes. The Disk is also a Mapper, a Grower and a Checker. If there
// is no such file or export, the error is fs.ErrNotExist.
func Open(location string, o Options) (Disk, error) {
	if o.Logger == nil {
		o.Logger = zap.NewNop()
	}
	if isURL(location) {
		client, err := nbd.Open(location, o.ReadOnly, nbd.DefaultLimits, o.Logger)
		if err != nil {
			return nil, err
		}
		return client, nil
	}
	f, err := file.Open(location, file.Options(o))
	if err != nil {
		return nil, err
	}
	return f, nil
}

func isURL(location string) bool {
	scheme, _, found := strings.Cut(location, "://")
	return found && !strings.Contains(scheme, "/")
}

// Create durably makes a sparse file of size bytes. It appears whole or not at
// all. If path exists, the error is fs.ErrExist.
func Create(path string, size int64) error { return file.Create(path, size, nil) }

// Fingerprint identifies the content of a Disk from Open, alike on every host:
// a file by its size and modification time, and a device or export by its size
// and 32 KiB of samples.
func Fingerprint(d Disk) (string, error) {
	raw, ok := d.(interface{ Fingerprint() (string, error) })
	if !ok {
		return "", errors.New("only a disk from backend.Open has a fingerprint")
	}
	return raw.Fingerprint()
}

// Capabilities are what a backend offers for sharing it between hosts.
type Capabilities struct {
	// Direct means that no page cache on this host can hold stale data.
	Direct bool
	// Locks means that the file system takes OFD locks.
	Locks bool
	// Reservations means that the device reports on persistent reservations.
	Reservations bool
}

// Probe tests a backend. It changes nothing, and disturbs no holder of its fence.
func Probe(location string) (Capabilities, error) {
	d, err := Open(location, Options{ReadOnly: true})
	if err != nil {
		return Capabilities{}, err
	}
	c := Capabilities{Direct: true}
	if f, ok := d.(*file.File); ok {
		c.Direct, c.Locks, c.Reservations = f.Capabilities()
	}
	return c, d.Close()
}
