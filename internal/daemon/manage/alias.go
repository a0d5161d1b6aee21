package manage

import (
	"cmp"
	"context"
	"iter"
	"net"
	"net/url"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/daemon/api"
	"github.com/cardd/cardd/internal/daemon/layer"
	"github.com/cardd/cardd/internal/daemon/pool"
	"github.com/cardd/cardd/internal/leaf/stall"
)

// aliasPatience is how long another volume's hung storage delays a command.
const aliasPatience = 2 * time.Second

// storedAt returns a test for the layers that have record's object, under any name.
func storedAt(record catalog.Layer) func(catalog.Layer) bool {
	names := namer{hung: map[string]bool{}, hosts: map[string][]string{}}
	wanted := names.identify(record.Backend)
	return func(l catalog.Layer) bool {
		switch {
		case l.SameFile(record) || l.Backend == record.Backend:
			return true
		case layer.Apart(l, record):
			return false
		case layer.SameDevice(l, record):
			return true
		}
		found := names.identify(l.Backend)
		return found.name == wanted.name && found.object == wanted.object && names.oneHost(found.host, wanted.host)
	}
}

// identity is alike for all names of one export, device or file on this host.
type identity struct {
	host, name string
	object     pool.Object
}

// namer remembers what it would be slow to find out twice.
type namer struct {
	hung  map[string]bool
	hosts map[string][]string
}

func (n namer) identify(location string) identity {
	if u, err := url.Parse(location); err == nil && u.Scheme == "nbd" {
		return identity{host: strings.ToLower(u.Hostname()), name: cmp.Or(u.Port(), "10809") + " " + strings.TrimPrefix(u.Path, "/")}
	}
	dir := filepath.Dir(location)
	if n.hung[dir] {
		return identity{name: location}
	}
	found, err := stall.Call("a name in "+dir, aliasPatience, func() (identity, error) {
		if object := pool.ObjectAt(location); object != (pool.Object{}) {
			return identity{object: object}, nil
		}
		return identity{name: location}, nil
	}, nil)
	if err != nil {
		n.hung[dir], found.name = true, location
	}
	return found
}

func (n namer) oneHost(a, b string) bool {
	if a == b || a == "" || b == "" {
		return a == b
	}
	return slices.ContainsFunc(n.addresses(a), func(address string) bool { return slices.Contains(n.addresses(b), address) })
}

func (n namer) addresses(host string) []string {
	if _, known := n.hosts[host]; !known {
		ctx, cancel := context.WithTimeout(context.Background(), aliasPatience)
		defer cancel()
		n.hosts[host], _ = net.DefaultResolver.LookupHost(ctx, host) // a name that does not resolve is no alias
	}
	return n.hosts[host]
}

// checkAliases refuses a backend that a layer has under any name, unless both only read it.
func checkAliases(layers iter.Seq[catalog.Layer], record catalog.Layer) error {
	same := storedAt(record)
	var neighbour catalog.Layer
	for known := range layers {
		// Another node may have declared this very volume. The catalog tells that apart.
		repeat := known.SameFile(record) && known.Sealed == record.Sealed
		if repeat || known.Sealed && record.Sealed || known.DiskNode != record.DiskNode {
			continue
		}
		if same(known) {
			return errInUse(record)
		}
		if neighbour.ID == "" && sameServer(known.Backend, record.Backend) {
			neighbour = known
		}
	}
	if neighbour.ID != "" && oneExport(record.Backend, neighbour.Backend) {
		return api.Errorf(api.ErrConflict, "the server of %s gives one disk under any name, and another volume has that as %s; check the port, or clone that volume instead",
			record.Backend, neighbour.Backend)
	}
	return nil
}

// withExport is an NBD address with another export's name.
func withExport(location, name string) (_ string, isNBD bool) {
	u, err := url.Parse(location)
	if err != nil || u.Scheme != "nbd" {
		return "", false
	}
	return "nbd://" + u.Host + "/" + name, true
}

func sameServer(a, b string) bool {
	if !strings.HasPrefix(a, "nbd://") || !strings.HasPrefix(b, "nbd://") {
		return false
	}
	a, _ = withExport(a, "")
	b, _ = withExport(b, "")
	return storedAt(catalog.Layer{Backend: a})(catalog.Layer{Backend: b})
}

// oneExport reports whether two exports of one server are one disk: they look
// alike, and the server answers to a name that nobody gave it, as nbdkit does.
func oneExport(a, b string) bool {
	// A disk that is being written may differ from one look to the next.
	for range 3 {
		first, errA := pool.Fingerprint(a)
		second, errB := pool.Fingerprint(b)
		if errA != nil || errB != nil {
			return false
		}
		if first == second {
			invented, _ := withExport(a, "cardd-"+catalog.NewID())
			_, err := pool.Fingerprint(invented)
			return err == nil
		}
	}
	return false
}

func errInUse(record catalog.Layer) error {
	return api.Errorf(api.ErrConflict, "%s is a layer of another volume, and one of the two would write it; clone that volume instead", record.Backend)
}

// knownAs lists the sealed layers that have record's object.
func knownAs(state *catalog.State, record catalog.Layer) (layers []catalog.Layer) {
	same := storedAt(record)
	for _, known := range state.Layers {
		if !known.Sealed || known.DiskNode != record.DiskNode {
			continue
		}
		if same(known) || known.Stamp.Cover != "" && sameServer(known.Backend, record.Backend) && oneExport(known.Backend, record.Backend) {
			layers = append(layers, known)
		}
	}
	return layers
}

// checkPublic refuses to give a new volume data that only another may show: its
// own layers, and an image that it guards. Volume names the new one.
func checkPublic(state *catalog.State, known catalog.Layer, volume string) error {
	for other := range state.Records() {
		own := !other.ReadOnly && (other.Origin == known.Backend || known.Created && state.Beneath(known.ID, other.Top)) ||
			slices.ContainsFunc(state.SnapshotsOf(other), func(s catalog.Snapshot) bool { return s.Layer == known.ID })
		guarded := other.ReadOnly && other.Top == known.ID && (other.Settings.CHAP != nil || len(other.Settings.Allow) > 0)
		if (other.Name != volume || other.Deleted()) && (own || guarded) {
			return api.Errorf(api.ErrConflict, "%s is a layer of another volume, %s; clone that volume instead", known.Backend, other.Name)
		}
	}
	if known.Created && !state.Beneath(known.ID, state.Volumes[volume].Top) {
		return api.Errorf(api.ErrConflict, "%s is a layer of another volume; clone that volume instead", known.Backend)
	}
	return nil
}
