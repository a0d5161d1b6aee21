package qcow2

import (
	"iter"
	"math/bits"

	"github.com/cardd/cardd/backend/internal/disk"
)

// entry is the first word of an L2 entry, which places one guest cluster.
//
//	plain       63 sole user | 62 = 0 | 55-9 file offset | 0 reads as zeros
//	compressed  63 = 0       | 62 = 1 | 61-x further sectors | below x, file offset
//
// where x = 70 - clusterBits. An L1 entry has the plain form, without bit 0. So
// does an extended entry, whose second word has a bit for each subcluster:
//
//	63-32 reads as zeros | 31-0 has data
type entry uint64

const (
	entryOwned      entry = 1 << 63
	entryCompressed entry = 1 << 62
	entryOffset     entry = 0x00ff_ffff_ffff_fe00
	entryZero       entry = 1
	// wantCluster asks remap for a new cluster. It is no valid entry.
	wantCluster entry = 2

	subclusterBits = 5
	subclusters    = 1 << subclusterBits
)

var errShared = corrupt("a cluster is marked as shared; repair it with qemu-img check -r all")

func (e entry) held() bool       { return e&^entryOwned != 0 }
func (e entry) compressed() bool { return e&entryCompressed != 0 }
func (e entry) offset() int64    { return int64(e & entryOffset) }

// writable reports whether a write may go to the entry's cluster.
func (e entry) writable() bool { return e&(entryOwned|entryCompressed) == entryOwned && e.held() }

// extent is the part of the file that a compressed cluster may use.
func (e entry) extent(clusterBits uint) (start, end int64) {
	split := 70 - clusterBits
	start = int64(e & (1<<split - 1))
	sectors := int64(e&(entryCompressed-1))>>split + 1
	return start, disk.RoundDown(start, sectorSize) + sectors*sectorSize
}

// subset has a bit for each subcluster of a cluster.
type subset uint32

// mapping is an L2 entry of either kind. Subclusters that have neither data nor
// zeros are left to the backing disk.
type mapping struct {
	entry       // without entryZero
	data, zeros subset
}

// withData is m once subs are written. It asks for a cluster if it has none to write to.
func (m mapping) withData(subs subset) mapping {
	if !m.writable() {
		m.entry = wantCluster
	}
	return mapping{m.entry, m.data | subs, m.zeros &^ subs}
}

// withZeros is m once subs, which have no data, hide the backing disk.
func (q *Image) withZeros(m mapping, subs subset) mapping {
	if !q.zeroFlag {
		return m.withData(subs)
	}
	m.zeros |= subs
	return m
}

func (q *Image) decode(e entry, bitmap uint64) mapping {
	switch {
	case e.compressed():
		return mapping{e, q.whole, 0}
	case q.extended:
		return mapping{e, subset(bitmap), subset(bitmap >> subclusters)}
	case e&entryZero != 0:
		return mapping{e &^ entryZero, 0, q.whole}
	case e.held():
		return mapping{e, q.whole, 0}
	}
	return mapping{entry: e}
}

func (q *Image) encode(m mapping) (e entry, bitmap uint64) {
	switch {
	case m.compressed():
		return m.entry, 0
	case q.extended:
		return m.entry, uint64(m.zeros)<<subclusters | uint64(m.data)
	case m.zeros != 0:
		return m.entry | entryZero, 0
	}
	return m.entry, 0
}

func (q *Image) checkEntry(e entry, bitmap uint64) error {
	data, zeros := subset(bitmap), subset(bitmap>>subclusters)
	switch {
	case data&zeros != 0, data != 0 && !e.held(), bitmap != 0 && e.compressed():
		return corrupt("an L2 entry is %#x with the subclusters %#x", uint64(e), bitmap)
	case e.compressed():
		start, _ := e.extent(q.clusterBits)
		if start < q.clusterSize {
			return corrupt("a compressed cluster overlaps the header")
		}
		return q.checkInFile(start)
	case e&^(entryOwned|entryOffset|entryZero) != 0, e&entryZero != 0 && (!q.zeroFlag || q.extended):
		return corrupt("an L2 entry is %#x", uint64(e))
	case e.offset() != 0:
		return q.checkCluster(e.offset())
	}
	return nil
}

func (q *Image) subSize() int64 { return 1 << q.subBits }

func (q *Image) subIndex(off int64) int64 { return off & (q.clusterSize - 1) >> q.subBits }

// runIn reports whether off lies in subs, and for how many bytes of its cluster that stays so.
func (q *Image) runIn(subs subset, off int64) (run int64, in bool) {
	first := q.subIndex(off)
	if in = subs>>first&1 != 0; !in {
		subs ^= q.whole
	}
	return int64(bits.TrailingZeros32(uint32(^(subs>>first))))<<q.subBits - off&(q.subSize()-1), in
}

// source is where bytes come from.
type source int

const (
	inBacking source = iota
	inFile
	zeroed
	compressed
)

// sourceAt describes the first run bytes from off, in the cluster of m.
func (q *Image) sourceAt(m mapping, off int64) (_ source, run int64) {
	run, hasData := q.runIn(m.data, off)
	switch {
	case m.compressed():
		return compressed, run
	case hasData:
		return inFile, run
	}
	alike, hasZeros := q.runIn(m.zeros, off)
	if hasZeros {
		return zeroed, alike
	}
	return inBacking, min(run, alike)
}

// span is a range of the guest's bytes.
type span struct{ start, end int64 }

// of is the span's part of p, which lies at off.
func (s span) of(p []byte, off int64) []byte { return p[s.start-off : s.end-off] }

// pieces numbers the parts that a range has in each cluster.
func (q *Image) pieces(off, length int64) iter.Seq2[int, span] {
	return func(yield func(int, span) bool) {
		for i, at, end := 0, off, off+length; at < end; i++ {
			next := min(disk.RoundDown(at, q.clusterSize)+q.clusterSize, end)
			if !yield(i, span{at, next}) {
				return
			}
			at = next
		}
	}
}

// touched is the subclusters that a piece has bytes in.
func (q *Image) touched(piece span) subset {
	return subset(uint64(2)<<q.subIndex(piece.end-1) - uint64(1)<<q.subIndex(piece.start))
}

// sectors numbers the parts of a piece by the sector of their cluster.
func (q *Image) sectors(piece span) iter.Seq2[int64, span] {
	return func(yield func(int64, span) bool) {
		for at := piece.start; at < piece.end; {
			next := min(disk.RoundDown(at, sectorSize)+sectorSize, piece.end)
			if !yield(at&(q.clusterSize-1)/sectorSize, span{at, next}) {
				return
			}
			at = next
		}
	}
}
