package layering

import "math"

const (
	// Unlimited is the room on storage that does not say.
	Unlimited = math.MaxInt64
	// SmallRoom is what a merge may take of a pool that is full, since it gives back more.
	SmallRoom = 4 << 20
	// maxMargin bounds what a merge leaves free for guests: a fiftieth of the pool.
	maxMargin = 1 << 30
)

// Way is how a merge goes on.
type Way int

// The ways.
const (
	// Wait is for room in the pool.
	Wait Way = iota
	// Down copies the upper layer into the lower one, where it changes only bytes that it hides.
	Down
	// Up copies what shows of the lower layer into the upper one.
	Up
	// Thin frees what the upper layer hides of the lower one, which takes no room.
	Thin
)

// Weight is what the layers of a merge hold, in bytes.
type Weight struct {
	// Upper is the data of the upper layer, and Unplaced the part for which the lower one has no place yet.
	Upper, Unplaced int64
	// Hidden is what Thin would free.
	Hidden int64
	// Shown is the data of the lower layer that the upper one leaves in sight.
	// It is counted only until it exceeds ShownLimit.
	Shown int64
}

// Room is the bytes that each layer may gain.
type Room struct{ Upper, Lower int64 }

// RoomIn is what a merge may take of a pool.
func RoomIn(total, free int64) int64 { return max(free-min(total/50, maxMargin), SmallRoom) }

func (m Merge) fitsDown(w Weight, room Room) bool { return m.Down && w.Unplaced <= room.Lower }

// ShownLimit is the most that is worth copying up, or -1 if nothing is.
func (m Merge) ShownLimit(w Weight, room Room) int64 {
	switch {
	case !m.Up, m.fitsDown(w, room) && m.Lower.Stamp.Merged > 0:
		return -1
	case m.fitsDown(w, room) && !m.Upper.Merging:
		// A close call goes down, so that a volume stays in the file that it began with.
		return min(w.Upper/2-1, room.Upper)
	}
	return room.Upper
}

// Choose picks the way that copies less, of those that fit.
func (m Merge) Choose(w Weight, room Room) Way {
	switch {
	case w.Shown <= m.ShownLimit(w, room):
		return Up
	case m.fitsDown(w, room):
		return Down
	case w.Hidden > 0 && m.Lower.Created && m.Lower.DiskNode == m.Upper.DiskNode:
		return Thin
	}
	return Wait
}
