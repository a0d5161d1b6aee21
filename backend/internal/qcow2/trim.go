package qcow2

import (
	"slices"

	"github.com/cardd/cardd/backend/internal/disk"
)

// Trim makes the range read as zeros, and frees the clusters wholly inside it.
func (q *Image) Trim(off, length int64) error {
	if err := q.checkWrite(off, length); err != nil {
		return err
	}
	return q.trim(off, length)
}

func (q *Image) trim(off, length int64) error {
	for length > 0 {
		n, mapped, err := q.mapped(off, length)
		if err != nil {
			return err
		}
		inCluster := min(length, q.clusterSize-off&(q.clusterSize-1))
		switch {
		case !mapped && n >= inCluster:
			// Zeros already. Stop at a cluster's start, so that the next goes whole.
			n = max(inCluster, disk.RoundDown(off+n, q.clusterSize)-off)
		case inCluster < q.clusterSize:
			n, err = inCluster, q.trimPart(off, inCluster)
		default:
			n = q.inSlice(off, disk.RoundDown(length, q.clusterSize))
			err = q.trimClusters(off, n)
		}
		if err != nil {
			return err
		}
		off, length = off+n, length-n
	}
	return nil
}

// trimPart zeroes less than one cluster.
func (q *Image) trimPart(off, length int64) error {
	claim, err := q.lock(off, length, false)
	if err != nil {
		return err
	}
	entries, err := q.entries(off, length)
	if err == nil && !entries[0].inPlace() {
		claim.Unlock()
		return disk.WriteZeros(q.write, off, length)
	}
	defer claim.Unlock()
	if err != nil {
		return err
	}
	return q.file.Trim(q.fileOffset(run{entries: entries, off: off}), length)
}

// zeros is the entry for a cluster of zeros that hides the backing disk.
func (q *Image) zeros() entry {
	if q.zeroFlag {
		return entryZero
	}
	return wantCluster
}

func (q *Image) trimClusters(off, length int64) error {
	claim, err := q.lock(off, length, true)
	if err != nil {
		return err
	}
	defer claim.Unlock()
	old, err := q.entries(off, length)
	if err != nil {
		return err
	}
	next := slices.Clone(old)
	var holes []int64
	for i, e := range old {
		switch {
		case e.inPlace() && !q.zeroFlag: // version 2 keeps the cluster, as a hole
		case e.held() || q.backing != nil:
			next[i] = q.zeros()
		}
		if e.inPlace() {
			holes = append(holes, e.offset()>>q.clusterBits)
		}
	}
	// Punching comes first, while no other write can be given these clusters.
	// Whichever entry a crash leaves, it leads to the old data or to zeros.
	slices.Sort(holes)
	if err := q.punch(holes); err != nil {
		return err
	}
	return q.remap(off, old, next, nil)
}

// punch zeroes clusters of the file, given by number in ascending order.
func (q *Image) punch(clusters []int64) error {
	for len(clusters) > 0 {
		n := 1
		for n < len(clusters) && clusters[n] == clusters[n-1]+1 {
			n++
		}
		off := clusters[0] << q.clusterBits
		if length := min(int64(n)<<q.clusterBits, q.file.Size()-off); length > 0 {
			if err := q.file.Trim(off, length); err != nil {
				return err
			}
		}
		clusters = clusters[n:]
	}
	return nil
}
