package main

import (
	"cmp"
	"errors"
	"slices"
	"time"

	"github.com/cardd/cardd/internal/core/catalog"
	"github.com/cardd/cardd/internal/core/extents"
)

var errInHand = errors.New("some extents are still in a hand")

// report settles what is placed, heeds dooms, and ends intents.
func (s *session) report(l *extents.Ledger, hand *extents.Hand) {
	heeded := hand.Unheeded
	for slot := range hand.Unheeded.All() {
		if len(s.writers[slot]) > 0 {
			s.p.w.tally[unheededDooms]++
			heeded = heeded.Minus(extents.Of(slot))
		}
	}
	var finished []extents.Address
	var settled extents.Runs
	s.intents = slices.DeleteFunc(s.intents, func(i *intent) bool {
		over := i.users == 0 && (named(s.p.catalog, i.Address) || l.Doomed.Has(i.Slot) || s.p.clock() >= i.until)
		if over {
			finished, settled = append(finished, i.Address), settled.Plus(extents.Of(i.Slot))
		}
		return over
	})
	if len(heeded)+len(finished)+len(s.placed) == 0 && hand.Spare == s.unused() {
		return
	}
	_, _ = s.trade(deal{settle: extents.Holding{Slots: settled}, then: func(state *catalog.State, l *extents.Ledger, h *extents.Hand) (none extents.Holding) {
		doomUnnamed(state, l, finished)
		h.Unheeded = h.Unheeded.Minus(heeded)
		return none
	}})
}

func named(state *catalog.State, a extents.Address) bool {
	_, entered := extents.Named(state, poolID)[a.Name]
	return entered
}

func doomUnnamed(state *catalog.State, l *extents.Ledger, files []extents.Address) {
	for _, a := range files {
		if !named(state, a) {
			l.Doom(extents.Of(a.Slot))
		}
	}
}

// sweeper finds out what became of what a lost node, or a failed call, left in doubt.
type sweeper struct {
	*session
	endedAt map[uint64]time.Duration
}

func (s *sweeper) round(l *extents.Ledger, _ *extents.Hand) {
	s.inherit(l)
	s.sweepStrays()
}

func (s *sweeper) inherit(l *extents.Ledger) {
	var due []uint64
	now, endedAt := s.p.clock(), map[uint64]time.Duration{}
	for _, h := range l.EndedHands(s.p.catalog) {
		if endedAt[h.ID] = cmp.Or(s.endedAt[h.ID], now); h.Closed && h.Empty() || now-endedAt[h.ID] >= grace || s.p.w.lacks(graceRule) {
			due = append(due, h.ID)
		}
	}
	if s.endedAt = endedAt; len(due) == 0 || s.fence("") != nil {
		return
	}
	inherited, _ := s.trade(deal{then: func(_ *catalog.State, l *extents.Ledger, h *extents.Hand) (all extents.Holding) {
		for _, id := range due {
			if ended := l.Hand(id); ended != nil {
				all = all.Plus(l.Inherit(h, ended))
			}
		}
		return all
	}})
	s.sweep(inherited, sweptHands)
}

// strays is empty while a write that failed may still land.
func (s *session) strays(h *extents.Hand) extents.Holding {
	if s.doubtedAt != 0 && s.p.clock()-s.doubtedAt < grace {
		return extents.Holding{}
	}
	return h.Minus(s.held)
}

func (s *session) sweepStrays() {
	s.trading.unlocked.waitFor(s.p, func() bool { return !s.trading.locked })
	if h := s.handIn(s.p.catalog, s.d.ledgerAt(s.p.catalog)); h == nil || s.strays(h).Empty() {
		return
	}
	claimed, _ := s.trade(deal{then: func(_ *catalog.State, _ *extents.Ledger, h *extents.Hand) extents.Holding { return s.strays(h) }})
	s.sweep(claimed, sweptStrays)
}

// sweep settles what the device names, and frees the rest.
func (s *session) sweep(doubtful extents.Holding, counted int) {
	if doubtful.Empty() {
		return
	}
	var used extents.Holding
	var layers []extents.Address
	var leftovers extents.Runs
	for n := range doubtful.Slots.All() {
		switch slot := s.p.readSlot(n); {
		case slot.file == nil:
			continue
		case slot.live():
			layers = append(layers, extents.Address{Name: slot.name, Slot: n})
		default:
			leftovers = leftovers.Plus(extents.Of(n))
		}
		used.Slots = used.Slots.Plus(extents.Of(n))
	}
	var err error
	if len(doubtful.Extents) > 0 {
		used.Extents, err = s.survey()
		used.Extents = used.Extents.Within(doubtful.Extents)
	}
	// What was read may not be durable yet.
	if err != nil || s.writing(func() error { return nil }) != nil {
		s.forget(doubtful)
		return
	}
	s.p.w.tally[counted]++
	s.say("finds %v in use, of %v that were in doubt", used, doubtful)
	_, _ = s.trade(deal{settle: used, then: func(state *catalog.State, l *extents.Ledger, _ *extents.Hand) (none extents.Holding) {
		doomUnnamed(state, l, layers)
		l.Doom(leftovers)
		return none
	}})
	_ = s.free(doubtful.Minus(used))
}

