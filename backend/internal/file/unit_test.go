package file

import (
	"maps"
	"slices"
)

// unit is a device's reservation state, and host one initiator's way to it.
type unit struct {
	registered map[*host]uint64
	// reserved made the reservation, which is of kind.
	reserved *host
	kind     reservationKind
	// readErr and changeErr fail the commands that read and that register.
	readErr, changeErr error
}

type host struct{ *unit }

func newUnit() *unit { return &unit{registered: map[*host]uint64{}} }

func (h *host) mayWrite() bool { return h.kind == unreserved || h.registered[h] != 0 }

func (h *host) register(key uint64) error {
	if h.changeErr == nil {
		h.registered[h] = key
	}
	return h.changeErr
}

func (h *host) unregister(key uint64) error {
	if h.registered[h] != key {
		return errConflict
	}
	delete(h.registered, h)
	h.settle()
	return nil
}

// settle ends a reservation that has lost its last holder.
func (u *unit) settle() {
	if len(u.registered) == 0 || u.kind != allRegistrants && u.registered[u.reserved] == 0 {
		u.reserved, u.kind = nil, unreserved
	}
}

func (h *host) reserve(key uint64, kind reservationKind) error {
	if h.registered[h] != key || h.reserved != nil && (h.reserved != h || h.kind != kind) {
		return errConflict
	}
	h.reserved, h.kind = h, kind
	return nil
}

func (h *host) preempt(key, victim uint64, kind reservationKind) error {
	if h.registered[h] != key || !slices.Contains(slices.Collect(maps.Values(h.registered)), victim) {
		return errConflict
	}
	takes := h.kind != allRegistrants && h.registered[h.reserved] == victim
	maps.DeleteFunc(h.registered, func(other *host, key uint64) bool { return key == victim && (other != h || !takes) })
	if takes {
		h.reserved, h.kind = h, kind
	}
	h.settle()
	return nil
}

func (h *host) holder() (holding, error) {
	if h.kind == allRegistrants {
		return holding{kind: h.kind}, h.readErr
	}
	return holding{h.registered[h.reserved], h.kind}, h.readErr
}

func (h *host) keys() ([]uint64, error) {
	return slices.Collect(maps.Values(h.registered)), h.readErr
}
