package device

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/cardd/cardd/internal/core/extents"
)

const maxParallel = 16

// survey is what the slots and the maps on a device say.
type survey struct {
	m *mount

	mu sync.Mutex
	// used has a bit for each extent that a file has, and shared those that two have.
	used   []uint64
	shared extents.Runs
	files  map[extents.ID]*surveyed
	// slots are those that are not vacant.
	slots, removed, descriptions extents.Runs
	damage                       []error
}

type surveyed struct {
	extents.Slot
	slot    uint32
	extents int
}

func newSurvey(m *mount) *survey { return &survey{m: m, files: map[extents.ID]*surveyed{}} }

// eachSlot visits the slots that are not vacant. Err is nil or extents.ErrDamaged.
func (m *mount) eachSlot(ctx context.Context, slots extents.Runs, visit func(n uint32, slot extents.Slot, err error)) error {
	const perRead = 256 // divides every table
	pages := make([]byte, perRead*extents.PageSize)
	for _, r := range slots {
		for first := r.Start; first < r.End; first = (first/perRead + 1) * perRead {
			end := min(r.End, (first/perRead+1)*perRead)
			part, off := pages[:(end-first)*extents.PageSize], m.SlotOffset(first)
			if err := errors.Join(ctx.Err(), reach(m.medium, off+int64(len(part)))); err != nil {
				return err
			}
			if err := m.Read(part, off); err != nil {
				return err
			}
			for n := first; n < end; n++ {
				slot, err := extents.DecodeSlot(m.ID, n, part[(n-first)*extents.PageSize:])
				if err != nil {
					if slot, err = m.readSlot(n); err != nil && !errors.Is(err, extents.ErrDamaged) {
						return err
					}
				}
				if err != nil || slot.Kind != extents.Vacant {
					visit(n, slot, err)
				}
			}
		}
	}
	return nil
}

// add reads the files in some slots that it has not met yet.
func (v *survey) add(ctx context.Context, slots extents.Runs) error {
	reading, ctx := errgroup.WithContext(ctx)
	reading.SetLimit(maxParallel)
	var taken, removed, descriptions []uint32
	err := v.m.eachSlot(ctx, slots, func(n uint32, slot extents.Slot, err error) {
		if taken = append(taken, n); err != nil {
			if !v.slots.Has(n) {
				v.note(fmt.Errorf("slot %d: %w", n, err))
			}
			return
		}
		if slot.Removed {
			removed = append(removed, n)
		}
		if slot.Kind == extents.Description {
			descriptions = append(descriptions, n)
		}
		if v.files[slot.File] == nil {
			file := &surveyed{Slot: slot, slot: n}
			v.files[slot.File] = file
			reading.Go(func() error { return v.read(file, n, slot) })
		}
	})
	v.slots, v.removed, v.descriptions = v.slots.Plus(extents.Of(taken...)), v.removed.Plus(extents.Of(removed...)), v.descriptions.Plus(extents.Of(descriptions...))
	if failure := reading.Wait(); failure != nil {
		return failure
	}
	return err
}

func (v *survey) note(damage error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.damage = append(v.damage, damage)
}

func (v *survey) read(file *surveyed, n uint32, slot extents.Slot) error {
	// A file that is being taken apart may end under the reader.
	excuse := func(part string, err error) error {
		if !errors.Is(err, extents.ErrDamaged) {
			return err
		}
		if now, failure := v.m.readSlot(n); failure == nil && (now != slot || slot.Removed) {
			return nil
		}
		v.note(fmt.Errorf("%s of the layer %s: %w", part, slot.Name, err))
		return nil
	}
	t, err := readTree(v.m, slot)
	if err != nil {
		return excuse("the head", err)
	}
	v.mark(file, t.ownExtents())
	for page := int64(extents.FirstMapPage); page < v.m.MapPages(t.Size); page++ {
		entries, err := t.readPage(v.m.medium, page)
		if err == nil {
			v.mark(file, entries.Extents())
		} else if err := excuse(fmt.Sprint("map page ", page), err); err != nil {
			return err
		}
	}
	return nil
}

func (v *survey) mark(file *surveyed, set extents.Runs) {
	v.mu.Lock()
	defer v.mu.Unlock()
	// The pool may have grown since this handle was opened, but only within the device.
	if len(set) > 0 && reach(v.m.medium, v.m.Offset(set[len(set)-1].End)) != nil {
		v.damage = append(v.damage, fmt.Errorf("the layer %s reaches past the end of the device", file.Name))
		set = set.Within(extents.Span(0, v.m.Extents))
	}
	for extent := range set.All() {
		word, bit := int(extent/64), uint64(1)<<(extent%64)
		if word >= len(v.used) {
			v.used = append(v.used, make([]uint64, word+1-len(v.used))...)
		}
		if v.used[word]&bit != 0 {
			v.shared = v.shared.Plus(extents.Of(extent))
		}
		v.used[word] |= bit
	}
	file.extents += set.Count()
}

// extents are those that some file has.
func (v *survey) extents() (set extents.Runs) {
	for word, bits := range v.used {
		for n := uint32(word) * 64; bits != 0; n, bits = n+1, bits>>1 {
			switch last := len(set) - 1; {
			case bits&1 == 0:
			case last >= 0 && set[last].End == n:
				set[last].End++
			default:
				set = append(set, extents.Run{Start: n, End: n + 1})
			}
		}
	}
	return set
}