// survey reads the maps of all files, one after another, while other nodes work.
func (s *session) survey() (found extents.Runs, err error) {
	met := map[*layer]bool{nil: true}
	for range 3 {
		if err := s.sync(); err != nil {
			return nil, err
		}
		for n := range s.d.ledgerAt(s.p.catalog).TakenSlots().Within(extents.Span(0, slots)).All() {
			if slot := s.p.readSlot(n); !met[slot.file] {
				met[slot.file] = true
				if listed, ok := s.p.readMap(slot); ok {
					found = found.Plus(listed.extents()).Plus(extents.Of(slot.head))
				}
			}
		}
	}
	return found, nil
}

// reap takes apart the doomed files that nobody writes.
func (s *session) reap(l *extents.Ledger, _ *extents.Hand) {
	reapable := (*extents.Ledger).Reapable
	if s.p.w.lacks(heedRule) {
		reapable = func(l *extents.Ledger) extents.Runs { return l.Doomed.Minus(l.InHands().Slots) }
	}
	if len(reapable(l)) == 0 {
		return
	}
	seized, _ := s.trade(deal{then: func(_ *catalog.State, l *extents.Ledger, h *extents.Hand) extents.Holding {
		return l.Seize(h, extents.Holding{Slots: reapable(l)})
	}})
	if !seized.Empty() {
		s.begin(func() { s.reapSeized(seized) })
	}
}

func (s *session) reapSeized(seized extents.Holding) {
	var files [slots]slotPage
	err := s.writing(func() (err error) {
		for n := range seized.Slots.All() {
			if files[n], err = s.markRemoved(n); err != nil {
				break
			}
		}
		return err
	})
	if err != nil {
		s.forget(seized)
		return
	}
	if !s.p.w.lacks(readersRule) {
		s.p.sleep(readerLease * 5 / 4)
	}
	for n := range seized.Slots.All() {
		slot := extents.Holding{Slots: extents.Of(n)}
		if err := s.dismantle(n, files[n]); errors.Is(err, errInHand) {
			_, _ = s.trade(deal{settle: slot})
		} else if err != nil {
			s.forget(slot)
		}
	}
}

// markRemoved returns the file that goes with the slot, if one does.
func (s *session) markRemoved(n uint32) (slotPage, error) {
	slot := s.p.readSlot(n)
	if slot.file == nil {
		return slotPage{}, nil
	}
	if slot.removed {
		return slot, nil
	}
	slot.removed = true
	return slot, s.writeSlot(toSlot, n, slot)
}

// seizeAll fails with errInHand too if it left something in a hand.
func (s *session) seizeAll(set extents.Runs) (extents.Holding, error) {
	var left bool
	seized, err := s.trade(deal{then: func(_ *catalog.State, l *extents.Ledger, h *extents.Hand) extents.Holding {
		left = len(set.Within(l.InHands().Extents)) > 0
		return l.Seize(h, extents.Holding{Extents: set})
	}})
	if err == nil && left {
		err = errInHand
	}
	return seized, err
}

func (s *session) dismantle(n uint32, slot slotPage) (err error) {
	var own extents.Holding
	if slot.file != nil {
		if own, err = s.empty(slot); err != nil {
			return err
		}
	}
	if err := s.writing(func() error { return s.writeSlot(toSlot, n, slotPage{}) }); err != nil {
		s.forget(own)
		return err
	}
	s.p.w.tally[reapedFiles]++
	s.say("vacates slot %d %s", n, slot.name)
	own.Slots = extents.Of(n)
	return s.free(own)
}

// empty frees a file's data, and returns its head, seized. That is the lock on a file that two slots name.
func (s *session) empty(slot slotPage) (own extents.Holding, err error) {
	if own, err = s.seizeAll(extents.Of(slot.head)); err != nil || own.Empty() {
		return own, err
	}
	listed, ok := s.p.readMap(slot)
	if ok {
		if err = s.freeData(slot, listed); err == nil {
			return own, nil
		}
	}
	_, failure := s.trade(deal{settle: own})
	return extents.Holding{}, errors.Join(err, failure)
}

func (s *session) freeData(slot slotPage, listed entries) error {
	var seized extents.Holding
	var inHand error
	err := s.writing(func() error {
		if listed == (entries{}) {
			return nil
		}
		if seized, inHand = s.seizeAll(listed.extents()); seized.Empty() {
			return nil
		}
		for i, extent := range listed {
			if seized.Extents.Has(extent) {
				listed[i] = 0
			}
		}
		return s.send(toSlot, false, func() { s.d.extents[slot.head][0].put(page{file: slot.file, isMap: true, entries: listed}) })
	})
	if err != nil {
		s.forget(seized)
	} else if !seized.Empty() {
		err = s.free(seized)
	}
	return cmp.Or(err, inHand)
}
