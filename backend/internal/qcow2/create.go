package qcow2

import (
	"fmt"

	"github.com/cardd/cardd/backend/internal/disk"
)

func (h *header) checkSize(size int64) error {
	if limit := maxL1Entries * h.tableSpan(); size < 0 || size > limit {
		return fmt.Errorf("a qcow2 image with clusters of %d bytes holds from 0 to %d bytes, not %d", h.clusterSize(), limit, size)
	}
	return nil
}

// Layout returns the length of an empty version 3 image, and its parts that are
// not zero, by offset. Its clusters have 64 KiB, or 32 subclusters of 4 KiB:
//
//	header | refcount table | refcount block | L1 table ...
func Layout(info Info) (fileSize int64, parts map[int64][]byte, err error) {
	fixed := make([]byte, v3Length)
	be.PutUint32(fixed[atMagic:], magic)
	be.PutUint32(fixed[atVersion:], 3)
	be.PutUint32(fixed[atClusterBits:], 16)
	if info.Subclusters {
		be.PutUint32(fixed[atClusterBits:], 17)
		be.PutUint64(fixed[atIncompatible:], featureExtendedL2)
	}
	h := &header{fixed: fixed}
	if err := h.checkSize(info.Size); err != nil {
		return 0, nil, err
	}
	cluster, entries := h.clusterSize(), max(h.l1Entries(info.Size), 1)
	refTable, refBlock, firstTable := cluster, 2*cluster, 3*cluster
	fileSize = firstTable + disk.RoundUp(8*entries, cluster)

	be.PutUint64(fixed[atSize:], uint64(info.Size))
	be.PutUint32(fixed[atL1Entries:], uint32(entries))
	be.PutUint64(fixed[atL1Offset:], uint64(firstTable))
	be.PutUint64(fixed[atRefTableOffset:], uint64(refTable))
	be.PutUint32(fixed[atRefTableClusters:], 1)
	be.PutUint32(fixed[atRefcountOrder:], 4)
	be.PutUint32(fixed[atHeaderLength:], v3Length)
	h, sector, err := h.with(info.BackingFile, info.BackingFormat, 0)
	if err != nil {
		return 0, nil, err
	}
	parts = map[int64][]byte{0: sector, refTable: be.AppendUint64(nil, uint64(refBlock))}
	if at := h.u64(atBackingOffset); at >= sectorSize {
		parts[at] = []byte(info.BackingFile)
	}
	for range fileSize / cluster {
		parts[refBlock] = be.AppendUint16(parts[refBlock], 1)
	}
	return fileSize, parts, nil
}
