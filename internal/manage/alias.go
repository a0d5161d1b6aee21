package manage

import (
	"cmp"
	"errors"
	"io/fs"
	"iter"
	"net/url"
	"os"
	"strings"
	"syscall"

	"github.com/cardd/cardd/internal/api"
	"github.com/cardd/cardd/internal/catalog"
)

// storedAt returns a test for the layers whose backend is location, under any name.
func storedAt(location string) func(catalog.Layer) bool {
	wanted := identify(location)
	return func(l catalog.Layer) bool { return l.Backend == location || identify(l.Backend) == wanted }
}

// identity is equal for all names of one export, device or file on this host.
type identity struct {
	name          string
	device, inode uint64
}

func identify(location string) identity {
	if u, err := url.Parse(location); err == nil && u.Scheme == "nbd" {
		return identity{name: strings.ToLower(u.Hostname()) + " " + cmp.Or(u.Port(), "10809") + " " + strings.TrimPrefix(u.Path, "/")}
	}
	var stat syscall.Stat_t
	switch {
	case syscall.Stat(location, &stat) != nil:
		return identity{name: location}
	case stat.Mode&syscall.S_IFMT == syscall.S_IFBLK:
		return identity{device: stat.Rdev}
	}
	return identity{device: stat.Dev, inode: stat.Ino}
}

// checkAliases refuses a backend that a layer has under any name, unless both only read it.
func checkAliases(layers iter.Seq[catalog.Layer], record catalog.Layer) error {
	same := storedAt(record.Backend)
	for known := range layers {
		// Another node may have declared this very volume. The catalog tells that apart.
		repeat := known.Backend == record.Backend && known.Sealed == record.Sealed
		if !repeat && (!known.Sealed || !record.Sealed) && known.DiskNode == record.DiskNode && same(known) {
			return errInUse(record)
		}
	}
	return nil
}

func errInUse(record catalog.Layer) error {
	return api.Errorf(api.ErrConflict, "%s is a layer of another volume, and one of the two would write it; clone that volume instead", record.Backend)
}

// knownName is the name under which the catalog has the file that a link leads
// to, so that both uses share one layer.
func knownName(state *catalog.State, location, diskNode string) string {
	same := storedAt(location)
	for _, known := range state.Layers {
		if known.Sealed && known.DiskNode == diskNode && same(known) && resolve(known.Backend) == resolve(location) {
			return known.Backend
		}
	}
	return location
}

// removeUnlessAliased removes a file that no layer reaches under another name.
func removeUnlessAliased(state *catalog.State, path string) error {
	same := storedAt(path)
	for _, known := range state.Layers {
		if known.Backend != path && same(known) {
			return api.Errorf(api.ErrConflict, "a volume still reads it as %s", known.Backend)
		}
	}
	if err := os.Remove(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
