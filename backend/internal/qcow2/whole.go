package qcow2

import (
	"fmt"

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
		err = q.readTable(at, q.clusterSize/8, func(j int64, e entry) error {
			left := q.Size() - int64(i)<<q.tableBits - j<<q.clusterBits
			switch {
			case left <= 0 || !e.held() || e.zero():
				return nil
			case e.compressed(): // its last sector may be partial
				start, end := e.extent(q.clusterBits)
				return within(max(start, end-sectorSize) + 1)
			}
			return within(e.offset() + min(left, q.clusterSize))
		})
	}
	return err
}
