package device

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"sync"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/extents"
)

// A description's file has two halves, which are written in turn, so that a
// power cut leaves one whole. Each has a length of 4 bytes, and then that many.
const (
	halfSize   = 36 << 20
	lengthSize = 4
)

// describer keeps the file in which a session describes the pool.
type describer struct {
	describing sync.Mutex
	// descriptionAt has no name until the file exists. Its slot stays in the hand.
	descriptionAt extents.Address
	half          int64
}

// Describe durably replaces this node's copy of the pool's description. It works in a full pool.
func (d *Device) Describe(description []byte) error {
	if len(description) > halfSize-lengthSize {
		return fmt.Errorf("a description of %d bytes is too large", len(description))
	}
	s, err := d.attached()
	if err != nil {
		return err
	}
	s.describing.Lock()
	defer s.describing.Unlock()
	halves := []int64{s.half}
	if s.descriptionAt.Name == "" {
		slot, err := s.grantSlot(true, func(l *extents.Ledger, _ *extents.Hand, slot uint32) {
			l.Descriptions = l.Descriptions.Plus(extents.Of(slot))
		})
		if err != nil {
			return err
		}
		a := extents.Address{Pool: s.ID.String(), Name: fmt.Sprintf("%d/description of %.200s", slot, d.node), Slot: slot}
		if err := s.createFile(a, extents.Description, extents.Header{}); err != nil {
			s.forget(extents.Holding{Slots: extents.Of(slot)})
			return err
		}
		s.descriptionAt, halves = a, []int64{0, 1} // both take their space now
	}
	f, err := s.openArmed(s.descriptionAt)
	if err != nil {
		return err
	}
	defer f.Close()
	if err := f.Grow(2 * halfSize); err != nil {
		return err
	}
	framed := append(binary.BigEndian.AppendUint32(nil, uint32(len(description))), description...)
	framed = append(framed, make([]byte, -len(framed)&(extents.PageSize-1))...)
	for _, half := range halves {
		if err := f.Write(framed, half*halfSize); err != nil {
			return err
		}
	}
	if err := f.Flush(); err != nil {
		return err
	}
	s.half = 1 - s.half
	return nil
}

// Descriptions returns every node's copy and the one before it, whoever the pool belongs to.
func (d *Device) Descriptions() (all [][]byte, err error) {
	m, err := d.mounted()
	if err != nil {
		return nil, err
	}
	var slots extents.Runs
	if s, _ := d.current(); s != nil {
		ledger, _, err := s.ledger(d.cluster.State())
		if err != nil {
			return nil, err
		}
		slots = ledger.Descriptions
	} else if now, err := readLabel(m.medium); err != nil {
		return nil, d.explain(err)
	} else {
		slots = extents.Span(0, now.Slots())
	}
	copies, err := d.readDescriptions(m, slots)
	for _, halves := range copies {
		all = append(all, halves...)
	}
	return all, err
}

func (d *Device) readDescriptions(m *mount, slots extents.Runs) (map[uint32][][]byte, error) {
	var files []extents.Address
	err := m.eachSlot(context.Background(), slots, func(n uint32, slot extents.Slot, _ error) {
		if slot.Kind == extents.Description && !slot.Removed {
			files = append(files, extents.Address{Pool: m.ID.String(), Name: slot.Name, Slot: n})
		}
	})
	if err != nil {
		return nil, err
	}
	copies := map[uint32][][]byte{}
	for _, a := range files {
		copies[a.Slot], err = d.readDescription(a)
		if err != nil && !errors.Is(err, extents.ErrDamaged) && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
	}
	return copies, nil
}

func (d *Device) readDescription(a extents.Address) (halves [][]byte, err error) {
	f, err := d.openFile(a, nil)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	for at := int64(0); at+halfSize <= min(f.Size(), 2*halfSize); at += halfSize {
		var length [lengthSize]byte
		if err := f.Read(length[:], at); err != nil {
			return halves, err
		}
		description := make([]byte, min(binary.BigEndian.Uint32(length[:]), halfSize-lengthSize))
		if err := f.Read(description, at+lengthSize); err != nil {
			return halves, err
		}
		if len(description) > 0 {
			halves = append(halves, description)
		}
	}
	return halves, nil
}

// DropDescriptions gives up the obsolete copies of sessions that have ended.
func (d *Device) DropDescriptions(obsolete func(description []byte) bool) error {
	s, err := d.current()
	if err != nil {
		return err
	}
	seen, _, err := s.ledger(d.cluster.State())
	if err != nil {
		return err
	}
	idle := seen.Descriptions.Minus(seen.InHands().Slots).Minus(seen.Doomed)
	if len(idle) == 0 {
		return nil
	}
	m, err := d.mounted()
	if err != nil {
		return err
	}
	copies, err := d.readDescriptions(m, idle)
	if err != nil {
		return err
	}
	var doomed extents.Runs
	for slot, halves := range copies {
		if !slices.ContainsFunc(halves, func(half []byte) bool { return !obsolete(half) }) {
			doomed = doomed.Plus(extents.Of(slot))
		}
	}
	if len(doomed) == 0 {
		return nil
	}
	_, err = s.trade(deal{then: func(_ *catalog.State, l *extents.Ledger, _ *extents.Hand) (extents.Holding, error) {
		if l.Vacated == seen.Vacated { // or else the next call does it
			l.Doom(doomed)
		}
		return extents.Holding{}, nil
	}})
	return err
}
