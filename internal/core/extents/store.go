package extents

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/cardd/cardd/internal/core/catalog"
)

// A ledger lies in several blobs, so that a change rewrites little:
//
//	extents/POOL            the Ledger, with its version and the seats that are taken
//	extents/POOL/hand/N     the Hand at seat N
//	extents/POOL/region/N   the extents of region N that are not free
//	extents/POOL/slots      the slots that are not free
const (
	ledgerVersion = 1
	regionSize    = 1 << 14
)

// ErrNoLedger means that the cluster does not use the pool.
var ErrNoLedger = errors.New("the catalog has no ledger of the pool")

// store reads the large parts of a ledger when they are needed.
type store struct {
	key   string
	blobs map[string][]byte
	seats Runs
	// sets has those that were read, by the end of their keys.
	sets map[string]Runs
	err  error
}

type storedLedger struct {
	Version int  `json:"version"`
	Seats   Runs `json:"seats,omitempty"`
	*Ledger
}

func ledgerKey(pool string) string { return "extents/" + pool }

// HasLedger reports whether a pool of the cluster lies on a device.
func HasLedger(state *catalog.State, pool string) bool { return state.Blobs[ledgerKey(pool)] != nil }

// Load returns a copy of a pool's ledger.
func Load(state *catalog.State, pool string) (*Ledger, error) {
	l := &Ledger{Hands: map[uint32]*Hand{}, store: store{key: ledgerKey(pool), blobs: state.Blobs, sets: map[string]Runs{}}}
	if !HasLedger(state, pool) {
		return nil, ErrNoLedger
	}
	stored := storedLedger{Ledger: l}
	err := json.Unmarshal(l.blobs[l.key], &stored)
	if stored.Version > ledgerVersion {
		return nil, fmt.Errorf("the ledger of pool %s was %w", pool, catalog.ErrNewerFormat)
	}
	if l.seats = stored.Seats.Within(Span(0, Seats)); l.ExtentSize != smallExtent && l.ExtentSize != largeExtent {
		err = ErrDamaged
	}
	for seat := range l.seats.All() {
		l.Hands[seat] = &Hand{Seat: seat}
		err = errors.Join(err, json.Unmarshal(l.blobs[l.handKey(seat)], l.Hands[seat]))
	}
	if err != nil {
		return nil, fmt.Errorf("the ledger of pool %s: %w", pool, err)
	}
	return l, nil
}

// Rebuild makes a ledger from what the device holds. Serial is the highest that its seats have.
func Rebuild(state *catalog.State, pool string, g Geometry, used Holding, serial uint64) *Ledger {
	l := &Ledger{Geometry: g, Free: int(g.Extents), Serial: serial, Hands: map[uint32]*Hand{}, store: store{key: ledgerKey(pool), sets: map[string]Runs{}}}
	if old, err := Load(state, pool); err == nil {
		l.Serial, l.Vacated, l.seats = max(serial, old.Serial), old.Vacated+1, old.seats
		for n := range old.Extents/regionSize + 1 {
			l.region(n) // so that it is stored anew
		}
	}
	l.take(used.Extents.Plus(g.Tables()).Within(Span(0, g.Extents)))
	l.setTakenSlots(used.Slots)
	return l
}

// Save stores what has changed.
func (l *Ledger) Save(tx *catalog.Tx) error {
	if l.err != nil {
		return l.err
	}
	put := func(key string, value []byte) {
		if len(value) == 0 {
			tx.DeleteBlob(key)
		} else if !bytes.Equal(tx.Blobs[key], value) {
			tx.PutBlob(key, value)
		}
	}
	// No part of a ledger has a field that can fail to encode.
	seats := Of(slices.Collect(maps.Keys(l.Hands))...)
	for seat := range seats.Plus(l.seats).All() {
		var encoded []byte
		if h := l.Hands[seat]; h != nil {
			encoded, _ = json.Marshal(h)
		}
		put(l.handKey(seat), encoded)
	}
	for name, set := range l.sets {
		encoded, _ := set.MarshalText()
		put(l.key+name, encoded)
	}
	encoded, _ := json.Marshal(storedLedger{ledgerVersion, seats, l})
	put(l.key, encoded)
	return nil
}

func (s *store) handKey(seat uint32) string { return fmt.Sprint(s.key, "/hand/", seat) }

func (s *store) set(name string) Runs {
	set, known := s.sets[name]
	if !known {
		if err := set.UnmarshalText(s.blobs[s.key+name]); err != nil {
			s.err = fmt.Errorf("%s%s: %w", s.key, name, err)
		}
		s.sets[name] = set
	}
	return set
}

// TakenSlots are those that are not free.
func (s *store) TakenSlots() Runs         { return s.set("/slots") }
func (s *store) setTakenSlots(slots Runs) { s.sets["/slots"] = slots }

func regionName(n uint32) string      { return fmt.Sprint("/region/", n) }
func (s *store) region(n uint32) Runs { return s.set(regionName(n)) }

// byRegion visits the parts of a set that lie in one region each.
func byRegion(set Runs, visit func(n uint32, part Runs)) {
	var part Runs
	for _, r := range set {
		for r.Start < r.End {
			n := r.Start / regionSize
			if len(part) > 0 && part[0].Start/regionSize != n {
				visit(part[0].Start/regionSize, part)
				part = nil
			}
			end := uint32(min(uint64(r.End), (uint64(n)+1)*regionSize))
			part, r.Start = append(part, Run{r.Start, end}), end
		}
	}
	if len(part) > 0 {
		visit(part[0].Start/regionSize, part)
	}
}

// Taken is the part of a set of extents that is not free.
func (s *store) Taken(set Runs) (taken Runs) {
	byRegion(set, func(n uint32, part Runs) {
		for _, r := range part.Within(s.region(n)) {
			taken = taken.extended(r)
		}
	})
	return taken
}

func (l *Ledger) take(set Runs) {
	l.Free -= set.Count()
	byRegion(set, func(n uint32, part Runs) { l.sets[regionName(n)] = l.region(n).Plus(part) })
}

func (l *Ledger) free(set Runs) {
	l.Free += set.Count()
	byRegion(set, func(n uint32, part Runs) { l.sets[regionName(n)] = l.region(n).Minus(part) })
}
