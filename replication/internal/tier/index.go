package tier

// The index starts small and doubles up to maxSlots, and is at most three
// quarters full: 1.5 million blocks in 32 MiB.
const (
	minSlots  = 1 << 10
	maxSlots  = 1 << 21
	maxBlocks = maxSlots / 4 * 3
	hashBits  = 40
)

// entry says where a block is: | hash 40 bits | stripe slot 16 | cell 8 |.
// Keys are not kept. Two that hash alike displace each other, and a cell names
// its own key, so a clash is only ever a miss. The zero entry is empty.
type entry struct {
	place, version uint64
}

func newEntry(hash uint64, slot uint16, cell int, version uint64) entry {
	return entry{hash<<24 | uint64(slot)<<8 | uint64(cell), version}
}

func (e entry) hash() uint64 { return e.place >> 24 }
func (e entry) slot() uint16 { return uint16(e.place >> 8) }
func (e entry) cell() int    { return int(uint8(e.place)) }
func (e entry) empty() bool  { return e.place == 0 }

// index is a hash table with linear probing. Hashes are never 0.
type index struct {
	entries []entry
	count   int
}

// seek returns the position of hash, or the empty one where it would go.
func (x *index) seek(hash uint64) uint64 {
	mask := uint64(len(x.entries) - 1)
	at := hash & mask
	for !x.entries[at].empty() && x.entries[at].hash() != hash {
		at = (at + 1) & mask
	}
	return at
}

func (x *index) get(hash uint64) entry {
	if x.count == 0 {
		return entry{}
	}
	return x.entries[x.seek(hash)]
}

// add stores an entry whose hash is absent.
func (x *index) add(e entry) {
	if x.count >= len(x.entries)/4*3 {
		old := x.entries
		x.entries = make([]entry, max(minSlots, 2*len(old)))
		for _, e := range old {
			if !e.empty() {
				x.entries[x.seek(e.hash())] = e
			}
		}
	}
	x.entries[x.seek(e.hash())] = e
	x.count++
}

// remove deletes a hash that is present, and closes the gap that it leaves.
func (x *index) remove(hash uint64) {
	mask := uint64(len(x.entries) - 1)
	gap := x.seek(hash)
	for at := (gap + 1) & mask; !x.entries[at].empty(); at = (at + 1) & mask {
		if home := x.entries[at].hash() & mask; (at-home)&mask >= (at-gap)&mask {
			x.entries[gap], gap = x.entries[at], at
		}
	}
	x.entries[gap] = entry{}
	x.count--
}
