package backup

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"slices"
)

// A backup is a tree of fixed height. Its leaves, at level 0, list chunks.
const (
	fanBits   = 5
	fanOut    = 1 << fanBits
	rootLevel = 7
	leafSize  = fanOut * chunkSize
)

// chunksUnder is how many chunks a node at this level spans.
func chunksUnder(level int) int64 { return 1 << (fanBits * (level + 1)) }

// childAt says which entry of a node at this level leads to a chunk.
func childAt(level int, number int64) int { return int(number >> (fanBits * level) & (fanOut - 1)) }

// link leads to a node. The zero link stands for a hole.
type link struct {
	ref ref
	// blocks counts those under it that are not zeros.
	blocks int64
	// first is the number of its first chunk with data, and hook the start of that chunk's hash.
	first int64
	hook  uint64
}

func (l link) empty() bool { return l.blocks == 0 }

func (d digest) hook() uint64 { return binary.BigEndian.Uint64(d[:]) }

// node has fanOut chunks if it is a leaf, and otherwise fanOut links.
type node struct {
	chunks []chunk
	links  []link
}

func newNode(level int) *node {
	if level == 0 {
		return &node{chunks: make([]chunk, fanOut)}
	}
	return &node{links: make([]link, fanOut)}
}

func (n *node) equal(other *node) bool {
	return slices.Equal(n.links, other.links) && slices.EqualFunc(n.chunks, other.chunks, func(a, b chunk) bool { return slices.Equal(a.pieces, b.pieces) })
}

// summary is the link to a node that begins at the chunk start, but for its ref.
func (n *node) summary(start int64) (sum link) {
	add := func(l link) {
		if sum.empty() && !l.empty() {
			sum.first, sum.hook = l.first, l.hook
		}
		sum.blocks += l.blocks
	}
	for i, c := range n.chunks {
		add(link{blocks: int64(c.filled().count()), first: start + int64(i), hook: c.hash.hook()})
	}
	for _, l := range n.links {
		add(l)
	}
	return sum
}

// codec writes and reads nodes. It spells out each run once, and then counts.
type codec struct {
	data []byte
	runs []runID
	bad  bool
}

func (c *codec) put(values ...int64) {
	for _, v := range values {
		c.data = binary.AppendUvarint(c.data, uint64(v))
	}
}

func (c *codec) putRef(r ref) {
	if known := slices.Index(c.runs, r.pack.run); known >= 0 {
		c.put(int64(known))
	} else {
		c.put(int64(len(c.runs)))
		c.runs, c.data = append(c.runs, r.pack.run), append(c.data, r.pack.run[:]...)
	}
	c.put(int64(r.pack.number&^nodePacks), int64(r.slot), int64(r.offset), int64(r.length))
}

func (c *codec) putLink(l link) {
	if c.put(l.blocks); !l.empty() {
		c.put(l.first)
		c.data = binary.BigEndian.AppendUint64(c.data, l.hook)
		c.putRef(l.ref)
	}
}

func (n *node) encode() []byte {
	var c codec
	for _, l := range n.links {
		c.putLink(l)
	}
	for _, chunk := range n.chunks {
		if c.put(int64(len(chunk.pieces))); len(chunk.pieces) > 0 {
			c.data = append(append(c.data, chunk.hash[:]...), chunk.sketch[:]...)
		}
		for _, p := range chunk.pieces {
			c.put(int64(^p.holds), int64(p.holds&^p.uses))
			c.putRef(p.ref)
		}
	}
	return c.data
}

func (c *codec) get(limit int64) int64 {
	v, n := binary.Uvarint(c.data)
	if n <= 0 || v > uint64(limit) {
		c.bad = true
		return 0
	}
	c.data = c.data[n:]
	return int64(v)
}

func (c *codec) getBytes(n int) []byte {
	if len(c.data) < n {
		c.bad = true
		return make([]byte, n)
	}
	taken := c.data[:n]
	c.data = c.data[n:]
	return taken
}

func (c *codec) getRef(kind uint32) ref {
	run := c.get(int64(len(c.runs)))
	if int(run) == len(c.runs) {
		c.runs = append(c.runs, runID(c.getBytes(len(runID{}))))
	}
	return ref{packID{c.runs[run], kind | uint32(c.get(nodePacks-1))}, uint16(c.get(maxSlots - 1)), uint32(c.get(dataPackSize)), uint32(c.get(maxSlotSize))}
}

func (c *codec) getLink() link {
	count := c.get(chunksUnder(rootLevel) * chunkBlocks)
	if count == 0 {
		return link{}
	}
	return link{blocks: count, first: c.get(chunksUnder(rootLevel) - 1), hook: binary.BigEndian.Uint64(c.getBytes(8)), ref: c.getRef(nodePacks)}
}

func (c *codec) whole() bool { return !c.bad && len(c.data) == 0 }

func decodeNode(data []byte, level int) (n *node, ok bool) {
	c, n := codec{data: data}, newNode(level)
	for i := range n.links {
		n.links[i] = c.getLink()
	}
	for i := range n.chunks {
		count, chunk := c.get(chunkBlocks), &n.chunks[i]
		if count > 0 {
			chunk.hash, chunk.sketch = digest(c.getBytes(len(digest{}))), [chunkBlocks]byte(c.getBytes(chunkBlocks))
		}
		for range count {
			holds, unused := ^blocks(c.get(int64(allBlocks))), blocks(c.get(int64(allBlocks)))
			c.bad = c.bad || holds&^unused&chunk.filled() != 0
			chunk.pieces = append(chunk.pieces, piece{c.getRef(0), holds, holds &^ unused})
		}
	}
	return n, c.whole()
}

// MarshalText is for a root, which lies in a record.
func (l link) MarshalText() ([]byte, error) {
	var c codec
	c.putLink(l)
	return hex.AppendEncode(nil, c.data), nil
}

func (l *link) UnmarshalText(text []byte) error {
	data, err := hex.AppendDecode(nil, text)
	c := codec{data: data}
	if *l = c.getLink(); err != nil || !c.whole() {
		return errors.New("the link is malformed")
	}
	return nil
}
