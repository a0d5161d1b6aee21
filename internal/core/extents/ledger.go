package extents

import (
	"cmp"
	"errors"
	"maps"
	"slices"

	"github.com/cardd/cardd/internal/core/catalog"
)

// Ledger says, in the catalog, who may change what on the device. Each extent and
// each slot is free, in one hand, or else settled in a file. Only the node whose
// hand has an extent enters it in a map or takes it out of one.
//
// So a hand says all that a crash can leave in doubt. Another node inherits it,
// and finds in the maps which of its extents are in use.
type Ledger struct {
	Geometry
	// Free counts the free extents.
	Free int `json:"free"`
	// Serial rises with each grant and release. A node notes it on the device before it
	// uses a grant, and then here as Noted. Either side thus shows if the other is an older copy.
	Serial uint64 `json:"serial"`
	Noted  uint64 `json:"noted"`
	// Vacated counts the slots that became free.
	Vacated uint64 `json:"vacated"`
	// Grants go round the pool, so that what was freed last is used last.
	NextExtent uint32 `json:"next_extent"`
	NextSlot   uint32 `json:"next_slot"`
	// Doomed are the slots of files to take apart, and Descriptions those of the pool's descriptions.
	Doomed       Runs `json:"doomed,omitempty"`
	Descriptions Runs `json:"descriptions,omitempty"`
	// Grower is the hand that is growing the pool, or 0.
	Grower uint64 `json:"grower,omitempty"`

	// Hands are filed by seat.
	Hands map[uint32]*Hand `json:"-"`

	store
}

// Hand is what one node has while it stays attached under one lease.
type Hand struct {
	ID    uint64 `json:"id"`
	Seat  uint32 `json:"-"`
	Node  string `json:"node"`
	Epoch uint64 `json:"epoch"`
	Holding
	// Making has, by slot, the ID of each new layer that may still enter the catalog.
	Making map[uint32]string `json:"making,omitempty"`
	// Spare is about how many of its extents are unused.
	Spare int `json:"spare,omitempty"`
	// Sees is how many extents the device has room for on that node.
	Sees uint32 `json:"sees"`
	// Unheeded are the doomed slots whose files the node may still write.
	Unheeded Runs `json:"unheeded,omitempty"`
	// Closed says that the node has stopped writing under this hand.
	Closed bool `json:"closed,omitempty"`
}

// ErrNoSeat means that too many hands exist.
var ErrNoSeat = errors.New("all seats of the pool are taken")

// Join gives a node a new hand, and closes those that it had.
func (l *Ledger) Join(node string, epoch uint64) (*Hand, error) {
	for _, h := range l.Hands {
		h.Closed = h.Closed || h.Node == node && h.Epoch == epoch
	}
	for seat := range uint32(Seats) {
		if l.Hands[seat] == nil {
			l.Serial++
			l.Hands[seat] = &Hand{ID: l.Serial, Seat: seat, Node: node, Epoch: epoch, Sees: l.Extents}
			return l.Hands[seat], nil
		}
	}
	return nil, ErrNoSeat
}

// Unseat makes room for Join, if all seats are taken: it returns what the oldest
// hand that has ended had, which the new hand must be given.
func (l *Ledger) Unseat(state *catalog.State) Holding {
	ended := l.EndedHands(state)
	if len(l.Hands) < Seats || len(ended) == 0 {
		return Holding{}
	}
	return l.Inherit(&Hand{}, slices.MinFunc(ended, func(a, b *Hand) int { return cmp.Compare(a.ID, b.ID) }))
}

// Hand is nil if that hand has been inherited.
func (l *Ledger) Hand(id uint64) *Hand {
	for _, h := range l.Hands {
		if h.ID == id {
			return h
		}
	}
	return nil
}

// Ended reports whether the hand's node starts no more writes under it.
func (h *Hand) Ended(state *catalog.State) bool {
	node := state.Nodes[h.Node]
	return h.Closed || node.Epoch != h.Epoch || !node.Leased()
}

// EndedHands lists those that may be inherited, once no write of theirs can land.
func (l *Ledger) EndedHands(state *catalog.State) (ended []*Hand) {
	for _, seat := range slices.Sorted(maps.Keys(l.Hands)) {
		if h := l.Hands[seat]; h.Ended(state) {
			ended = append(ended, h)
		}
	}
	return ended
}

// Inherit moves what an ended hand has into another, and returns it.
func (l *Ledger) Inherit(heir, ended *Hand) Holding {
	heir.Holding = heir.Plus(ended.Holding)
	if delete(l.Hands, ended.Seat); l.Grower == ended.ID {
		l.Grower = 0
	}
	return ended.Holding
}

// Grantable is how many extents Grant would give at most.
func (l *Ledger) Grantable(urgent bool) int {
	if urgent {
		return l.Free
	}
	return max(l.Free-l.Reserve(), 0)
}

// Share is the most extents that one node should keep ahead of need. It falls to
// none as the pool fills, so that no node hoards what another lacks.
func (l *Ledger) Share() int { return l.Grantable(false) / (4 * max(len(l.Hands), 1)) }

