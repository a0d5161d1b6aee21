package file

import (
	"errors"
	"maps"
	"slices"
	"testing"

	"github.com/cardd/cardd/backend/internal/disk"
	"github.com/cardd/cardd/backend/internal/disktest"
)

// cabling is one host's paths to a unit, by name.
type cabling map[string]*host

func (c cabling) device() *multipath {
	return &multipath{
		live: func() []string { return slices.Sorted(maps.Keys(c)) },
		on: func(path string, _ bool, command func(reservable) error) error {
			if c[path] == nil { // dead, and not yet known to be
				return disk.ErrUnavailable
			}
			return command(c[path])
		},
	}
}

func TestMultipathReservesAroundDeadPaths(t *testing.T) {
	const key = 7<<32 | 1
	u := newUnit()
	paths := cabling{"sda": nil, "sdb": {u}, "sdc": {u}, "sde": nil}
	expect := func(registered int) {
		t.Helper()
		if len(u.registered) != registered || (u.reserved != nil) != (registered > 0) {
			t.Fatalf("%d paths are registered, want %d; the holder is %v", len(u.registered), registered, u.reserved)
		}
	}
	_, err := reserve(cabling{"sda": {u}, "sdb": {u}}.device(), key, 0) // the same node, before its crash
	disktest.Must(t, err)
	r, err := reserve(paths.device(), key, 0)
	disktest.Must(t, err)
	disktest.Must(t, r.check())
	expect(2)

	if _, err := reserve(cabling{"sda": {u}, "sdb": nil}.device(), 8<<32, 0); !errors.Is(err, disk.ErrFenced) {
		t.Fatalf("another cluster got %v", err)
	}
	paths["sdd"] = &host{u}
	if err := r.check(); !errors.Is(err, disk.ErrUnavailable) {
		t.Fatalf("with a new path, got %v", err)
	}
	delete(paths, "sdb") // the one that holds the reservation
	disktest.Must(t, r.release())
	expect(0)

	if _, err := reserve(cabling{"sda": nil}.device(), key, 0); !errors.Is(err, disk.ErrUnavailable) {
		t.Fatalf("with no path, got %v", err)
	}
}
