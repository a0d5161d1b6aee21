package extents

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/leaf/fault"
)

const scheme = "pool://"

// Place gives a new layer of a volume its name in a slot of a pool.
func Place(layer catalog.Layer, pool, volume string, slot uint32) catalog.Layer {
	layer.Pool, layer.Name = pool, fmt.Sprintf("%d/%.200s-%.8s", slot, volume, layer.ID)
	layer.Backend, layer.Format = scheme+pool+"/"+layer.Name, catalog.Qcow2
	return layer
}

// Address is a file in a pool on a device.
type Address struct {
	Pool, Name string
	Slot       uint32
}

// Parse reports false for a location that is no such file.
func Parse(location string) (a Address, ok bool) {
	rest, ok := strings.CutPrefix(location, scheme)
	if !ok {
		return Address{}, false
	}
	a.Pool, a.Name, _ = strings.Cut(rest, "/")
	number, _, _ := strings.Cut(a.Name, "/")
	slot, err := strconv.ParseUint(number, 10, 32)
	a.Slot = uint32(slot)
	return a, err == nil && slot < MaxSlots
}

// OnDevice reports whether location is a file in a pool on a device.
func OnDevice(location string) bool {
	_, ok := Parse(location)
	return ok
}

// Named is the slots of a pool that the catalog's layers name, by those names.
func Named(state *catalog.State, pool string) map[string]uint32 {
	named := map[string]uint32{}
	for _, layer := range state.Layers {
		if a, ok := Parse(layer.Backend); ok && a.Pool == pool {
			named[a.Name] = a.Slot
		}
	}
	return named
}

// CheckNew fails if a layer that is to enter the catalog has been given up,
// as happens when the lease of the node that made it ends.
func CheckNew(state *catalog.State, layer catalog.Layer) error {
	a, ok := Parse(layer.Backend)
	if !ok {
		return nil
	}
	l, err := Load(state, a.Pool)
	if err != nil {
		return err
	}
	for _, h := range l.Hands {
		if h.Making[a.Slot] == layer.ID && !l.Doomed.Has(a.Slot) {
			return nil
		}
	}
	return fault.Errorf(fault.ErrUnavailable, "the new layer %s was collected, since its node lost touch with the cluster; try again", a.Name)
}