// Grant puts up to n free extents into a hand. They may hold anything.
func (l *Ledger) Grant(h *Hand, n int, urgent bool) (granted Runs) {
	n = min(n, l.Grantable(urgent))
	for range l.Extents/regionSize + 2 {
		if n <= 0 {
			break
		}
		if l.NextExtent >= l.Extents {
			l.NextExtent = 0
		}
		end := uint32(min((uint64(l.NextExtent)/regionSize+1)*regionSize, uint64(l.Extents)))
		found := Span(l.NextExtent, end).Minus(l.region(l.NextExtent / regionSize)).First(n)
		if l.NextExtent, n = end, n-found.Count(); n == 0 {
			l.NextExtent = found[len(found)-1].End
		}
		l.take(found)
		granted = granted.Plus(found)
	}
	if len(granted) > 0 {
		l.Serial++
		h.Extents = h.Extents.Plus(granted)
	}
	return granted
}

// GrantSlot puts a vacant slot into a hand. Some are kept for urgent use.
func (l *Ledger) GrantSlot(h *Hand, urgent bool) (slot uint32, ok bool) {
	free := Span(0, l.Slots()).Minus(l.TakenSlots())
	if len(free) == 0 || !urgent && free.Count() <= l.Reserve() {
		return 0, false
	}
	if later := free.Minus(Span(0, l.NextSlot)); len(later) > 0 {
		free = later
	}
	slot = free[0].Start
	l.Serial, l.NextSlot = l.Serial+1, slot+1
	l.setTakenSlots(l.TakenSlots().Plus(Of(slot)))
	h.Slots = h.Slots.Plus(Of(slot))
	return slot, true
}

// Make notes which layer a slot of the hand is for.
func (h *Hand) Make(slot uint32, layer string) {
	if h.Making == nil {
		h.Making = map[uint32]string{}
	}
	h.Making[slot] = layer
}

func (h *Hand) drop(some Holding) {
	h.Holding = h.Minus(some)
	maps.DeleteFunc(h.Making, func(slot uint32, _ string) bool { return some.Slots.Has(slot) })
}

// InHands is all that any hand has.
func (l *Ledger) InHands() (all Holding) {
	for _, h := range l.Hands {
		all = all.Plus(h.Holding)
	}
	return all
}

// Settled is the part of some that is neither free nor in a hand.
func (l *Ledger) Settled(some Holding) Holding {
	return Holding{l.Taken(some.Extents).Minus(l.Tables()), some.Slots.Within(l.TakenSlots())}.Minus(l.InHands())
}

// Seize puts the settled part of some into a hand, and returns it.
func (l *Ledger) Seize(h *Hand, some Holding) Holding {
	some = l.Settled(some)
	h.Holding = h.Plus(some)
	return some
}

// Settle takes out of a hand what the device durably records as in use.
func (l *Ledger) Settle(h *Hand, some Holding) {
	if len(some.Slots) > 0 {
		l.Serial++ // a catalog that still has the slot in a hand would take its file for unfinished
	}
	h.drop(some)
}

// Release frees what a hand has and the device durably does not name.
func (l *Ledger) Release(h *Hand, some Holding) {
	some = some.Within(h.Holding)
	h.drop(some)
	if l.free(some.Extents); !some.Empty() {
		l.Serial++
	}
	if len(some.Slots) == 0 {
		return
	}
	l.Vacated++
	l.setTakenSlots(l.TakenSlots().Minus(some.Slots))
	l.Doomed, l.Descriptions = l.Doomed.Minus(some.Slots), l.Descriptions.Minus(some.Slots)
	for _, other := range l.Hands {
		other.Unheeded = other.Unheeded.Minus(some.Slots)
	}
}

// Doom gives up files. Each is taken apart once every hand has heeded that.
func (l *Ledger) Doom(slots Runs) {
	slots = slots.Within(l.TakenSlots()).Minus(l.Doomed)
	l.Doomed = l.Doomed.Plus(slots)
	for _, h := range l.Hands {
		h.Unheeded = h.Unheeded.Plus(slots)
	}
}

// Reapable are the doomed slots whose files nobody writes or is taking apart.
func (l *Ledger) Reapable() Runs {
	slots := l.Doomed
	for _, h := range l.Hands {
		slots = slots.Minus(h.Unheeded).Minus(h.Slots)
	}
	return slots
}

// Room is how many extents the device has on every node that uses it.
func (l *Ledger) Room(state *catalog.State) uint32 {
	var sizes []uint32
	for _, h := range l.Hands {
		if !h.Ended(state) {
			sizes = append(sizes, h.Sees)
		}
	}
	if len(sizes) == 0 {
		return l.Extents
	}
	return slices.Min(sizes)
}

// Grow adds extents, whose tables must be durably blank.
func (l *Ledger) Grow(extents uint32) {
	if extents > l.Extents {
		before := l.Tables()
		l.Free, l.Extents = l.Free+int(extents-l.Extents), extents
		l.take(l.Tables().Minus(before))
	}
}

// Space is the room for files, in bytes.
func (l *Ledger) Space() (total, free int64) {
	extents, spare := l.Usable(), 0
	for _, h := range l.Hands {
		spare += min(h.Spare, h.Extents.Count())
	}
	return int64(extents) * l.ExtentSize, int64(min(l.Grantable(false)+spare, extents)) * l.ExtentSize
}

// ample is enough free space for any pool.
const ample = 64 << 30

// Scarce reports whether a pool on a device has under a tenth free, and little in bytes too.
func Scarce(state *catalog.State, pool string) bool {
	l, err := Load(state, pool)
	if err != nil {
		return false
	}
	total, free := l.Space()
	return free <= min(total/10, ample)
}
