package backup

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"
)

// slotSet has a bit for each slot of a pack.
type slotSet []byte

func (s slotSet) has(slot uint16) bool { return int(slot/8) < len(s) && s[slot/8]>>(slot%8)&1 != 0 }

func (s *slotSet) add(slot uint16) {
	if short := int(slot/8) + 1 - len(*s); short > 0 {
		*s = append(*s, make([]byte, short)...)
	}
	(*s)[slot/8] |= 1 << (slot % 8)
}

// packUse is a pack of a listing, and what is needed of it.
type packUse struct {
	number, size uint32
	// needed is the size that the pack would have with only the slots in live.
	needed uint32
	live   slotSet
}

// marks finds which slots of some packs are needed. A slot that nothing needs
// is never needed again, so what marks found stays good however late it is used.
type marks struct {
	*reader
	// packs is in the order of numbers.
	packs map[runID][]packUse
	// spared are the runs whose packs are all needed.
	spared map[runID]bool
	// walked has the nodes under which all is marked.
	walked map[packID]slotSet
	// obstacle is about the last backup with a damaged tree, blind. That may need any pack of a run up to itself.
	obstacle error
	blind    runID
}

func (m *marks) spares(id runID) bool {
	return m.spared[id] || m.obstacle != nil && !m.blind.before(id)
}

// errOutdated means that a run ended or was deleted after it was listed, and
// that what took over its data may be missing from the listing.
var errOutdated = errors.New("the store's listings keep disagreeing with its objects, so unused data cannot be found; try again")

const maxSurveys = 20

// mark returns the survey that the marks are good for. The packs must have been listed before.
func (m *marks) mark(ctx context.Context) (runs []*run, err error) {
	for range maxSurveys {
		m.spared, m.obstacle = map[runID]bool{}, nil
		if runs, err = m.survey(ctx, ""); err != nil {
			return nil, err
		}
		err = m.crossCheck(ctx, runs)
		for i := 0; i < len(runs) && err == nil; i++ {
			err = m.markRun(ctx, runs[i])
		}
		if !errors.Is(err, errOutdated) {
			break
		}
	}
	return runs, err
}

// crossCheck asks by name for the records whose absence frees data, since
// some servers have left objects out of paged listings.
func (m *marks) crossCheck(ctx context.Context, runs []*run) error {
	absent := map[runID]string{}
	for id := range m.packs {
		absent[id] = startedRecord
	}
	for _, r := range runs {
		switch {
		case r.whole():
			delete(absent, r.id)
		case r.started:
			absent[r.id] = manifestRecord
		default:
			absent[r.id] = startedRecord
		}
	}
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(recordsAtOnce)
	for id, kind := range absent {
		group.Go(func() error {
			_, err := m.small(ctx, id.record(kind), 0, maxRecord)
			if isAbsence(err) {
				return nil
			}
			return cmp.Or(err, errOutdated)
		})
	}
	return group.Wait()
}

func (m *marks) markRun(ctx context.Context, r *run) error {
	if r.whole() {
		manifest, err := m.manifest(ctx, r.id)
		if err == nil {
			err = m.walk(ctx, manifest.Root, rootLevel)
		}
		if !isDamage(err) {
			return err
		}
		if now, failure := m.look(ctx, r.id); failure != nil || !now.whole() {
			return cmp.Or(failure, errOutdated)
		}
		m.blind, m.obstacle = r.id, fmt.Errorf("%w; to give up that backup, remove %s from the store", err, r.id.record(startedRecord))
		if first, failure := m.readRecord(ctx, r.id.record(startedRecord)); failure == nil {
			m.obstacle = fmt.Errorf("%w, so what %s needs is not known; delete that backup too", err, first.Info.Name())
		}
		return nil
	}
	for _, hold := range r.holds {
		if err := m.markPin(ctx, r.id, hold, r.id); err != nil {
			return err
		}
	}
	if !r.started {
		return nil
	}
	m.spared[r.id] = true
	for _, other := range r.bases {
		if err := m.markPin(ctx, r.id, r.id.record(baseRecord+other.String()), other); err != nil {
			return err
		}
	}
	return nil
}

// markPin marks what a record of the run owner keeps of the run other.
func (m *marks) markPin(ctx context.Context, owner runID, name string, other runID) error {
	pin, err := m.readRecord(ctx, name)
	if isAbsence(err) {
		return errOutdated
	} else if err != nil {
		return err
	}
	if pin.Packs {
		m.spared[other] = true
	}
	if err := m.walk(ctx, pin.Root, rootLevel); !isDamage(err) {
		return err
	}
	// If the pin has been in force all along, it came too late, and its owner has not used it.
	now, err := m.look(ctx, owner)
	if err == nil && (!slices.Contains(now.all, name) || owner != other && !now.unfinished()) {
		return errOutdated
	}
	return err
}

// walk marks all that it can reach, also beside damage.
func (m *marks) walk(ctx context.Context, l link, level int) (damage error) {
	if l.empty() || m.walked[l.ref.pack].has(l.ref.slot) {
		return nil
	}
	m.need(l.ref)
	n, err := m.node(ctx, l.ref, level)
	if err != nil {
		return err
	}
	for _, c := range n.chunks {
		for _, p := range c.pieces {
			m.need(p.ref)
		}
	}
	for _, child := range n.links {
		if err := m.walk(ctx, child, level-1); isDamage(err) {
			damage = err
		} else if err != nil {
			return err
		}
	}
	if damage == nil {
		walked := m.walked[l.ref.pack]
		walked.add(l.ref.slot)
		m.walked[l.ref.pack] = walked
	}
	return damage
}

func (m *marks) need(r ref) {
	packs := m.packs[r.pack.run]
	i, listed := slices.BinarySearchFunc(packs, r.pack.number, func(p packUse, number uint32) int { return cmp.Compare(p.number, number) })
	if listed && !packs[i].live.has(r.slot) {
		packs[i].live.add(r.slot)
		packs[i].needed += r.length + rowSize
	}
}
