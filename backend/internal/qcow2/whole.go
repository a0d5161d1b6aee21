package qcow2

import (
	"fmt"
	"math/bits"

	"github.com/cardd/cardd/backend/internal/disk"
)

// CheckWhole reads every table of an image, and fails if one points past the
// end of the file, as in a copy that was cut short.
func CheckWhole(file disk.Disk) error {
	q, err := Open(file, nil, true)
	if err != nil {
		return err
	}
	within := func(end int64) error {
		if end > file.Size() {
			return fmt.Errorf("the qcow2 image is cut short: it has %d bytes and needs at least %d; copy it again", file.Size(), end)
		}
		return nil
	}
	h, l1 := q.header.Load(), *q.l1.Load()
	err = q.readTable(h.u64(atRefTableOffset), h.u32(atRefTableClusters)*q.clusterSize/8, func(_ int64, e entry) error {
		return within(e.offset() + 1)
	})
	for i := 0; i < len(l1) && err == nil; i++ {
		at := l1[i].offset.Load()
		if at == 0 {
			continue
		}
		if err := within(at + q.clusterSize); err != nil {
			return err
		}
		err = q.eachMapping(int64(i), func(off int64, m mapping) error {
			switch left := q.Size() - off; {
			case left <= 0 || m.data == 0:
				return nil
			case m.compressed(): // its last sector may be partial
				start, end := m.extent(q.clusterBits)
				return within(max(start, end-sectorSize) + 1)
			default:
				return within(m.offset() + min(left, int64(bits.Len32(uint32(m.data)))<<q.subBits))
			}
		})
	}
	return err
}

// eachMapping visits an L2 table as it is in the file, unchecked.
func (q *Image) eachMapping(table int64, visit func(off int64, m mapping) error) error {
	var first entry
	return q.readTable((*q.l1.Load())[table].offset.Load(), q.clusterSize/8, func(i int64, word entry) error {
		off := table<<q.tableBits + 8*i/q.entrySize<<q.clusterBits
		switch {
		case !q.extended:
			return visit(off, q.decode(word, 0))
		case i%2 == 0:
			first = word
			return nil
		}
		return visit(off, q.decode(first, uint64(word)))
	})
}
