package qcow2

import (
	"fmt"

	"github.com/cardd/cardd/backend/internal/disk"
)

func checkSize(size, clusterSize int64) error {
	if limit := maxL1Entries * (clusterSize * clusterSize / 8); size < 0 || size > limit {
		return fmt.Errorf("a qcow2 image with clusters of %d bytes holds from 0 to %d bytes, not %d", clusterSize, limit, size)
	}
	return nil
}

// Layout returns the length of an empty version 3 image with 64 KiB clusters,
// and its parts that are not zero, by offset. Its clusters are:
//
//	header | refcount table | refcount block | L1 table ...
func Layout(info Info) (fileSize int64, parts map[int64][]byte, err error) {
	const (
		clusterBits                    = 16
		cluster                        = 1 << clusterBits
		refTable, refBlock, firstTable = cluster, 2 * cluster, 3 * cluster
	)
	if err := checkSize(info.Size, cluster); err != nil {
		return 0, nil, err
	}
	entries := max(l1Entries(info.Size, cluster), 1)
	fileSize = firstTable + disk.RoundUp(8*entries, cluster)

	fixed := make([]byte, v3Length)
	be.PutUint32(fixed[atMagic:], magic)
	be.PutUint32(fixed[atVersion:], 3)
	be.PutUint32(fixed[atClusterBits:], clusterBits)
	be.PutUint64(fixed[atSize:], uint64(info.Size))
	be.PutUint32(fixed[atL1Entries:], uint32(entries))
	be.PutUint64(fixed[atL1Offset:], firstTable)
	be.PutUint64(fixed[atRefTableOffset:], refTable)
	be.PutUint32(fixed[atRefTableClusters:], 1)
	be.PutUint32(fixed[atRefcountOrder:], 4)
	be.PutUint32(fixed[atHeaderLength:], v3Length)
	h, sector, err := (&header{fixed: fixed}).withBacking(info.BackingFile, info.BackingFormat)
	if err != nil {
		return 0, nil, err
	}
	parts = map[int64][]byte{0: sector, refTable: be.AppendUint64(nil, refBlock)}
	if at := h.u64(atBackingOffset); at >= sectorSize {
		parts[at] = []byte(info.BackingFile)
	}
	for range fileSize / cluster {
		parts[refBlock] = be.AppendUint16(parts[refBlock], 1)
	}
	return fileSize, parts, nil
}
